//! One commit of a shard.
//!
//! A record states results, not causes. Replaying a journal is "the last word wins", needs no
//! configuration, and gives the same state in every version of the rules.

use serde::{Deserialize, Serialize};

use super::CancelTarget;
use crate::model::{FunctionName, LineId, Time};
use crate::throttle::{Arrivals, Departure, FunctionControls, Place, Summary, Ticket};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub at: Time,
    pub marks: Marks,
    pub functions: Vec<(FunctionName, FunctionControls)>,
    /// Writing a record also says that the departures of the one before have left.
    pub lines: Vec<LineRecord>,
    /// Each with the sequence of the last event that it covers. Fields are stored by position, so
    /// this one can be skipped only while it is the last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cancels: Vec<(CancelTarget, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LineRecord {
    pub id: LineId,
    pub summary: Summary,
    pub tickets: Vec<Ticket>,
    pub gone: Vec<Place>,
    pub departures: Vec<Departure>,
    /// Units charged for the departures.
    pub spent: u64,
    /// Only for metrics, and so not stored.
    #[serde(skip)]
    pub arrivals: Arrivals,
}

impl Record {
    pub fn is_empty(&self) -> bool {
        self.functions.is_empty() && self.lines.is_empty() && self.cancels.is_empty()
    }

    pub fn departures(&self) -> impl Iterator<Item = (&LineId, &Departure)> {
        self.lines.iter().flat_map(|line| line.departures.iter().map(|gone| (&line.id, gone)))
    }
}

/// How far the shard has come in the streams around it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub intake: Mark,
    pub kept: Mark,
    /// The sequence of the last event taken in.
    pub event_seq: u64,
    /// This record's departures are stored past these sequences, which bounds a search for them.
    pub runs_floor: u64,
    pub dead_floor: u64,
}

/// The last chunk on a body log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub seq: u64,
    /// Bytes of all chunks so far, this one included.
    pub offset: u64,
}
