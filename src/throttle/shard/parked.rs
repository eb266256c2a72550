//! The lines of one function that wait at its gate: by priority, and then in the order they came.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::num::NonZeroU64;

use super::SlotId;
use crate::throttle::Outlook;

/// Leaves room for lines on both sides.
const FIRST_TURN: NonZeroU64 = NonZeroU64::new(1 << 63).unwrap();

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
        // At the back a pass would lapse, and so would the next line's, for ever.
        let beside = match outlook.has_pass {
            true => lines.first_key_value().map(|(turn, _)| turn.get() - 1),
            false => lines.last_key_value().map(|(turn, _)| turn.get() + 1),
        };
        let turn = kept.or(beside.and_then(NonZeroU64::new)).unwrap_or(FIRST_TURN);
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
