//! Bounds an evaluation by counting steps. A clock would let two nodes disagree about an event.

use super::Failure;

/// A step is some tens of nanoseconds of work.
pub const MAX_STEPS: usize = 100_000;
/// How much text one step copies, compares or searches.
const BYTES_PER_STEP: usize = 64;

pub struct Budget {
    steps_left: usize,
}

impl Budget {
    pub fn full() -> Self {
        Self { steps_left: MAX_STEPS }
    }

    /// Call it before the work, so that work which is too large never starts.
    pub fn spend(&mut self, steps: usize) -> Result<(), Failure> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or(Failure::TooCostly)?;
        Ok(())
    }

    pub fn spend_on_bytes(&mut self, bytes: usize) -> Result<(), Failure> {
        self.spend(bytes / BYTES_PER_STEP)
    }
}
