//! From a committed record to counts and signals.

use std::sync::atomic::Ordering;

use serde_json::json;

use super::ShardActor;
use super::sender::Sent;
use super::workers::Delivery;
use crate::cluster::ShardId;
use crate::model::{DeadReason, FunctionName, LineId};
use crate::node::ShardContext;
use crate::protocol::Fate;
use crate::shard::{Record, Shard};
use crate::throttle::{Departure, Destination, RunKey};

impl ShardActor {
    pub(super) fn observe_takeover(&self) {
        self.context.telemetry.takeovers.fetch_add(1, Ordering::Relaxed);
        self.context.signals.send("shard_moved", || json!({ "shard": self.id }));
    }
}

pub fn observe(context: &ShardContext, id: ShardId, shard: &Shard, record: &Record, sent: &Sent) {
    context.traces.iter().for_each(|traces| traces.observe(record, sent));
    let mut tallies = context.telemetry.of(id).lock().unwrap();
    let mut entries = sent.entries.iter();
    for line in &record.lines {
        let LineId { function, key } = &line.id;
        if line.departures.is_empty() && line.notes == Default::default() {
            continue;
        }
        let (mut granted, mut refused) = (0, 0);
        for (Departure { run, to, at }, entry) in line.departures.iter().zip(&mut entries) {
            let of = entry.as_ref().map_or(function, |entry| &entry.function);
            let tally = tallies.entry(of.clone()).or_default();
            match (to, entry.as_ref().map(|entry| &entry.fate)) {
                (Destination::Done(_) | Destination::Stored, _) | (_, Some(Fate::Filtered)) => {}
                (_, Some(&Fate::Dead { reason, .. })) | (&Destination::Dead { reason, .. }, _) => {
                    tally.dead[reason as usize] += 1;
                    if matches!(reason, DeadReason::Rejected | DeadReason::Overflow) {
                        let blocker = || shard.rejection(RunKey::new(function, run.event)).cloned();
                        context.signals.refused(&line.id, reason, blocker);
                        refused += 1;
                    }
                }
                (Destination::Runs, None) => tally.dead[DeadReason::Failed as usize] += 1,
                // Neither a request that reached no worker nor a run that its stream refused
                // has started.
                _ if sent.deliveries.get(function) == Some(&Delivery::NoWorkers) => {}
                _ if sent.returned.contains(&run.body) => {}
                _ => {
                    (tally.admitted, granted) = (tally.admitted + 1, granted + 1);
                    if matches!(
                        to,
                        Destination::Runs | Destination::Worker { attempt: 1, deferrals: 0 }
                    ) {
                        tally.add_wait(at.since(run.enqueued));
                    }
                }
            }
        }
        if *function == FunctionName::none() {
            continue;
        }
        let tally = tallies.entry(function.clone()).or_default();
        tally.arrived += u64::from(line.notes.arrivals.all);
        tally.throttled += u64::from(line.notes.arrivals.delayed);
        for attempt in &line.notes.ended_attempts {
            tally.attempts[attempt.outcome as usize] += 1;
        }
        if let Some(error) = &line.notes.paused_by {
            context.signals.paused(&line.id, error.clone());
        }
        if line.notes.arrivals.delayed > 0 {
            context.signals.send("throttled", || {
                let wanted = granted + refused + shard.waiting_in(&line.id);
                json!({ "function": function, "key": key, "wanted": wanted, "granted": granted })
            });
        }
    }
}
