//! The bodies of cleared runs, which must be at hand when those are due.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::bodies::Entries;
use crate::model::{EventPosition, LineId};
use crate::protocol::Entry;
use crate::shard::{Commit, LineRecord, Record};
use crate::throttle::BodyRef;

/// The shard bounds their size.
#[derive(Default)]
pub struct ClearedBodies(HashMap<LineId, BTreeMap<EventPosition, Arc<Entry>>>);

impl ClearedBodies {
    pub fn needed_for(commit: &Commit) -> impl Iterator<Item = BodyRef> {
        commit.cleared.iter().flat_map(|(_, runs)| runs).map(|run| run.info.body)
    }

    /// Takes the entries of the bodies that were [needed](Self::needed_for) for a commit, and drops
    /// those of the runs that its record no longer clears.
    pub fn update(&mut self, Commit { record, cleared, .. }: &Commit, entries: Entries) {
        for LineRecord { id, summary, changes, .. } in &record.lines {
            let Some(bodies) = self.0.get_mut(id) else { continue };
            let Some(range) = summary.cleared else {
                self.0.remove(id);
                continue;
            };
            changes.gone.iter().for_each(|place| _ = bodies.remove(&place.event));
            bodies.retain(|_, entry| entry.place() <= range.through);
        }
        let mut entries = entries.into_iter();
        for (id, runs) in cleared {
            let found = entries.by_ref().take(runs.len()).flatten().map(|it| (it.event, it));
            self.0.entry(id.clone()).or_default().extend(found);
        }
    }

    /// The entries of a flight's departures.
    pub fn take_for(&mut self, flight: &Record) -> Entries {
        flight.departures().map(|(id, it)| self.0.get_mut(id)?.remove(&it.run.event)).collect()
    }
}
