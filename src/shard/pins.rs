//! Which chunks of bodies are still needed. A run *pins* its chunk, so that compaction keeps it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::model::EventPosition;
use crate::throttle::{BodyLog, RunInfo};

#[derive(Debug, Default)]
pub struct Pins {
    body_logs: [Pinned; 2],
    /// The pins of replayed runs, by their origin and their event.
    replays: BTreeMap<(u32, EventPosition), u32>,
}

#[derive(Debug, Default)]
struct Pinned {
    runs_by_chunk: BTreeMap<u64, u32>,
    bytes: u64,
}

impl Pins {
    pub(super) fn pin(&mut self, run: &RunInfo) {
        if run.origin != 0 {
            *self.replays.entry((run.origin, run.event)).or_default() += 1;
        }
        let body_log = &mut self.body_logs[run.body.body_log() as usize];
        *body_log.runs_by_chunk.entry(run.body.chunk()).or_default() += 1;
        body_log.bytes += u64::from(run.size);
    }

    /// Returns whether that was the chunk's last pin.
    pub(super) fn unpin(&mut self, run: &RunInfo) -> bool {
        if run.origin != 0 {
            count_down(&mut self.replays, (run.origin, run.event));
        }
        let body_log = &mut self.body_logs[run.body.body_log() as usize];
        let Some(remaining) = count_down(&mut body_log.runs_by_chunk, run.body.chunk()) else {
            return false;
        };
        body_log.bytes -= u64::from(run.size);
        remaining == 0
    }

    /// The runs that replay those at that position.
    pub fn replays_of(&self, event: EventPosition) -> impl Iterator<Item = EventPosition> {
        let origin = RunInfo::origin(event);
        let range = (origin, EventPosition::FIRST)..=(origin, EventPosition::LAST);
        self.replays.range(range).map(|(&(_, event), _)| event)
    }

    /// The chunks that are needed, oldest first.
    pub fn chunks(&self, body_log: BodyLog) -> impl Iterator<Item = u64> {
        self.body_logs[body_log as usize].runs_by_chunk.keys().copied()
    }

    pub fn bytes(&self, body_log: BodyLog) -> u64 {
        self.body_logs[body_log as usize].bytes
    }
}

/// Returns the remaining count, if there was one.
fn count_down<K: Ord>(counts: &mut BTreeMap<K, u32>, key: K) -> Option<u32> {
    let Entry::Occupied(mut count) = counts.entry(key) else { return None };
    *count.get_mut() -= 1;
    Some(if *count.get() == 0 { count.remove() } else { *count.get() })
}
