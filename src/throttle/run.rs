//! A run as a shard holds it: a small reference, while its body stays in JetStream.

use serde::{Deserialize, Serialize};

use super::{Outcome, Past, Place, Progress, Rules, Stage};
use crate::model::{BlockerSet, DeadReason, OverLimit, Rank, Time};

/// Where a shard's bodies are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyLog {
    /// As the router wrote them.
    Intake,
    /// Copied by the shard, so that a slow run does not pin everything that came after it.
    Kept,
}

/// A body log, the stream sequence of a chunk on it, and a place in that chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BodyRef(u64);

impl BodyRef {
    pub fn new(body_log: BodyLog, chunk: u64, index: u16) -> Self {
        Self(chunk << 17 | u64::from(index) << 1 | body_log as u64)
    }

    pub fn body_log(self) -> BodyLog {
        if self.0 & 1 == 0 { BodyLog::Intake } else { BodyLog::Kept }
    }

    pub fn chunk(self) -> u64 {
        self.0 >> 17
    }

    pub fn index(self) -> usize {
        usize::from((self.0 >> 1) as u16)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// Its event's sequence in the events stream: its order, and its identity within a function.
    pub seq: u64,
    pub body: BodyRef,
    pub enqueued: Time,
    pub weight: u32,
    /// Bytes that it takes up in its chunk.
    pub size: u32,
    /// What held it up when it began to wait.
    pub first_blockers: BlockerSet,
    /// For a replay, the [`Run::origin`] of the event that its id names. Otherwise 0.
    pub origin: u32,
}

impl Run {
    /// Enough of an event's sequence to find its replays by, and never 0.
    pub fn origin(event_seq: u64) -> u32 {
        (event_seq % u64::from(u32::MAX)) as u32 + 1
    }

    /// Its share of a commit's quota. Large bodies count for more, which bounds a commit's memory.
    pub fn cost(&self) -> u32 {
        1 + self.size / (16 * 1024)
    }
}

/// All that the journal knows of an unfinished run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub run: Run,
    pub rank: Rank,
    /// Absent until a worker has been given the run.
    pub progress: Option<Progress>,
}

impl Ticket {
    pub fn fresh(run: Run, rank: Rank) -> Self {
        Self { run, rank, progress: None }
    }

    pub fn with(self, progress: Progress) -> Self {
        Self { progress: Some(progress), ..self }
    }

    pub fn with_stage(self, stage: Stage) -> Self {
        self.with(Progress { failures: self.failures(), stage, past: self.past() })
    }

    /// For a run that is over while an attempt is under way. A success outranks a cancel.
    pub fn with_outcome(mut self, outcome: Outcome) -> Self {
        if let Some(Progress { past, .. }) = &mut self.progress {
            past.outcome = past.outcome.filter(|&it| it == Outcome::Done).or(Some(outcome));
        }
        self
    }

    pub fn past(&self) -> Past {
        self.progress.map(|progress| progress.past).unwrap_or_default()
    }

    pub fn place(&self) -> Place {
        (self.rank, self.run.seq)
    }

    pub fn failures(&self) -> u32 {
        self.progress.map_or(0, |progress| progress.failures)
    }

    pub fn stage(&self) -> Option<Stage> {
        self.progress.map(|progress| progress.stage)
    }

    pub fn is_running(&self) -> bool {
        matches!(self.stage(), Some(Stage::Running { .. }))
    }

    /// A run that has once started is never rejected.
    pub fn may_wait(&self, rules: &Rules) -> bool {
        rules.policy.over_limit == OverLimit::Delay || self.progress.is_some()
    }

    /// Its priority among the runs of all keys. An exempt run goes first, as in its own line.
    pub fn priority(&self) -> i64 {
        if self.rank.exempt { i64::MAX } else { self.rank.priority }
    }

    /// What it takes from the throttle.
    pub fn charge(&self) -> u32 {
        if self.rank.exempt { 0 } else { self.run.weight }
    }
}

/// A message that a commit obliges the shard to send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    pub run: Run,
    pub to: Destination,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Destination {
    Runs,
    Worker {
        attempt: u32,
        #[serde(default, skip_serializing_if = "crate::model::is_default")]
        deferrals: u32,
    },
    Dead {
        reason: DeadReason,
        error: String,
    },
}
