//! What a line needs to know of other lines on its way to the workers.

use super::Silences;
use crate::model::BlockerCode;

/// What the keys of one function share on their way to its workers.
pub trait Gate: Silences {
    /// Takes a place for one request, or says why there is none.
    fn enter(&mut self, priority: i64) -> Result<(), BlockerCode>;

    /// What `enter` would say, without taking a place.
    fn look(&self, priority: i64) -> Result<(), BlockerCode>;

    /// For a line that is about to ask its named limits for `runs`. Returns how many it may ask for,
    /// since a grant that finds no place has kept others waiting in vain.
    fn approach(&mut self, priority: i64, runs: u32) -> Result<u32, BlockerCode> {
        self.look(priority).map(|()| runs)
    }

    /// For a run whose limits are charged. It tries for workers at once, since a charge that is
    /// left to lapse would have kept others waiting in vain.
    fn enter_charged(&mut self, priority: i64) -> Result<(), BlockerCode> {
        self.enter(priority)
    }
}

/// The gate of a function that has only one shard.
#[derive(Clone, Copy, Debug)]
pub struct Places {
    pub free: u32,
    /// The priority of the first line that waits for a place. No lower one may go before it.
    pub least_priority: i64,
    pub has_workers: bool,
}

impl Silences for Places {}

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
