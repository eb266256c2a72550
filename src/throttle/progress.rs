//! What is stored of a run from its first attempt on.

use serde::{Deserialize, Serialize};

use super::Silence;
use crate::model::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub failures: u32,
    pub stage: Stage,
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub past: Past,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// `since` also tells this request's replies from those to an earlier one.
    Running {
        since: Time,
        deadline: Time,
        /// Nobody listened for a while, so its worker may have replied in vain.
        unheard: bool,
    },
    BackingOff {
        until: Time,
    },
    /// Back in the line, at the front of its priority.
    Due,
}

/// What a run's earlier attempts have left behind. For a first attempt it is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Past {
    /// An earlier request may have reached a worker.
    pub was_sent: bool,
    /// Its 429s so far.
    pub deferrals: u32,
    pub deferrals_in_a_row: u32,
    pub requeues_in_a_row: u8,
    /// A worker has reported progress on it.
    pub has_progressed: bool,
    /// Its timeouts for which Weir may have missed the reply. They are not among its failures.
    pub missed_replies: u8,
    /// Set if the run is over, and stays only until the attempt under way has ended.
    pub outcome: Option<Outcome>,
    pub suspicion: Option<Suspicion>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// An earlier attempt has succeeded, late.
    Done,
    Cancelled,
}

/// The run's latest failure was silence. It may have killed its worker, or another run may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Suspicion {
    /// Its next attempt waits until no other such attempt is under way, but not past `by`.
    Apart { by: Time },
    /// It has no attempts left, and waits to learn whether other runs went silent with it.
    Pending(Silence),
}
