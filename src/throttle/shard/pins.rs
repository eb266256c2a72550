//! Which batches of bodies are still needed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::throttle::{Run, Shelf};

#[derive(Debug, Default)]
pub struct Pins {
    shelves: [Pinned; 2],
    /// The pins of replayed runs, by their origin and sequence.
    replays: BTreeMap<(u32, u64), u32>,
}

#[derive(Debug, Default)]
struct Pinned {
    runs_by_batch: BTreeMap<u64, u32>,
    bytes: u64,
}

impl Pins {
    pub(super) fn pin(&mut self, run: &Run) {
        if run.origin != 0 {
            *self.replays.entry((run.origin, run.seq)).or_default() += 1;
        }
        let shelf = &mut self.shelves[run.body.shelf() as usize];
        *shelf.runs_by_batch.entry(run.body.batch()).or_default() += 1;
        shelf.bytes += u64::from(run.size);
    }

    /// Returns whether that was the batch's last pin.
    pub(super) fn unpin(&mut self, run: &Run) -> bool {
        if run.origin != 0 {
            count_down(&mut self.replays, (run.origin, run.seq));
        }
        let shelf = &mut self.shelves[run.body.shelf() as usize];
        let Some(left) = count_down(&mut shelf.runs_by_batch, run.body.batch()) else {
            return false;
        };
        shelf.bytes -= u64::from(run.size);
        left == 0
    }

    /// The sequences of the runs that replay those of an earlier event.
    pub fn replays_of(&self, event_seq: u64) -> impl Iterator<Item = u64> {
        let origin = Run::origin(event_seq);
        self.replays.range((origin, 0)..=(origin, u64::MAX)).map(|(&(_, seq), _)| seq)
    }

    /// The batches that are needed, oldest first.
    pub fn batches(&self, shelf: Shelf) -> impl Iterator<Item = u64> {
        self.shelves[shelf as usize].runs_by_batch.keys().copied()
    }

    pub fn bytes(&self, shelf: Shelf) -> u64 {
        self.shelves[shelf as usize].bytes
    }
}

/// Returns what is left of the count, if there was one.
fn count_down<K: Ord>(counts: &mut BTreeMap<K, u32>, key: K) -> Option<u32> {
    let Entry::Occupied(mut count) = counts.entry(key) else { return None };
    *count.get_mut() -= 1;
    Some(if *count.get() == 0 { count.remove() } else { *count.get() })
}
