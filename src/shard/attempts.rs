//! The runs of a shard that [have started](Run::has_started) and are not finished, as of the last record.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::LineIndex;
use crate::model::Time;
use crate::throttle::{Run, RunKey, RunState};

#[derive(Debug, Default)]
pub struct Attempts {
    runs: HashMap<RunKey, Started>,
    deadlines: BTreeSet<(Time, RunKey)>,
    /// The deadlines of the attempts that are being tried apart.
    apart: BTreeMap<RunKey, Time>,
}

#[derive(Debug)]
struct Started {
    line: LineIndex,
    /// Present while an attempt is under way.
    deadline: Option<Time>,
}

impl Attempts {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn update(&mut self, key: RunKey, line: LineIndex, run: &Run) {
        self.remove(key);
        if let RunState::Running { deadline, .. } = run.state {
            self.runs.insert(key, Started { line, deadline: Some(deadline) });
            self.deadlines.insert((deadline, key));
            self.apart.extend(run.history.apart_until.map(|_| (key, deadline)));
        } else if run.has_started() {
            self.runs.insert(key, Started { line, deadline: None });
        }
    }

    pub fn remove(&mut self, key: RunKey) {
        if let Some(deadline) = self.runs.remove(&key).and_then(|started| started.deadline) {
            self.deadlines.remove(&(deadline, key));
            self.apart.remove(&key);
        }
    }

    pub fn line_of(&self, key: RunKey) -> Option<LineIndex> {
        self.runs.get(&key).map(|started| started.line)
    }

    pub fn lines(&self) -> BTreeSet<LineIndex> {
        self.runs.values().map(|started| started.line).collect()
    }

    pub fn under_way(&self) -> impl Iterator<Item = RunKey> {
        self.deadlines.iter().map(|&(_, key)| key)
    }

    pub fn first_deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |&(deadline, _)| deadline)
    }

    /// Until when a run is being tried apart, unless its attempt ends sooner.
    pub fn apart_until(&self) -> Option<Time> {
        self.apart.values().copied().max()
    }
}
