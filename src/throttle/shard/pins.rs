//! Which chunks of bodies are still needed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::throttle::{BodyLog, Run};

#[derive(Debug, Default)]
pub struct Pins {
    body_logs: [Pinned; 2],
    /// The pins of replayed runs, by their origin and sequence.
    replays: BTreeMap<(u32, u64), u32>,
}

#[derive(Debug, Default)]
struct Pinned {
    runs_by_chunk: BTreeMap<u64, u32>,
    bytes: u64,
}

impl Pins {
    pub(super) fn pin(&mut self, run: &Run) {
        if run.origin != 0 {
            *self.replays.entry((run.origin, run.seq)).or_default() += 1;
        }
        let body_log = &mut self.body_logs[run.body.body_log() as usize];
        *body_log.runs_by_chunk.entry(run.body.chunk()).or_default() += 1;
        body_log.bytes += u64::from(run.size);
    }

    /// Returns whether that was the chunk's last pin.
    pub(super) fn unpin(&mut self, run: &Run) -> bool {
        if run.origin != 0 {
            count_down(&mut self.replays, (run.origin, run.seq));
        }
        let body_log = &mut self.body_logs[run.body.body_log() as usize];
        let Some(left) = count_down(&mut body_log.runs_by_chunk, run.body.chunk()) else {
            return false;
        };
        body_log.bytes -= u64::from(run.size);
        left == 0
    }

    /// The sequences of the runs that replay those of an earlier event.
    pub fn replays_of(&self, event_seq: u64) -> impl Iterator<Item = u64> {
        let origin = Run::origin(event_seq);
        self.replays.range((origin, 0)..=(origin, u64::MAX)).map(|(&(_, seq), _)| seq)
    }

    /// The chunks that are needed, oldest first.
    pub fn chunks(&self, body_log: BodyLog) -> impl Iterator<Item = u64> {
        self.body_logs[body_log as usize].runs_by_chunk.keys().copied()
    }

    pub fn bytes(&self, body_log: BodyLog) -> u64 {
        self.body_logs[body_log as usize].bytes
    }
}

/// Returns what is left of the count, if there was one.
fn count_down<K: Ord>(counts: &mut BTreeMap<K, u32>, key: K) -> Option<u32> {
    let Entry::Occupied(mut count) = counts.entry(key) else { return None };
    *count.get_mut() -= 1;
    Some(if *count.get() == 0 { count.remove() } else { *count.get() })
}
