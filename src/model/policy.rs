//! The numbers that govern a function's lines.

use std::time::Duration;

/// `limit` units in each `period`, from a bucket that holds `burst`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub limit: u32,
    pub period: Duration,
    pub burst: u32,
}

impl Rate {
    /// The largest `limit`, `burst` and weight. It keeps the throttle's arithmetic in 128 bits.
    pub const MAX_UNITS: u32 = 1_000_000_000;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OverLimit {
    #[default]
    Delay,
    Reject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkerPolicy {
    /// Unfinished runs of one key.
    pub concurrency: Option<u32>,
    pub timeout: Duration,
    /// Progress extends no attempt past this.
    pub max_duration: Option<Duration>,
    pub attempts: u32,
    pub backoff: Duration,
    /// Unfinished runs of the function on one node.
    pub max_in_flight: u32,
}

impl Default for WorkerPolicy {
    fn default() -> Self {
        Self {
            concurrency: None,
            timeout: Duration::from_secs(30),
            max_duration: None,
            attempts: 4,
            backoff: Duration::from_secs(1),
            max_in_flight: 1000,
        }
    }
}

/// Everything about a function that is not an expression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub rate: Option<Rate>,
    pub over_limit: OverLimit,
    pub max_wait: Option<Duration>,
    pub max_waiting: Option<u64>,
    pub worker: Option<WorkerPolicy>,
    /// Its runs take named limits.
    pub limited: bool,
}
