//! Holds the journals to one rule: the attempts under way, and only they, hold concurrency slots.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::judge::{Breach, Promise};
use crate::limits::{Pool, attempt_lease};
use crate::model::{EventPosition, LeaseId, RunId, Time};
use crate::protocol::{Assembler, Frame, JournalEntry, Storable};
use crate::shard::Record;
use crate::store::Stored;

/// For a healed cluster to notice that an attempt has ended. Some retries wait twice as long.
const GRACE: Duration = Duration::from_secs(8);

/// Reads all journals in the order in which they were stored. Returns `None` if one has been
/// compacted, since its history is gone then.
pub fn judge(journals: &[Stored], healed: Time) -> Option<Result<(), Breach>> {
    let (mut assemblers, mut pools) = (BTreeMap::new(), BTreeMap::<_, Pool>::new());
    let (mut running, mut idle_since) = (BTreeSet::new(), BTreeMap::new());
    let frames = Vec::from_iter(journals.iter().map(|it| Frame::decode(&it.body).unwrap()));
    if frames.iter().any(|frame| frame.base > 0) {
        return None;
    }
    for (Stored { subject, at, .. }, frame) in journals.iter().zip(frames) {
        match assemblers.entry(subject).or_insert_with(Assembler::default).add(&frame).unwrap() {
            Some(JournalEntry::Pool(record)) => {
                pools.entry(subject).or_default().redo(record.into_owned())
            }
            Some(JournalEntry::Record(record)) => follow(&record, &mut running),
            _ => continue,
        }
        let holders = Vec::from_iter(pools.values().flat_map(Pool::attempts_with_slots));
        let breach = |fault| Some(Err(Promise::WithinLimits.breach(format!("{fault} at {at}"))));
        if let Some(lease) = running.iter().find(|it| holders.iter().all(|(_, id)| id != it)) {
            return breach(format!("{lease} is under way without a slot"));
        }
        if let Some((number, _)) =
            idle_since.iter().find(|&(_, &since)| healed.max(since) + GRACE < *at)
        {
            return breach(format!("the lease {number} has held a slot with no attempt under way"));
        }
        let idle = holders.into_iter().filter(|(_, id)| !running.contains(*id));
        idle_since =
            idle.map(|(number, _)| (number, *idle_since.get(&number).unwrap_or(at))).collect();
    }
    Some(Ok(()))
}

fn follow(record: &Record, running: &mut BTreeSet<LeaseId>) {
    for line in record.lines.iter().filter(|line| line.id.function.as_str() == "work") {
        let tag = RunId::function_tag(&line.id.function);
        let lease = |event: EventPosition| attempt_lease(event.to_bits(), tag);
        line.changes.gone.iter().for_each(|place| _ = running.remove(&lease(place.event)));
        for run in &line.changes.runs {
            match run.is_running() {
                true => running.insert(lease(run.event())),
                false => running.remove(&lease(run.event())),
            };
        }
    }
}
