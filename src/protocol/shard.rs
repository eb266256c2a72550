//! What nodes ask of a shard, and its replies. None of it is stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::codec;
use super::peer::requests;
use crate::model::{
    Blocker, EventPosition, FunctionName, Key, KeyOverride, LineId, Rank, RunId, Selector, Time,
};
use crate::shard::{
    Cancel, CancelOutcome, Census, KeyChange, KeyRange, LineIndex, NotOverridden, Slice,
};
use crate::throttle::{After, Control, Expiring, LineStatus, RunInfo, RunStatus, Selection};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardRequest {
    Command(Command),
    /// The shard first takes in that chunk of its intake, so that the reply covers all events that
    /// were stored before the query.
    Query {
        after_chunk: u64,
        query: Query,
    },
}

requests! {
    /// A change. It goes ahead of all other work, and has its reply once it is in the journal.
    Command {
        /// For one key, or else for the whole function. The reply is when the cooldown there ends.
        ApplyControl { function: FunctionName, key: Option<Key>, control: Control } -> Time;
        /// The reply is how many of the covered runs were in their lines.
        CancelRuns { cancel: Cancel } -> u64;
        CancelInLine { line: LineId, event: EventPosition } -> CancelOutcome;
        OverrideKeys { changes: Vec<KeyChange> } -> Vec<Result<(), NotOverridden>>;
    }
}

requests! {
    /// A request that changes nothing in the journal. Those with a `from` cover one [`Slice`].
    Query {
        CatchUp {} -> ();
        /// How many runs that cancel has ended on their arrival. All of them must have arrived.
        ConcludeCancel { cancel: Cancel } -> u64;
        GetArrival { line: LineId, event: EventPosition } -> Arrival;
        /// Counts the lines of one function, or of all from `first` on, and names the `top` busiest
        /// keys.
        CountLines { function: Option<FunctionName>, top: usize, from: LineIndex, first: Option<FunctionName> }
            -> Slice<Part<(FunctionName, Finding)>>;
        /// The keys from `first` on that hold about `runs` runs.
        ListKeys { function: FunctionName, only: Option<Selector>, first: Key, runs: u64, from: LineIndex } -> Slice<KeyRange>;
        ListKeyOverrides { function: FunctionName, after: Option<Key>, count: usize }
            -> Part<(Key, Expiring<KeyOverride>)>;
        LocateRun { function: FunctionName, run: RunId, from: LineIndex } -> Slice<Option<FoundRun>>;
        /// The first few unfinished runs that a selector picks, in the functions with `history`.
        FindRuns { selector: Selector, from: LineIndex } -> Slice<Vec<(FoundRun, RunInfo)>>;
        GetSelection { function: FunctionName, selector: Selector, from: LineIndex } -> Slice<Selection>;
        GetStatus { line: LineId } -> Status;
        /// The runs that are out of line begin at `started_from`, and are left out without it.
        GetPage { line: LineId, only: Option<Selector>, after: After, started_from: Option<EventPosition>, count: usize } -> Page;
        /// What would become of a run that arrived now.
        GetPreview { line: LineId, rank: Rank, weight: u32 } -> Preview;
    }
}

/// An event id stands for a few runs, unless a publisher uses it again and again.
pub const MAX_RUNS_OF_EVENT: usize = 100;

/// What became of a run on its arrival.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Arrival {
    /// It has left its line, and is not dead.
    Admitted,
    /// A worker has had it, and it is unfinished.
    Started,
    Waiting(Vec<Blocker>),
    Rejected(Blocker),
    /// Its dead letter is yet to be written.
    Cancelled,
    /// The run has left its line, and may be dead.
    Gone,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FoundRun {
    pub line: LineId,
    /// Absent if the run is cancelled, and its dead letter is yet to be written.
    pub status: Option<RunStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub at: Time,
    pub line: LineStatus,
    pub commit_ms: f64,
    pub slowed_by_commits: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Preview {
    pub at: Time,
    /// How many runs wait in the line.
    pub waiting: u64,
    pub status: RunStatus,
    /// Why the key's burst can never hold the run, if it cannot.
    pub overweight: Option<String>,
}

pub type Findings = BTreeMap<FunctionName, Finding>;

/// What one shard, or several together, say of a function.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finding {
    pub census: Census,
    /// A pause or a cooldown of the whole function, or its lack of workers.
    pub holds: Vec<Blocker>,
    pub arrived: u64,
    pub admitted: u64,
    pub overrides: u64,
    pub learned: u64,
}

impl Finding {
    pub fn merge(&mut self, other: Self, top: usize) {
        self.census.merge(other.census, top);
        self.arrived += other.arrived;
        self.admitted += other.admitted;
        self.overrides += other.overrides;
        self.learned += other.learned;
        if self.holds.len() < other.holds.len() {
            self.holds = other.holds;
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub at: Time,
    pub waiting: u64,
    pub runs: Part<RunStatus>,
    pub out_of_line: Part<RunStatus>,
}

/// The beginning of a list that may be too long for one message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part<T> {
    pub items: Vec<T>,
    /// The first item that was left out.
    pub following: Option<T>,
}

impl<T: Serialize> Part<T> {
    /// Up to `count` items, if they fit the bytes, and at least one.
    pub fn of(all: impl IntoIterator<Item = T>, count: usize, room_bytes: usize) -> Self {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for item in all {
            bytes += codec::encode(&item).len();
            if items.len() == count || (bytes > room_bytes && !items.is_empty()) {
                return Self { items, following: Some(item) };
            }
            items.push(item);
        }
        Self { items, following: None }
    }

    pub fn truncate(&mut self, count: usize) {
        let mut cut = self.items.drain(count.min(self.items.len())..);
        self.following = cut.next().or(self.following.take());
    }
}
