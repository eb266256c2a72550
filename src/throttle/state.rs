//! The states of a run, and the ways in which it ends.
//!
//! | From | To | When |
//! |---|---|---|
//! | `Queued`, `Due` | `Running` | The run starts. Without `worker`, it ends instead. |
//! | `Queued` | `Due` | The last owner had cleared the run, and may have sent it. |
//! | `Due` | `Queued` | It has turned out that the last owner did not. |
//! | `Queued` | `PassedOver` | A later run is cleared, because this one would expire before its grant came. |
//! | `Running` | `BackingOff` | The attempt has failed or timed out. |
//! | `Running` | `Suspect` | The last attempt has timed out. |
//! | `Running` | `Due` | The reply is a 429 or a requeue, or no worker has accepted the request. |
//! | `Running` | `Queued` | Nobody subscribes, and no worker has ever had the run. |
//! | `Suspect` | `BackingOff` | Other runs were silent too. Otherwise the run ends. |
//! | `Running`, `Suspect` | `Failed` | The run would die as `failed`, and `on_failure` is `pause`. |
//! | `Failed` | `Due` | An operator resumes the key. |
//! | `BackingOff` | `Due` | The backoff is over. |
//! | `Due` | `BackingOff` | The run waits to be tried apart. |

use serde::{Deserialize, Serialize};

use super::Silence;
use crate::model::{DeadReason, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RunState {
    /// In the line, and no worker has had it.
    Queued,
    /// A worker has it.
    Running {
        /// When the attempt was admitted, which tells its replies from those to earlier attempts.
        since: Time,
        deadline: Time,
        /// No shard listened for a while, so the worker's reply may have been lost.
        may_lack_reply: bool,
        decided: Option<Decided>,
        /// The deadline is that of `accept_within`, since no worker has given a sign of life yet.
        awaits_acceptance: bool,
    },
    /// Out of the line until its next attempt is due.
    BackingOff { until: Time },
    /// Its last attempt went silent. If no other run turns out by `until` to have been silent at
    /// the same time, it is dead.
    Suspect { until: Time, silence: Silence },
    /// Back at its old place in the line, for another attempt.
    Due,
    /// Back at its old place with no attempt left. It pauses its key until it is resumed or ends.
    Failed,
    /// A later run is cleared, so this one must never start (G4). It expires at `until`.
    PassedOver { until: Time },
}

impl RunState {
    /// When the state ends unless an input comes first. Runs that stand in the line have no timer.
    pub fn timer(self) -> Option<Time> {
        match self {
            Self::Running { deadline, .. } => Some(deadline),
            Self::BackingOff { until }
            | Self::Suspect { until, .. }
            | Self::PassedOver { until } => Some(until),
            Self::Queued | Self::Due | Self::Failed => None,
        }
    }

    /// For a run that is neither in the line nor with a worker: when it may be back in the line.
    pub fn rests_until(self) -> Option<Time> {
        self.timer().filter(|_| !matches!(self, Self::Running { .. } | Self::PassedOver { .. }))
    }
}

/// The run is over, but it keeps its concurrency slot until the attempt under way has ended.
/// The greater variant wins: a success outranks a cancel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Decided {
    Cancelled,
    /// An earlier attempt has succeeded, late.
    Done,
}

/// What a run's earlier attempts have left behind. It is empty for a queued run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub failures: u32,
    /// An earlier request may have reached a worker.
    pub was_sent: bool,
    /// The run's 429s so far.
    pub deferrals: u32,
    pub deferrals_in_a_row: u32,
    pub requeues_in_a_row: u8,
    /// A worker has reported progress on the run.
    pub has_progressed: bool,
    /// Timeouts for which Weir may have lost the reply. They do not count as failures.
    pub lost_replies: u8,
    /// Set if the run may have killed its worker. Its next attempt then waits until no other such
    /// attempt is under way, but not past this time.
    pub apart_until: Option<Time>,
}

/// How a run ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It goes to the runs stream, after which Weir has no more part in it.
    Admitted,
    /// A worker has done it, or an earlier owner turns out to have stored it.
    Done,
    Dead {
        reason: DeadReason,
        error: String,
    },
}

impl Outcome {
    pub fn dead(reason: DeadReason, error: impl Into<String>) -> Self {
        Self::Dead { reason, error: error.into() }
    }
}
