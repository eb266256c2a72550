//! Questions about all of a shard's lines.
//!
//! They are answered a slice at a time, and rounds go on between slices. So a million keys need no
//! index that admission would have to keep, and no answer holds up a paced key.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::slots::Slot;
use super::{ShardState, SlotId};
use crate::model::{FunctionName, Key, LineId, RunId, Time};

/// Few enough to look at within a timer's own lateness.
const SLICE_LINES: SlotId = 4096;
/// All shards are asked for their first slices together.
const FIRST_SLICE_LINES: SlotId = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Slice<T> {
    pub found: T,
    /// Where the next slice begins, if there is one.
    pub next: Option<SlotId>,
}

/// What some of a function's lines hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub waiting: u64,
    pub running: u64,
    /// Lines with unfinished runs.
    pub keys: u64,
    /// The line that has waited longest, and since when.
    pub oldest: Option<(Time, Key)>,
    /// The lines with the most unfinished runs, the busiest first, and then empty ones on hold.
    pub busiest: Vec<(Reverse<u64>, Key)>,
}

impl Census {
    /// Keeps `top` of the busiest.
    pub fn merge(&mut self, other: Self, top: usize) {
        self.waiting += other.waiting;
        self.running += other.running;
        self.keys += other.keys;
        self.oldest = self.oldest.take().into_iter().chain(other.oldest).min();
        self.busiest.extend(other.busiest);
        self.busiest.sort_unstable();
        self.busiest.truncate(top);
    }

    fn count(&mut self, Slot { id, outlook, .. }: &Slot, top: usize) {
        self.waiting += outlook.waiting;
        self.running += u64::from(outlook.running);
        self.keys += u64::from(outlook.has_runs());
        if outlook.waiting_since < self.oldest.as_ref().map_or(Time::NEVER, |oldest| oldest.0) {
            self.oldest = Some((outlook.waiting_since, id.key.clone()));
        }
        let runs = Reverse(outlook.waiting + u64::from(outlook.running));
        let place = self.busiest.partition_point(|busier| busier.0 <= runs);
        if place < top {
            self.busiest.truncate(top - 1);
            self.busiest.insert(place, (runs, id.key.clone()));
        }
    }
}

/// The first few of a function's keys that have unfinished runs, from some key on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    /// In all of the function's keys, within the range or not.
    pub waiting: u64,
    /// Each with the number of its unfinished runs.
    pub keys: BTreeMap<Key, u64>,
    /// The first key past the range.
    pub following: Option<Key>,
}

impl KeyRange {
    pub fn merge(&mut self, other: Self) {
        self.waiting += other.waiting;
        self.keys.extend(other.keys);
        if let Some(end) = self.following.take().into_iter().chain(other.following).min() {
            self.end_at(end);
        }
    }

    /// Keeps as many keys as it takes to hold `runs` runs, if they fit the bytes, and at least one.
    pub fn shorten(&mut self, runs: u64, room_bytes: usize) {
        const BYTES_BESIDE_KEY: usize = 16;
        let (mut runs_before, mut bytes) = (0, 0);
        let surplus = self.keys.iter().find(|&(key, &own_runs)| {
            bytes += key.as_str().len() + BYTES_BESIDE_KEY;
            let is_surplus = runs_before > 0 && (runs_before >= runs || bytes > room_bytes);
            runs_before += own_runs;
            is_surplus
        });
        if let Some((key, _)) = surplus {
            self.end_at(key.clone());
        }
    }

    fn end_at(&mut self, key: Key) {
        self.keys.split_off(&key);
        self.following = Some(key);
    }
}

impl ShardState {
    /// The function's keys with unfinished runs, from `first` on.
    pub fn keys(&self, function: &FunctionName, first: &Key, from: SlotId) -> Slice<KeyRange> {
        let Slice { found: slots, next } = self.slice(Some(function), from, Time::NEVER);
        let mut found = KeyRange::default();
        for Slot { id, outlook, .. } in slots.filter(|slot| slot.outlook.has_runs()) {
            found.waiting += outlook.waiting;
            if id.key >= *first {
                found.keys.insert(id.key.clone(), outlook.waiting + u64::from(outlook.running));
            }
        }
        Slice { found, next }
    }

    /// Counts the lines of one function, or of all.
    pub fn census(
        &self,
        only: Option<&FunctionName>,
        top: usize,
        from: SlotId,
        now: Time,
    ) -> Slice<BTreeMap<FunctionName, Census>> {
        let Slice { found: slots, next } = self.slice(only, from, now);
        let mut found = BTreeMap::<&FunctionName, Census>::new();
        slots.for_each(|slot| found.entry(&slot.id.function).or_default().count(slot, top));
        Slice { found: found.into_iter().map(|(name, it)| (name.clone(), it)).collect(), next }
    }

    /// The key and the sequence of an unfinished run. The function's lines must be hibernating.
    pub fn locate(
        &self,
        function: &FunctionName,
        run: RunId,
        from: SlotId,
    ) -> Slice<Option<(Key, u64)>> {
        let Slice { found: mut slots, next } = self.slice(Some(function), from, Time::NEVER);
        let replays = Vec::from_iter(self.pins.replays_of(run.event_seq()));
        let found = slots.find_map(|slot| {
            let line = slot.line.as_ref()?;
            let first = line.find(run.event_seq());
            let first =
                first.filter(|it| it.run.enqueued.as_millis() == run.enqueued().as_millis());
            let ticket = first.or_else(|| replays.iter().find_map(|&seq| line.find(seq)))?;
            Some((slot.id.key.clone(), ticket.run.seq))
        });
        Slice { found, next }
    }

    pub fn waiting_in(&self, id: &LineId) -> u64 {
        self.slots.find(id).map_or(0, |slot| self.slots[slot].outlook.waiting)
    }

    fn slice(
        &self,
        only: Option<&FunctionName>,
        from: SlotId,
        now: Time,
    ) -> Slice<impl Iterator<Item = &Slot>> {
        let lines = if from == 0 { FIRST_SLICE_LINES } else { SLICE_LINES };
        let end = from.saturating_add(lines).min(self.slots.end());
        let slots = (from..end).filter_map(|number| self.slots.get(number)).filter(move |slot| {
            let is_held = || {
                slot.line
                    .as_ref()
                    .is_some_and(|line| line.has_own_hold(&self.rules(&slot.id.function), now))
            };
            (slot.outlook.has_runs() || is_held())
                && only.is_none_or(|name| *name == slot.id.function)
        });
        Slice { found: slots, next: (end < self.slots.end()).then_some(end) }
    }
}
