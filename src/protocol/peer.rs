//! What nodes ask of each other. None of it is stored.

use serde::{Deserialize, Serialize};

use super::inquiry::Inquiry;
use crate::cluster::{Epoch, Incarnation, Role, ShardId};
use crate::config::Notes;
use crate::model::{Blocker, FunctionName, Key, LineId, Time};
use crate::throttle::{CancelTarget, Control, Silence};

/// What a node is asked on its own subject.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum NodeAsk {
    /// Answered with [`Pong`].
    Ping,
    /// Answered with its [`Problems`](super::reports::Problems).
    Problems,
}

/// A node's answer to a ping.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pong {
    /// The roles that it has recovered and is serving.
    pub serving: Vec<(Role, Epoch)>,
    pub counts: Counts,
    /// The hash of the file that it was started with.
    #[serde(default)]
    pub file: Option<u64>,
}

/// What a node tells all others, so that they judge silent runs by the same facts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SilenceNews {
    pub from: Incarnation,
    pub silences: Vec<Silence>,
    /// Until when each of these shards tries a run apart. A time that has passed means that it does not.
    pub apart_until: Vec<(ShardId, Time)>,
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
    pub fn add_event(&mut self, notes: &Notes) {
        self.events += 1;
        self.filtered += u64::from(notes.filtered);
        self.empty_keys += u64::from(notes.empty_keys);
        self.failed_expressions += u64::from(notes.failed_expressions);
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RoleRequest<Ask> {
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

/// The last chunk in each shard's intake.
pub type Routed = Vec<u64>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardAsk {
    /// Carried out ahead of all other work, and answered once it is in the journal.
    Command(Command),
    /// The shard takes in `after_chunk` first, so that the answer covers all events before the question.
    Question { after_chunk: u64, question: Question },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Answered with the time at which the cooldown there ends. Without a key it is for the whole
    /// function.
    Control { function: FunctionName, key: Option<Key>, control: Control },
    /// Covers the events up to `through`. Answered with how many of their runs were in lines.
    Cancel { target: CancelTarget, through: u64 },
    /// Answered with 1 if the run was waiting, or else 0.
    CancelInLine { line: LineId, seq: u64 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// Answered with `()`.
    CatchUp,
    /// Answered with how many runs that [`Command::Cancel`] has ended on their arrival. Its barrier
    /// must be behind `through`.
    ConcludeCancel {
        target: CancelTarget,
        through: u64,
    },
    /// Answered with [`Outcome`].
    Outcome {
        line: LineId,
        seq: u64,
    },
    Inquire(Inquiry),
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
