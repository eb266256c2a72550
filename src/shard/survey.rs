//! Queries about all of a shard's lines.
//!
//! They are answered a slice at a time, and rounds go on between slices. So a million keys need no
//! index that admission would have to keep, and no answer holds up a paced key.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::lines::LineEntry;
use super::{LineIndex, Shard};
use crate::model::{BlockerCode, EventPosition, FunctionName, Key, LineId, RunId, Selector, Time};
use crate::throttle::{Line, Place, Run, RunStatus, Selection};

/// Looking at this many lines takes less than the millisecond by which a timer is late anyway.
const SLICE_LINES: LineIndex = 4096;
/// All shards are asked for their first slices at once, so these are an eighth as long.
const FIRST_SLICE_LINES: LineIndex = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Slice<T> {
    pub found: T,
    /// Where the next slice begins, if there is one.
    pub next: Option<LineIndex>,
}

/// Where a run is.
#[derive(Debug, PartialEq, Eq)]
pub struct Located {
    pub key: Key,
    pub event: EventPosition,
}

/// What some of a function's lines hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub waiting: u64,
    pub running: u64,
    /// Of the waiting runs: those that a backoff holds up.
    pub backing_off: u64,
    /// The others, by the first thing that holds up their line. `None` is only the wait for a turn.
    pub blocked: BTreeMap<Option<BlockerCode>, u64>,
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
        self.backing_off += other.backing_off;
        other
            .blocked
            .into_iter()
            .for_each(|(by, runs)| *self.blocked.entry(by).or_default() += runs);
        self.oldest = self.oldest.take().into_iter().chain(other.oldest).min();
        self.busiest.extend(other.busiest);
        self.busiest.sort_unstable();
        self.busiest.truncate(top);
    }

    fn count(&mut self, LineEntry { id, outlook, .. }: &LineEntry, top: usize) {
        self.waiting += outlook.waiting;
        self.running += u64::from(outlook.running);
        self.backing_off += u64::from(outlook.backing_off);
        *self.blocked.entry(outlook.blocker).or_default() +=
            outlook.waiting - u64::from(outlook.backing_off);
        self.keys += u64::from(outlook.unfinished() > 0);
        if outlook.waiting_since < self.oldest.as_ref().map_or(Time::NEVER, |oldest| oldest.0) {
            self.oldest = Some((outlook.waiting_since, id.key.clone()));
        }
        let runs = Reverse(outlook.unfinished());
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

impl Shard {
    /// The function's keys with unfinished runs, from `first` on. To count `only` some runs, its
    /// lines must be hibernating.
    pub fn keys(
        &self,
        function: &FunctionName,
        only: Option<Selector>,
        first: &Key,
        from: LineIndex,
    ) -> Slice<KeyRange> {
        let Slice { found: lines, next } = self.slice(Some(function), from, Time::NEVER);
        let mut found = KeyRange::default();
        for entry @ LineEntry { id, outlook, .. } in lines {
            let (waiting, unfinished) = match only {
                Some(selector) => entry.hibernating().count_among(selector),
                None => (outlook.waiting, outlook.unfinished()),
            };
            found.waiting += waiting;
            if unfinished > 0 && id.key >= *first {
                found.keys.insert(id.key.clone(), unfinished);
            }
        }
        Slice { found, next }
    }

    /// How far some of a function's runs have come. Its lines must be hibernating.
    pub fn selection(
        &self,
        function: &FunctionName,
        selector: Selector,
        from: LineIndex,
        now: Time,
    ) -> Slice<Selection> {
        let Slice { found: lines, next } = self.slice(Some(function), from, Time::NEVER);
        let mut found = Selection::default();
        lines.for_each(|it| {
            found.merge(it.hibernating().selection(selector, &self.rules_of(&it.id), now))
        });
        Slice { found, next }
    }

    pub fn functions_with_history(&self) -> BTreeSet<FunctionName> {
        self.functions.keys().filter(|name| self.has_history(name)).cloned().collect()
    }

    /// The unfinished runs that a selector picks, in all functions with `history`. Their lines must
    /// be hibernating. A run without a status is cancelled, and awaits its dead letter.
    pub fn runs_among(
        &self,
        selector: Selector,
        from: LineIndex,
        now: Time,
    ) -> Slice<impl Iterator<Item = (&LineId, Run, Option<RunStatus>)>> {
        let (indexes, next) = self.indexes_from(from);
        let lines =
            indexes.filter_map(|index| self.lines.get(index)).filter(|it| !it.outlook.is_empty());
        let found = lines.filter(|it| self.has_history(&it.id.function)).flat_map(move |entry| {
            let (id, line) = (&entry.id, entry.hibernating());
            let out_of_line = line.started_among(selector).filter(|run| !run.is_in_line());
            let runs = out_of_line.chain(line.in_line_among(selector, Place::FRONT));
            let runs = runs.chain(line.cancelled_among(selector));
            runs.map(move |run| (id, run, line.explain(run.event(), &self.rules_of(id), now)))
        });
        Slice { found, next }
    }

    /// Counts the lines of one function, or of all.
    pub fn census(
        &self,
        only: Option<&FunctionName>,
        top: usize,
        from: LineIndex,
        now: Time,
    ) -> Slice<BTreeMap<FunctionName, Census>> {
        let Slice { found: lines, next } = self.slice(only, from, now);
        let mut found = BTreeMap::<&FunctionName, Census>::new();
        lines.for_each(|entry| found.entry(&entry.id.function).or_default().count(entry, top));
        Slice { found: found.into_iter().map(|(name, it)| (name.clone(), it)).collect(), next }
    }

    /// Looks for an unfinished run by its id. The function's lines must be hibernating.
    pub fn locate(
        &self,
        function: &FunctionName,
        id: RunId,
        from: LineIndex,
    ) -> Slice<Option<Located>> {
        let (indexes, next) = self.indexes_from(from);
        let lines = indexes.filter_map(|index| self.lines.get(index));
        let mut lines = lines.filter(|it| !it.outlook.is_empty() && it.id.function == *function);
        let event = id.is_of(function).then(|| id.event());
        let replays = Vec::from_iter(self.pins.replays_of(id.event()));
        let found = lines.find_map(|entry| {
            let line = entry.hibernating();
            let find = |event| line.find(event).or_else(|| line.find_cancelled(event));
            let own = event.and_then(find);
            let own = own.filter(|run| run.info.enqueued.as_millis() == id.enqueued().as_millis());
            let run = own.or_else(|| replays.iter().find_map(|&event| find(event)))?;
            Some(Located { key: entry.id.key.clone(), event: run.event() })
        });
        Slice { found, next }
    }

    pub fn waiting_in(&self, id: &LineId) -> u64 {
        self.lines.find(id).map_or(0, |index| self.lines[index].outlook.waiting)
    }

    fn slice(
        &self,
        only: Option<&FunctionName>,
        from: LineIndex,
        now: Time,
    ) -> Slice<impl Iterator<Item = &LineEntry>> {
        let (indexes, next) = self.indexes_from(from);
        let found = indexes.filter_map(|index| self.lines.get(index)).filter(move |entry| {
            let is_held = |line: &Line| line.has_own_hold(&self.rules(&entry.id.function), now);
            (entry.outlook.unfinished() > 0 || entry.line().is_some_and(is_held))
                && only.is_none_or(|name| *name == entry.id.function)
        });
        Slice { found, next }
    }

    /// Those of one slice, and where the next one begins.
    fn indexes_from(&self, from: LineIndex) -> (Range<LineIndex>, Option<LineIndex>) {
        let count = if from == 0 { FIRST_SLICE_LINES } else { SLICE_LINES };
        let end = from.saturating_add(count).min(self.lines.end());
        (from..end, (end < self.lines.end()).then_some(end))
    }
}
