//! The runs of a line that [have started](Run::has_started) and are not finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::model::{EventPosition, Time};
use crate::throttle::{Place, Run, RunState};

#[derive(Debug, Default)]
pub struct Started {
    runs: BTreeMap<EventPosition, Run>,
    /// Each run is either here, by the timer of its state, or in `due`.
    timers: BTreeSet<(Time, EventPosition)>,
    due: BTreeSet<Place>,
    /// The runs that no worker has.
    waiting: BTreeSet<EventPosition>,
    failed: BTreeSet<EventPosition>,
    /// What each run's last failed attempt ended with.
    errors: BTreeMap<EventPosition, Arc<str>>,
    /// As the line's rules last said.
    pub is_ordered: bool,
    /// When the bucket was last charged while one of these runs was unfinished.
    pub last_charge: Time,
}

impl Started {
    pub fn len(&self) -> u64 {
        self.runs.len() as u64
    }

    pub fn running(&self) -> u32 {
        (self.runs.len() - self.waiting.len()) as u32
    }

    /// How many runs are neither in the line nor with a worker.
    pub fn resting(&self) -> u32 {
        (self.waiting.len() - self.due.len()) as u32
    }

    pub fn oldest_waiting(&self) -> Option<Run> {
        self.get(*self.waiting.first()?)
    }

    pub fn failed(&self) -> impl Iterator<Item = Run> {
        self.failed.iter().filter_map(|&event| self.get(event))
    }

    pub fn error_of(&self, event: EventPosition) -> Option<Arc<str>> {
        self.errors.get(&event).cloned()
    }

    pub fn note_error(&mut self, event: EventPosition, error: Arc<str>) {
        self.errors.extend(self.runs.contains_key(&event).then_some((event, error)));
    }

    pub fn get(&self, event: EventPosition) -> Option<Run> {
        self.runs.get(&event).copied()
    }

    pub fn from(&self, event: EventPosition) -> impl Iterator<Item = Run> {
        self.runs.range(event..).map(|(_, run)| *run)
    }

    /// The runs that are back in the line, in its order.
    pub fn due(&self) -> impl Iterator<Item = Run> {
        self.due.iter().filter_map(|place| self.get(place.event))
    }

    /// The run whose timer fires first.
    pub fn next_timer(&self) -> Option<Run> {
        self.get(self.timers.first()?.1)
    }

    pub fn insert(&mut self, run: Run) {
        if let RunState::Running { since, .. } = run.state {
            self.last_charge = self.last_charge.max(since);
        } else {
            self.waiting.insert(run.event());
            self.failed.extend((run.state == RunState::Failed).then_some(run.event()));
        }
        match run.state.timer() {
            Some(at) => self.timers.insert((at, run.event())),
            None => self.due.insert(run.place()),
        };
        let old = self.runs.insert(run.event(), run);
        debug_assert_eq!(old, None, "the old state's timer would stay behind");
    }

    pub fn remove(&mut self, event: EventPosition) {
        self.take_out(event);
        self.errors.remove(&event);
    }

    /// For a run that is about to be inserted again, and keeps its error.
    pub fn take_out(&mut self, event: EventPosition) {
        let Some(run) = self.runs.remove(&event) else { return };
        if self.waiting.remove(&event) {
            self.failed.remove(&event);
        }
        match run.state.timer() {
            Some(at) => self.timers.remove(&(at, event)),
            None => self.due.remove(&run.place()),
        };
    }
}
