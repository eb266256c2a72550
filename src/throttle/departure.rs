//! The messages that a commit obliges a shard to send.

use super::RunInfo;
use crate::model::{DeadReason, EventPosition, FunctionName, RunId, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Departure {
    pub run: RunInfo,
    pub to: Destination,
    /// The time of its record or its flight.
    pub at: Time,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    Runs,
    Worker { attempt: u32, deferrals: u32 },
    Dead { reason: DeadReason, error: String },
}

impl Departure {
    pub fn is_request(&self) -> bool {
        matches!(self.to, Destination::Worker { .. })
    }

    pub fn is_dead_letter(&self) -> bool {
        matches!(self.to, Destination::Dead { .. })
    }

    pub fn attempt_id(&self, function: &FunctionName) -> AttemptId {
        AttemptId { run: RunKey::new(function, self.run.event), since: self.at }
    }
}

/// Names a run within its shard, in few enough bytes for a reply's subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunKey {
    pub event: EventPosition,
    pub function_tag: u32,
}

impl RunKey {
    pub fn new(function: &FunctionName, event: EventPosition) -> Self {
        Self { event, function_tag: RunId::function_tag(function) }
    }
}

/// Names one request to a worker. The worker's reply carries it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AttemptId {
    pub run: RunKey,
    /// When the attempt was admitted.
    pub since: Time,
}
