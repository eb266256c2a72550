//! From a committed record to counts and signals.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use serde_json::json;

use super::Shard;
use super::bodies::Loads;
use crate::model::{DeadReason, FunctionName, LineId};
use crate::protocol::Fate;
use crate::throttle::{BodyRef, Departure, Destination, Record};

impl Shard {
    pub(super) fn observe_takeover(&self) {
        self.context.telemetry.takeovers.fetch_add(1, Ordering::Relaxed);
        self.context.signals.send("shard_moved", || json!({ "shard": self.id }));
    }

    /// The requests of the `unserved` functions reached no worker, so they started nothing. Nor
    /// did the runs with the `returned` bodies, which their stream refused.
    pub(super) fn observe(
        &self,
        record: &Record,
        loads: &Loads,
        unserved: &BTreeSet<FunctionName>,
        returned: &BTreeSet<BodyRef>,
    ) {
        let mut tallies = self.context.telemetry.of(self.id).lock().unwrap();
        let mut loads = loads.iter();
        for line in &record.lines {
            let LineId { function, key } = &line.id;
            if line.departures.is_empty() && line.arrivals == Default::default() {
                continue;
            }
            let (mut granted, mut refused) = (0, 0);
            for (Departure { run, to }, load) in line.departures.iter().zip(&mut loads) {
                let of = load.as_ref().map_or(function, |entry| &entry.function);
                let tally = tallies.entry(of.clone()).or_default();
                match (to, load.as_ref().map(|entry| &entry.fate)) {
                    (_, Some(&Fate::Dead { reason, .. }))
                    | (&Destination::Dead { reason, .. }, _) => {
                        tally.dead[reason as usize] += 1;
                        if matches!(reason, DeadReason::Rejected | DeadReason::Overflow) {
                            let blocker = || self.state.refusal(function, run.seq).cloned();
                            self.context.signals.refused(&line.id, reason, blocker);
                            refused += 1;
                        }
                    }
                    (Destination::Runs, None) => tally.dead[DeadReason::Failed as usize] += 1,
                    _ if unserved.contains(function) || returned.contains(&run.body) => {}
                    _ => {
                        (tally.admitted, granted) = (tally.admitted + 1, granted + 1);
                        if matches!(
                            to,
                            Destination::Runs | Destination::Worker { attempt: 1, deferrals: 0 }
                        ) {
                            tally.add_wait(record.at.since(run.enqueued));
                        }
                    }
                }
            }
            if *function == FunctionName::none() {
                continue;
            }
            let tally = tallies.entry(function.clone()).or_default();
            tally.arrived += u64::from(line.arrivals.all);
            tally.throttled += u64::from(line.arrivals.held);
            if line.arrivals.held > 0 {
                self.context.signals.send("throttled", || {
                    let wanted = granted + refused + self.state.waiting_in(&line.id);
                    json!({ "function": function, "key": key, "wanted": wanted, "granted": granted })
                });
            }
        }
    }
}
