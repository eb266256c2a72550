//! How many of a shard's runs its rules will kill.

use std::collections::{BTreeMap, BTreeSet};

use super::ShardState;
use crate::model::{FunctionName, RunId, Time};
use crate::throttle::{Line, Run};

impl ShardState {
    /// For a copy of a shard, whose lines all hibernate. The `unfit` runs are those that their named
    /// limits will not grant in time, or never.
    pub fn forecast_deaths(
        &mut self,
        functions: &BTreeSet<&FunctionName>,
        unfit: &BTreeSet<RunId>,
        now: Time,
    ) -> BTreeMap<FunctionName, u64> {
        self.absorb_all(now);
        let mut deaths = BTreeMap::new();
        for (function, line) in self.lines_among(functions) {
            let is_unfit = |run: &Run| !unfit.is_empty() && unfit.contains(&id_of(run, function));
            *deaths.entry(function.clone()).or_default() +=
                line.forecast_deaths(&self.rules(function), now, is_unfit);
        }
        deaths
    }

    /// For such a copy too: the runs of those functions that have had no attempt.
    pub fn queued_runs(
        &mut self,
        functions: &BTreeSet<&FunctionName>,
        now: Time,
    ) -> BTreeSet<RunId> {
        self.absorb_all(now);
        let ids = self.lines_among(functions).flat_map(|(function, line)| {
            line.queued_from(Line::FRONT).map(|ticket| id_of(&ticket.run, function))
        });
        ids.collect()
    }

    fn absorb_all(&mut self, now: Time) {
        for slot in Vec::from_iter(self.touched.keys().copied()) {
            self.absorb(slot, now);
        }
    }

    fn lines_among(
        &self,
        functions: &BTreeSet<&FunctionName>,
    ) -> impl Iterator<Item = (&FunctionName, &Line)> {
        let slots = self.slots.iter().filter(|(_, slot)| functions.contains(&slot.id.function));
        slots.filter_map(|(_, slot)| Some((&slot.id.function, slot.line.as_deref()?)))
    }
}

fn id_of(run: &Run, function: &FunctionName) -> RunId {
    RunId::new(run.enqueued, run.seq, function)
}
