//! What nodes ask of each other. None of it is stored.

use serde::{Deserialize, Serialize};

use super::inquiry::Inquiry;
use crate::cluster::{Epoch, Seat};
use crate::config::Notes;
use crate::model::{Blocker, FunctionName, Key, LineId, Time};
use crate::throttle::Control;

/// A node's answer to a ping.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pong {
    /// The seats that it has recovered and is serving.
    pub serving: Vec<(Seat, Epoch)>,
    pub counts: Counts,
}

/// What a node's router has seen since the process started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Counts {
    pub events: u64,
    /// Runs that a false `if` ruled out.
    pub filtered: u64,
    pub empty_keys: u64,
    pub failed_expressions: u64,
}

impl Counts {
    pub fn add_event(&mut self, notes: Notes) {
        self.events += 1;
        self.filtered += u64::from(notes.filtered);
        self.empty_keys += u64::from(notes.empty_keys);
        self.failed_expressions += u64::from(notes.failed_expressions);
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SeatRequest<Ask> {
    /// From the next holder: finish what is under way, then stop. The answer is `()`.
    Yield(Epoch),
    Ask(Ask),
}

/// Asks the router to answer, with [`Routed`], once it has come this far.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RouteThrough {
    pub event_seq: u64,
    pub config_seq: u64,
}

/// The last batch in each shard's intake.
pub type Routed = Vec<u64>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardAsk {
    /// The shard takes in this batch first, so that an answer covers all events before the question.
    pub after_batch: u64,
    pub question: Question,
}

/// Those that change something are answered once the change is in the journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// Answered with [`Controlled`]. Without a key it is for the whole function.
    Control {
        function: FunctionName,
        key: Option<Key>,
        control: Control,
    },
    /// Answered with [`Controlled`].
    CancelRun {
        line: LineId,
        seq: u64,
    },
    /// Answered with [`Outcome`].
    Outcome {
        line: LineId,
        seq: u64,
    },
    Inquire(Inquiry),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Controlled {
    pub cancelled: u64,
    pub cooldown_until: Time,
}

/// What became of a run on its arrival.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Outcome {
    Admitted,
    Waiting(Vec<Blocker>),
    Rejected(Blocker),
    /// It has left its line, and may be dead.
    Gone,
}
