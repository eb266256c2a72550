//! How many of a shard's runs its rules will kill.

use std::collections::{BTreeMap, BTreeSet};

use super::ShardState;
use crate::model::{FunctionName, RunId, Time};
use crate::throttle::Run;

impl ShardState {
    /// For a copy of a shard, whose lines all hibernate. The `unfit` runs are those that their named
    /// limits can never grant.
    pub fn forecast_deaths(
        &mut self,
        functions: &BTreeSet<&FunctionName>,
        unfit: &BTreeSet<RunId>,
        now: Time,
    ) -> BTreeMap<FunctionName, u64> {
        for slot in Vec::from_iter(self.touched.keys().copied()) {
            self.absorb(slot, now);
        }
        let mut deaths = BTreeMap::new();
        for (_, slot) in self.slots.iter().filter(|(_, it)| functions.contains(&it.id.function)) {
            let (function, Some(line)) = (&slot.id.function, &slot.line) else { continue };
            let is_unfit = |run: &Run| {
                !unfit.is_empty() && unfit.contains(&RunId::new(run.enqueued, run.seq, function))
            };
            *deaths.entry(function.clone()).or_default() +=
                line.forecast_deaths(&self.rules(function), now, is_unfit);
        }
        deaths
    }
}
