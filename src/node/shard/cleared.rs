//! The bodies of cleared runs, which must be at hand when those are due.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::bodies::Entries;
use crate::model::{EventPosition, LineId};
use crate::protocol::Entry;
use crate::shard::{Commit, LineRecord, Record};
use crate::throttle::SizedBody;

/// The shard bounds their size.
#[derive(Default)]
pub struct ClearedBodies(HashMap<LineId, BTreeMap<EventPosition, Arc<Entry>>>);

impl ClearedBodies {
    pub fn needed_for(commit: &Commit) -> impl Iterator<Item = SizedBody> {
        commit.cleared.iter().flat_map(|(_, runs)| runs).map(|run| run.info.sized_body())
    }

    /// Takes the entries of the bodies that were [needed](Self::needed_for) for a commit.
    pub fn add(&mut self, commit: &Commit, entries: Entries) {
        let mut entries = entries.into_iter();
        for (id, runs) in &commit.cleared {
            let found = entries.by_ref().take(runs.len()).flatten().map(|it| (it.event, it));
            self.0.entry(id.clone()).or_default().extend(found);
        }
    }

    /// Drops the entries of the runs that a record has ended, or no longer clears.
    pub fn drop_unneeded(&mut self, record: &Record) {
        if self.0.is_empty() {
            return;
        }
        // A record may speak of a line several times, and its last word counts.
        let ranges = record.lines.iter().map(|line| (&line.id, line.summary.cleared.as_deref()));
        for (id, ranges) in HashMap::<_, _>::from_iter(ranges) {
            match ranges.zip(self.0.get_mut(id)) {
                Some((ranges, bodies)) => bodies.retain(|_, entry| {
                    let partitions = entry.fate.extras().partitions;
                    let own = ranges.binary_search_by_key(&partitions, |range| range.partitions);
                    own.is_ok_and(|own| entry.place() <= ranges[own].through)
                }),
                None => _ = self.0.remove(id),
            }
        }
        for LineRecord { id, departures, .. } in &record.lines {
            if let Some(bodies) = self.0.get_mut(id) {
                departures.iter().for_each(|departure| _ = bodies.remove(&departure.run.event));
            }
        }
    }

    /// The entries of a flight's departures.
    pub fn take_for(&mut self, flight: &Record) -> Entries {
        flight.departures().map(|(id, it)| self.0.get_mut(id)?.remove(&it.run.event)).collect()
    }
}
