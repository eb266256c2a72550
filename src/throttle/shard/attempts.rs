//! The runs of a shard that a worker has been given, as of the last record.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::SlotId;
use crate::model::Time;
use crate::throttle::{Stage, Suspicion, Ticket};

/// A run's sequence and its function's tag, which a reply's subject gives.
pub type RunKey = (u64, u32);

#[derive(Debug, Default)]
pub struct Attempts {
    /// The line of each run, and the deadline of its attempt if one is under way.
    runs: HashMap<RunKey, (SlotId, Option<Time>)>,
    deadlines: BTreeSet<(Time, RunKey)>,
    /// The deadlines of those that are being tried apart.
    apart: BTreeMap<RunKey, Time>,
}

impl Attempts {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub(super) fn update(&mut self, run: RunKey, slot: SlotId, ticket: &Ticket) {
        self.remove(run);
        match ticket.stage() {
            None => {}
            Some(Stage::BackingOff { .. } | Stage::Due) => _ = self.runs.insert(run, (slot, None)),
            Some(Stage::Running { deadline, .. }) => {
                self.runs.insert(run, (slot, Some(deadline)));
                self.deadlines.insert((deadline, run));
                if let Some(Suspicion::Apart { .. }) = ticket.past().suspicion {
                    self.apart.insert(run, deadline);
                }
            }
        }
    }

    pub(super) fn remove(&mut self, run: RunKey) {
        if let Some((_, Some(deadline))) = self.runs.remove(&run) {
            self.deadlines.remove(&(deadline, run));
            self.apart.remove(&run);
        }
    }

    pub(super) fn slot_of(&self, run: RunKey) -> Option<SlotId> {
        self.runs.get(&run).map(|&(slot, _)| slot)
    }

    pub(super) fn slots(&self) -> BTreeSet<SlotId> {
        self.runs.values().map(|&(slot, _)| slot).collect()
    }

    pub fn under_way(&self) -> impl Iterator<Item = RunKey> {
        self.deadlines.iter().map(|&(_, run)| run)
    }

    pub fn first_deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |&(deadline, _)| deadline)
    }

    /// Until when a run is being tried apart, unless it ends sooner.
    pub fn apart_until(&self) -> Option<Time> {
        self.apart.values().copied().max()
    }
}
