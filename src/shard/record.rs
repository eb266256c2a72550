//! One commit of a shard. `protocol::stored` has the form in which it is stored.
//!
//! A record states results, not causes. So recovery only has to let the last word on each thing
//! win. It needs no configuration, and gives the same state whatever the rules are by then.

use std::sync::Arc;

use super::Cancel;
use crate::model::{FunctionName, KeyOverride, LineId, Time};
use crate::throttle::{
    Arrivals, Changes, Departure, EndedAttempt, Expiring, FunctionControls, Summary,
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub at: Time,
    pub marks: Marks,
    pub functions: Vec<(FunctionName, FunctionControls)>,
    pub lines: Vec<LineRecord>,
    pub cancels: Vec<Cancel>,
    /// `None` removes the key's override.
    pub overrides: Vec<(LineId, Option<Expiring<KeyOverride>>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LineRecord {
    pub id: LineId,
    pub summary: Summary,
    pub changes: Changes,
    pub departures: Vec<Departure>,
    /// Units charged for the departures.
    pub spent: u64,
    pub notes: LineNotes,
}

/// What is only for the metrics, the traces and the audit log, and so is not stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LineNotes {
    pub arrivals: Arrivals,
    pub ended_attempts: Vec<EndedAttempt>,
    /// The error of a run that has begun to pause the key.
    pub paused_by: Option<Arc<str>>,
}

impl LineRecord {
    pub fn new(id: LineId, summary: Summary) -> Self {
        let (changes, departures, spent, notes) = Default::default();
        Self { id, summary, changes, departures, spent, notes }
    }

    pub fn has_starts(&self) -> bool {
        self.departures.iter().any(Departure::is_start)
    }
}

impl Record {
    pub fn is_empty(&self) -> bool {
        self.functions.is_empty()
            && self.lines.is_empty()
            && self.cancels.is_empty()
            && self.overrides.is_empty()
    }

    pub fn departures(&self) -> impl Iterator<Item = (&LineId, &Departure)> {
        self.lines.iter().flat_map(|line| line.departures.iter().map(|it| (&line.id, it)))
    }
}

/// How far the shard has come in the streams around it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub intake: Mark,
    pub kept: Mark,
    /// The sequence of the last event taken in.
    pub event_seq: u64,
    /// This record's departures are stored past these sequences, which bounds a search for them.
    pub runs_floor: u64,
    pub dead_floor: u64,
}

/// The last chunk of a body log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub seq: u64,
    /// The bytes of all chunks so far, this one included.
    pub offset: u64,
}
