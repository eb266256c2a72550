//! Questions to a shard that change nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::codec;
use crate::model::{Blocker, FunctionName, Key, LineId, Rank, RunId, Time};
use crate::throttle::{After, Census, RunStatus, SlotId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Inquiry {
    /// Answered with a slice of a [`Part`] of the [`Findings`], from the function `first` on. They
    /// name the `top` busiest keys.
    Census { function: Option<FunctionName>, top: usize, from: SlotId, first: Option<FunctionName> },
    /// Answered with a slice of a `KeyRange` that begins at `first` and holds about `runs` runs.
    Keys { function: FunctionName, first: Key, runs: u64, from: SlotId },
    /// Answered with a slice that may have the run's key and its [`RunStatus`].
    Locate { function: FunctionName, run: RunId, from: SlotId },
    /// Answered with the shard's time and a `LineStatus`.
    Status(LineId),
    /// Answered with a [`Page`]. Its runs that are out of line begin at the sequence `started_from`.
    Page { line: LineId, after: After, started_from: Option<u64>, count: usize },
    /// Answered with the shard's time, how many runs wait in the line, and a [`RunStatus`].
    Preview { line: LineId, rank: Rank, weight: u32 },
}

pub type Findings = BTreeMap<FunctionName, Finding>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finding {
    pub census: Census,
    /// A pause or a cooldown of the whole function, or its lack of workers.
    pub holds: Vec<Blocker>,
    pub arrived: u64,
    pub admitted: u64,
}

impl Finding {
    pub fn merge(&mut self, other: Self, top: usize) {
        self.census.merge(other.census, top);
        self.arrived += other.arrived;
        self.admitted += other.admitted;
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
