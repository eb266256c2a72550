//! Questions to a shard that change nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Blocker, FunctionName, LineId, Rank, RunId, Time};
use crate::throttle::{After, Census, RunStatus, SlotId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Inquiry {
    /// Answered with a slice of [`Findings`], which name the `top` busiest keys.
    Census { function: Option<FunctionName>, top: usize, from: SlotId },
    /// Answered with a slice that may have the run's key and its [`RunStatus`].
    Locate { function: FunctionName, run: RunId, from: SlotId },
    /// Answered with the shard's time and a `LineStatus`.
    Status(LineId),
    /// Answered with a [`Page`].
    Page { line: LineId, after: After, count: usize },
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
    pub runs: Vec<RunStatus>,
    pub out_of_line: Vec<RunStatus>,
}
