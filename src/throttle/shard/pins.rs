//! Which batches of bodies are still needed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::throttle::{Run, Shelf};

#[derive(Debug, Default)]
pub struct Pins {
    shelves: [Pinned; 2],
}

#[derive(Debug, Default)]
struct Pinned {
    runs_by_batch: BTreeMap<u64, u32>,
    bytes: u64,
}

impl Pins {
    pub(super) fn pin(&mut self, run: &Run) {
        let shelf = &mut self.shelves[run.body.shelf() as usize];
        *shelf.runs_by_batch.entry(run.body.batch()).or_default() += 1;
        shelf.bytes += u64::from(run.size);
    }

    /// Returns whether that was the batch's last pin.
    pub(super) fn unpin(&mut self, run: &Run) -> bool {
        let shelf = &mut self.shelves[run.body.shelf() as usize];
        let Entry::Occupied(mut runs) = shelf.runs_by_batch.entry(run.body.batch()) else {
            return false;
        };
        shelf.bytes -= u64::from(run.size);
        *runs.get_mut() -= 1;
        *runs.get() == 0 && runs.remove() == 0
    }

    /// The batches that are needed, oldest first.
    pub fn batches(&self, shelf: Shelf) -> impl Iterator<Item = u64> {
        self.shelves[shelf as usize].runs_by_batch.keys().copied()
    }

    pub fn bytes(&self, shelf: Shelf) -> u64 {
        self.shelves[shelf as usize].bytes
    }
}
