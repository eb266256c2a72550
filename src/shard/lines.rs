//! A shard's lines, by name and by index, and when each is due.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;

use crate::model::{FunctionName, LineId, Time};
use crate::throttle::{Line, Outlook};

/// A line keeps its index for as long as the shard remembers it.
pub type LineIndex = u32;

#[derive(Debug)]
pub struct LineEntry {
    pub id: LineId,
    /// Absent while the line is awake.
    line: Option<Box<Line>>,
    pub outlook: Outlook,
    /// Whether it stands in one of the two queues of ready lines.
    is_ready: bool,
    timer: Time,
}

impl LineEntry {
    pub fn line(&self) -> Option<&Line> {
        self.line.as_deref()
    }

    pub fn line_mut(&mut self) -> Option<&mut Line> {
        self.line.as_deref_mut()
    }

    /// # Panics
    /// If the line is awake. The driver must take it back from its actor first.
    pub fn hibernating(&self) -> &Line {
        self.line().expect("the line should be hibernating")
    }
}

#[derive(Debug, Default)]
pub struct Lines {
    entries: Vec<Option<LineEntry>>,
    free: Vec<LineIndex>,
    /// By the hash of the line's name. A map would hold each name a second time.
    by_name: HashTable<LineIndex>,
    hasher: RandomState,
    awake: usize,
    timers: BTreeSet<(Time, LineIndex)>,
    /// Ready lines that lose rate or a grant by waiting.
    urgent: VecDeque<LineIndex>,
    other: VecDeque<LineIndex>,
}

impl Lines {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    /// One past the highest index.
    pub fn end(&self) -> LineIndex {
        self.entries.len() as LineIndex
    }

    pub fn get(&self, index: LineIndex) -> Option<&LineEntry> {
        self.entries.get(index as usize)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LineIndex, &LineEntry)> {
        (0..).zip(&self.entries).filter_map(|(index, entry)| Some((index, entry.as_ref()?)))
    }

    pub fn of_function(&mut self, function: &FunctionName) -> impl Iterator<Item = &mut Line> {
        self.assert_all_hibernate();
        let entries = self.entries.iter_mut().flatten();
        entries.filter(|entry| entry.id.function == *function).filter_map(LineEntry::line_mut)
    }

    pub fn find(&self, id: &LineId) -> Option<LineIndex> {
        self.by_name.find(self.hasher.hash_one(id), |&index| self[index].id == *id).copied()
    }

    pub fn add(&mut self, id: LineId) -> LineIndex {
        let index = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.end() - 1
        });
        let (line, outlook) = (Some(Box::default()), Outlook::EMPTY);
        self.entries[index as usize] =
            Some(LineEntry { id, line, outlook, is_ready: false, timer: Time::NEVER });
        let hash_of = |&index: &LineIndex| {
            self.entries[index as usize].as_ref().map_or(0, |entry| self.hasher.hash_one(&entry.id))
        };
        self.by_name.insert_unique(hash_of(&index), index, hash_of);
        index
    }

    /// Removes an empty line, and returns its name.
    pub fn forget(&mut self, index: LineIndex) -> LineId {
        self.set_timer(index, Time::NEVER);
        let entry = self.entries[index as usize].take().expect("a line is forgotten once");
        debug_assert!(entry.line.is_some() && entry.outlook.is_empty());
        if let Ok(found) =
            self.by_name.find_entry(self.hasher.hash_one(&entry.id), |&it| it == index)
        {
            found.remove();
        }
        self.free.push(index);
        entry.id
    }

    /// Takes a line out for its actor. Returns `None` if it is awake already.
    pub fn wake(&mut self, index: LineIndex) -> Option<Box<Line>> {
        self[index].line.take().inspect(|_| self.awake += 1)
    }

    pub fn hibernate(&mut self, index: LineIndex, line: Box<Line>) {
        assert!(self[index].line.replace(line).is_none(), "only a line that is awake comes back");
        self.awake -= 1;
    }

    /// What concerns all lines would silently miss those that their actors hold.
    #[track_caller]
    pub fn assert_all_hibernate(&self) {
        assert_eq!(self.awake, 0, "every line should be hibernating");
    }

    pub fn set_timer(&mut self, index: LineIndex, at: Time) {
        let old = std::mem::replace(&mut self[index].timer, at);
        if old == at {
            return;
        }
        if old != Time::NEVER {
            self.timers.remove(&(old, index));
        }
        if at != Time::NEVER {
            self.timers.insert((at, index));
        }
    }

    pub fn pop_timer(&mut self, now: Time) -> Option<LineIndex> {
        let &(_, index) = self.timers.first().filter(|&&(at, _)| at <= now)?;
        self.set_timer(index, Time::NEVER);
        Some(index)
    }

    pub fn next_timer(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(at, _)| at)
    }

    pub fn make_ready(&mut self, index: LineIndex, is_urgent: bool) {
        if !std::mem::replace(&mut self[index].is_ready, true) {
            self.ready_queue(is_urgent).push_back(index);
        }
    }

    pub fn pop_ready(&mut self, is_urgent: bool) -> Option<LineIndex> {
        loop {
            let index = self.ready_queue(is_urgent).pop_front()?;
            // The line may have been forgotten since it queued.
            let entry = self.entries[index as usize].as_mut();
            if entry.is_some_and(|entry| std::mem::take(&mut entry.is_ready)) {
                return Some(index);
            }
        }
    }

    pub fn has_ready(&self) -> bool {
        !self.urgent.is_empty() || !self.other.is_empty()
    }

    fn ready_queue(&mut self, is_urgent: bool) -> &mut VecDeque<LineIndex> {
        if is_urgent { &mut self.urgent } else { &mut self.other }
    }
}

impl Index<LineIndex> for Lines {
    type Output = LineEntry;

    fn index(&self, index: LineIndex) -> &LineEntry {
        self.get(index).expect("an index is used only while its line is remembered")
    }
}

impl IndexMut<LineIndex> for Lines {
    fn index_mut(&mut self, index: LineIndex) -> &mut LineEntry {
        let entry = self.entries[index as usize].as_mut();
        entry.expect("an index is used only while its line is remembered")
    }
}
