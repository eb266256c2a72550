//! The messages that a commit obliges a shard to send.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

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
    Worker {
        attempt: u32,
        deferrals: u32,
    },
    Dead {
        reason: DeadReason,
        error: String,
        attempts: u32,
    },
    /// A worker has done the run, and its history or a caller of `submit` wants to know.
    Done(Box<Success>),
    /// The run is in the runs stream, and its history wants to know.
    Stored,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Success {
    pub attempts: u32,
    /// Of the attempt before, if one has failed.
    pub last_error: Option<Arc<str>>,
    pub result: Arc<RunResult>,
    /// False if the result is only for a caller, and so must never be stored.
    pub is_kept: bool,
}

/// The body of a worker's last reply. It is stored, so a new field goes last and has a default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunResult {
    pub body: Bytes,
    pub content_type: Option<String>,
    /// The reply had more than `body`.
    pub is_cut: bool,
}

impl RunResult {
    /// The first `bytes` of it.
    pub fn cut_to(&self, bytes: usize) -> Self {
        let body = self.body.slice(..bytes.min(self.body.len()));
        Self { is_cut: self.is_cut || body.len() < self.body.len(), body, ..self.clone() }
    }
}

impl Departure {
    /// Whether it begins a run or an attempt. All other departures tell of a run's end.
    pub fn is_start(&self) -> bool {
        matches!(self.to, Destination::Runs | Destination::Worker { .. })
    }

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AttemptId {
    pub run: RunKey,
    /// When the attempt was admitted.
    pub since: Time,
}
