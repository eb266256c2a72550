//! The runs of a line that [have started](Run::has_started) and are not finished.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{EventPosition, Time};
use crate::throttle::{Place, Run, RunState};

#[derive(Debug, Default)]
pub struct Started {
    runs: BTreeMap<EventPosition, Run>,
    /// Each run is either here, by the timer of its state, or in `due`.
    timers: BTreeSet<(Time, EventPosition)>,
    due: BTreeSet<Place>,
    running: u32,
    /// When the bucket was last charged while one of these runs was unfinished.
    pub last_charge: Time,
}

impl Started {
    pub fn len(&self) -> u64 {
        self.runs.len() as u64
    }

    pub fn running(&self) -> u32 {
        self.running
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
            self.running += 1;
            self.last_charge = self.last_charge.max(since);
        }
        match run.state.timer() {
            Some(at) => self.timers.insert((at, run.event())),
            None => self.due.insert(run.place()),
        };
        let old = self.runs.insert(run.event(), run);
        debug_assert_eq!(old, None, "the old state's timer would stay behind");
    }

    pub fn remove(&mut self, event: EventPosition) {
        let Some(run) = self.runs.remove(&event) else { return };
        self.running -= u32::from(run.is_running());
        match run.state.timer() {
            Some(at) => self.timers.remove(&(at, event)),
            None => self.due.remove(&run.place()),
        };
    }
}
