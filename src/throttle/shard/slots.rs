//! A shard's lines, by name and by number, and when each is due.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU64;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;

use crate::model::{FunctionName, LineId, Time};
use crate::throttle::{Line, Outlook};

/// A line keeps its number for as long as the shard remembers it.
pub type SlotId = u32;

#[derive(Debug)]
pub struct Slot {
    pub id: LineId,
    /// Absent while the key's actor holds it.
    pub line: Option<Box<Line>>,
    pub outlook: Outlook,
    /// Its turn among the lines of its priority that wait at its function's gate.
    pub parked: Option<NonZeroU64>,
    ready: bool,
    timer: Time,
}

#[derive(Debug, Default)]
pub struct Slots {
    slots: Vec<Option<Slot>>,
    free: Vec<SlotId>,
    /// By the hash of the line's name, which a map would hold a second time.
    numbers: HashTable<SlotId>,
    hasher: RandomState,
    /// One copy of each function's name, for all of its lines.
    functions: BTreeSet<FunctionName>,
    timers: BTreeSet<(Time, SlotId)>,
    /// Ready lines that lose rate by waiting, apart from those that only lose time.
    paced: VecDeque<SlotId>,
    unpaced: VecDeque<SlotId>,
}

impl Slots {
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    /// One past the highest number.
    pub fn end(&self) -> SlotId {
        self.slots.len() as SlotId
    }

    pub fn get(&self, slot: SlotId) -> Option<&Slot> {
        self.slots.get(slot as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, slot: SlotId) -> Option<&mut Slot> {
        self.slots.get_mut(slot as usize)?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (SlotId, &Slot)> {
        (0..).zip(&self.slots).filter_map(|(number, slot)| Some((number, slot.as_ref()?)))
    }

    /// Those that hibernate.
    pub fn lines_of(&mut self, function: &FunctionName) -> impl Iterator<Item = &mut Line> {
        let slots = self.slots.iter_mut().flatten().filter(|slot| slot.id.function == *function);
        slots.filter_map(|slot| slot.line.as_deref_mut())
    }

    pub fn find(&self, id: &LineId) -> Option<SlotId> {
        self.numbers.find(self.hasher.hash_one(id), |&number| self[number].id == *id).copied()
    }

    pub fn find_or_add(&mut self, id: &LineId) -> SlotId {
        self.find(id).unwrap_or_else(|| {
            let number = self.free.pop().unwrap_or_else(|| {
                self.slots.push(None);
                self.end() - 1
            });
            self.functions.insert(id.function.clone());
            let function = self.functions.get(&id.function).unwrap_or(&id.function).clone();
            self.slots[number as usize] = Some(Slot {
                id: LineId { function, key: id.key.clone() },
                line: Some(Box::default()),
                outlook: Outlook::EMPTY,
                parked: None,
                ready: false,
                timer: Time::NEVER,
            });
            let hash_of = |&number: &SlotId| {
                let slot = self.slots[number as usize].as_ref();
                slot.map_or(0, |slot| self.hasher.hash_one(&slot.id))
            };
            self.numbers.insert_unique(hash_of(&number), number, hash_of);
            number
        })
    }

    pub fn forget(&mut self, number: SlotId) {
        self.set_timer(number, Time::NEVER);
        if let Some(slot) = self.slots[number as usize].take() {
            let hash = self.hasher.hash_one(&slot.id);
            if let Ok(entry) = self.numbers.find_entry(hash, |&other| other == number) {
                entry.remove();
            }
            self.free.push(number);
        }
    }

    pub fn set_timer(&mut self, number: SlotId, at: Time) {
        let old = std::mem::replace(&mut self[number].timer, at);
        if old == at {
            return;
        }
        if old != Time::NEVER {
            self.timers.remove(&(old, number));
        }
        if at != Time::NEVER {
            self.timers.insert((at, number));
        }
    }

    pub fn pop_timer(&mut self, now: Time) -> Option<SlotId> {
        let &(_, number) = self.timers.first().filter(|&&(at, _)| at <= now)?;
        self.set_timer(number, Time::NEVER);
        Some(number)
    }

    pub fn next_timer(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(at, _)| at)
    }

    pub fn make_ready(&mut self, number: SlotId, paced: bool) {
        if !std::mem::replace(&mut self[number].ready, true) {
            self.queue(paced).push_back(number);
        }
    }

    pub fn pop_ready(&mut self, paced: bool) -> Option<SlotId> {
        loop {
            let number = self.queue(paced).pop_front()?;
            // The line may have been forgotten since it queued.
            if self.get_mut(number).is_some_and(|slot| std::mem::take(&mut slot.ready)) {
                return Some(number);
            }
        }
    }

    pub fn ready(&self) -> usize {
        self.paced.len() + self.unpaced.len()
    }

    fn queue(&mut self, paced: bool) -> &mut VecDeque<SlotId> {
        if paced { &mut self.paced } else { &mut self.unpaced }
    }
}

impl Index<SlotId> for Slots {
    type Output = Slot;

    fn index(&self, slot: SlotId) -> &Slot {
        self.get(slot).expect("a slot's number is used only while its line is remembered")
    }
}

impl IndexMut<SlotId> for Slots {
    fn index_mut(&mut self, slot: SlotId) -> &mut Slot {
        self.get_mut(slot).expect("a slot's number is used only while its line is remembered")
    }
}
