//! What the lines of one function want of its gate. Those that wait there go by priority, and then
//! in the order in which they came.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::num::NonZeroU64;

use super::SlotId;
use crate::throttle::Outlook;

/// So many places are wanted at a priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Want {
    pub priority: i64,
    pub places: u64,
}

#[derive(Debug, Default)]
pub struct Parked {
    levels: BTreeMap<Reverse<i64>, Level>,
}

#[derive(Debug, Default)]
struct Level {
    lines: BTreeMap<NonZeroU64, SlotId>,
    wanted: u64,
}

impl Parked {
    pub fn is_empty(&self) -> bool {
        self.levels.is_empty()
    }

    /// The highest priority first.
    pub fn wants(&self) -> impl Iterator<Item = Want> {
        self.levels.iter().map(|(&Reverse(priority), it)| Want { priority, places: it.wanted })
    }

    /// Returns the line's turn among those of its priority, which is `kept` if that is given.
    pub fn add(&mut self, slot: SlotId, outlook: &Outlook, kept: Option<NonZeroU64>) -> NonZeroU64 {
        let Level { lines, wanted } = self.levels.entry(Reverse(outlook.priority)).or_default();
        let last = lines.last_key_value().map(|(turn, _)| turn.saturating_add(1));
        let turn = kept.or(last).unwrap_or(NonZeroU64::MIN);
        lines.insert(turn, slot);
        *wanted += u64::from(outlook.wanted);
        turn
    }

    /// `outlook` is the one that the line was added with.
    pub fn remove(&mut self, turn: NonZeroU64, outlook: &Outlook) {
        let priority = Reverse(outlook.priority);
        let level = self.levels.get_mut(&priority).expect("a parked line has its level");
        level.lines.remove(&turn);
        level.wanted -= u64::from(outlook.wanted);
        if level.lines.is_empty() {
            self.levels.remove(&priority);
        }
    }

    /// The lines that should try for so many places. A lower priority gets only those that all
    /// higher ones cannot use.
    pub fn first_for(&self, mut places: u64) -> Vec<SlotId> {
        let mut chosen = Vec::new();
        for level in self.levels.values() {
            if places == 0 {
                break;
            }
            chosen.extend(level.lines.values().take(places as usize));
            places = places.saturating_sub(level.wanted);
        }
        chosen
    }
}

/// What the lines of one priority will need of the gate when their named limits answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Asked {
    pub places: u64,
    /// Those, and the places for the runs behind them.
    pub wanted: u64,
}

/// The places that one function's lines have asked their named limits for, by priority.
#[derive(Debug, Default)]
pub struct Asking(BTreeMap<Reverse<i64>, Asked>);

impl Asking {
    pub fn replace(&mut self, old: &Outlook, new: &Outlook) {
        if new.asked > 0 {
            let asked = self.0.entry(Reverse(new.priority)).or_default();
            asked.places += u64::from(new.asked);
            asked.wanted += u64::from(new.wanted);
        }
        if let Some(asked) = self.0.get_mut(&Reverse(old.priority)).filter(|_| old.asked > 0) {
            asked.places -= u64::from(old.asked);
            asked.wanted -= u64::from(old.wanted);
            if asked.places == 0 {
                self.0.remove(&Reverse(old.priority));
            }
        }
    }

    /// The highest priority first.
    pub fn iter(&self) -> impl Iterator<Item = (i64, Asked)> {
        self.0.iter().map(|(&Reverse(priority), &asked)| (priority, asked))
    }
}
