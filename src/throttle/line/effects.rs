//! What a line did since the last commit.

use std::sync::Arc;

use super::{EndedAttempt, LineClaims};
use crate::model::{Blocker, BlockerSet, EventPosition, Time};
use crate::throttle::{Departure, Place, Run, RunInfo};

#[derive(Debug, Default)]
pub struct Effects {
    edits: Vec<Edit>,
    errors: Vec<(EventPosition, Arc<str>)>,
    pub arrivals: Arrivals,
    pub departures: Vec<Departure>,
    /// Units charged for the departures.
    pub spent: u64,
    /// Runs that may be sent once the next record is stored.
    pub cleared: Vec<Run>,
    /// These wait for no commit.
    pub sent: Vec<ClearedStart>,
    /// Runs whose bodies the line has begun to need.
    pub pinned: Vec<RunInfo>,
    /// Runs whose bodies are needed only until the departures have been sent.
    pub unpinned: Vec<RunInfo>,
    /// Runs that were turned away, each with what blocked the line then.
    pub rejections: Vec<(EventPosition, Blocker)>,
    pub claims: Option<LineClaims>,
    pub ended_attempts: Vec<EndedAttempt>,
    /// The error of a run that has begun to pause its key.
    pub paused_by: Option<Arc<str>>,
    /// Whether the journal has anything to learn.
    pub changed: bool,
}

/// A cleared run that has started.
#[derive(Debug)]
pub struct ClearedStart {
    pub before: Run,
    /// Absent if the run has ended with its start.
    pub after: Option<Run>,
    pub departure: Departure,
    pub charged_at: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrivals {
    pub all: u32,
    /// The runs among them that could not start at once.
    pub delayed: u32,
}

/// What the journal must learn of a line's runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// Runs that are new or have changed, as they are now.
    pub runs: Vec<Run>,
    /// Runs that have ended.
    pub gone: Vec<Place>,
    /// What the last failed attempts of unfinished runs ended with, where that is new.
    pub errors: Vec<(EventPosition, Arc<str>)>,
}

#[derive(Debug)]
struct Edit {
    place: Place,
    is_new: bool,
    /// Absent if the run has ended.
    run: Option<Run>,
}

impl Effects {
    pub(super) fn arrived(&mut self, run: Run) {
        self.arrivals.all += 1;
        self.arrivals.delayed += u32::from(run.info.first_blockers != BlockerSet::default());
        self.joined(run);
    }

    /// Records a run that is new to the journal, without counting it as an arrival.
    pub(super) fn joined(&mut self, run: Run) {
        self.pinned.push(run.info);
        self.edit(Edit { place: run.place(), is_new: true, run: Some(run) });
    }

    pub(super) fn updated(&mut self, run: Run) {
        self.edit(Edit { place: run.place(), is_new: false, run: Some(run) });
    }

    pub(super) fn finished(&mut self, run: &Run) {
        self.unpinned.push(run.info);
        self.edit(Edit { place: run.place(), is_new: false, run: None });
    }

    pub(super) fn note_error(&mut self, run: EventPosition, error: Arc<str>) {
        self.errors.push((run, error));
    }

    fn edit(&mut self, edit: Edit) {
        self.changed = true;
        self.edits.push(edit);
    }

    /// Only each run's last edit counts. A run that came and went between two commits is left out.
    pub fn take_changes(&mut self) -> Changes {
        let mut changes =
            Changes { errors: std::mem::take(&mut self.errors), ..Changes::default() };
        self.edits.sort_by_key(|edit| edit.place);
        for edits in self.edits.chunk_by(|a, b| a.place == b.place) {
            match edits[edits.len() - 1].run {
                Some(run) => changes.runs.push(run),
                None if edits[0].is_new => {}
                None => changes.gone.push(edits[0].place),
            }
        }
        self.edits.clear();
        changes
    }
}
