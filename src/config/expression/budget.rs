//! Bounds an evaluation by counting steps. A clock would let two nodes disagree about an event.

use super::Failure;

/// A step is some tens of nanoseconds of work, so an evaluation ends within a few milliseconds.
pub const MAX_STEPS: usize = 100_000;
/// For all expressions of all functions on one event: some 20 ms, or 3,000 steps for each of 300
/// filters.
pub const MAX_EVENT_STEPS: usize = 1_000_000;
/// What each evaluation may take once the event's steps are used up. That is enough for a plain key
/// or comparison, so costly functions do not take cheap ones with them.
const LAST_STEPS: usize = 100;
/// How much text one step copies, compares or searches.
const BYTES_PER_STEP: usize = 64;

pub struct Budget {
    remaining_steps: usize,
}

impl Budget {
    pub fn full() -> Self {
        Self { remaining_steps: MAX_STEPS }
    }

    pub fn last() -> Self {
        Self { remaining_steps: LAST_STEPS }
    }

    pub fn remaining(&self) -> usize {
        self.remaining_steps
    }

    /// Steps are spent before the work is done, so that work which is too large never starts.
    pub fn spend(&mut self, steps: usize) -> Result<(), Failure> {
        self.remaining_steps = self.remaining_steps.checked_sub(steps).ok_or(Failure::TooCostly)?;
        Ok(())
    }

    pub fn spend_on_bytes(&mut self, bytes: usize) -> Result<(), Failure> {
        self.spend(bytes / BYTES_PER_STEP)
    }
}
