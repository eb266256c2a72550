//! What a line needs to know of other lines on its way to the workers.

use super::Silence;
use crate::model::{BlockerCode, Time};

/// What the keys of one function share on their way to its workers.
///
/// The defaults of the last three methods suit a gate whose workers never go silent.
pub trait Gate {
    /// Takes a place for one request, or says why there is none.
    fn enter(&mut self, priority: i64) -> Result<(), BlockerCode>;

    /// What `enter` would say, without taking a place.
    fn look(&self, priority: i64) -> Result<(), BlockerCode>;

    /// For a run that is about to ask for its limits. While nobody subscribes, few may.
    fn approach(&mut self, priority: i64) -> Result<(), BlockerCode> {
        self.look(priority)
    }

    /// For a run whose limits are charged. It tries for workers at once, since a charge that is
    /// left to lapse would have kept others waiting in vain.
    fn enter_charged(&mut self, priority: i64) -> Result<(), BlockerCode> {
        self.enter(priority)
    }

    fn note_silence(&mut self, _silence: Silence) {}

    /// Whether other attempts were silent during a silence that has been noted.
    fn company(&self, _silence: Silence) -> Company {
        Company::None
    }

    /// Takes the turn to be tried apart, unless another run has it at `now`.
    fn take_turn_apart(&mut self, _now: Time) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Company {
    None,
    /// None so far, but other attempts may be under way.
    NoneYet,
    Some,
}

/// The gate of a function that has only one shard.
#[derive(Clone, Copy, Debug)]
pub struct Places {
    pub free: u32,
    /// That of the first line that waits for a place. No lower one may take a place before it.
    pub least_priority: i64,
    pub has_workers: bool,
}

impl Gate for Places {
    fn enter(&mut self, priority: i64) -> Result<(), BlockerCode> {
        self.look(priority).inspect(|()| self.free -= 1)
    }

    fn look(&self, priority: i64) -> Result<(), BlockerCode> {
        match self.free > 0 && priority >= self.least_priority {
            _ if !self.has_workers => Err(BlockerCode::NoWorkers),
            true => Ok(()),
            false => Err(BlockerCode::Concurrency),
        }
    }
}
