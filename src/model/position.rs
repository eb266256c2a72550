//! Where an event stands among all events.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// Room for 17 trillion messages, which leaves 20 bits for the index.
const SEQUENCE_BITS: u32 = 44;

/// The sequence of a message in the events stream, and an index within that message. Runs are
/// ordered by both, in that order. If the events stream has been replaced, the sequence includes
/// the checkpoint's offset, so that it goes on rising.
///
/// The index is 0 for all runs of a single event. In a bulk message it counts the runs, from 1.
///
/// Both share 64 bits, because every waiting run holds a position. The index has the high bits, so
/// a single event's position is stored, and appears in subjects, as the plain sequence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EventPosition(u64);

impl EventPosition {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(u64::MAX);

    /// `None` if either number is too large for its bits.
    pub fn checked(sequence: u64, index: u32) -> Option<Self> {
        let position = Self(u64::from(index) << SEQUENCE_BITS | sequence);
        ((position.sequence(), position.index()) == (sequence, index)).then_some(position)
    }

    /// The single event with that sequence.
    pub fn of(sequence: u64) -> Self {
        Self::checked(sequence, 0).unwrap_or(Self::LAST)
    }

    pub fn sequence(self) -> u64 {
        self.0 & ((1 << SEQUENCE_BITS) - 1)
    }

    pub fn index(self) -> u32 {
        (self.0 >> SEQUENCE_BITS) as u32
    }

    /// The least position after this one, whether or not an event has it.
    pub fn next(self) -> Self {
        Self::from_sortable(self.sortable().saturating_add(1))
    }

    pub fn to_bits(self) -> u64 {
        self.0
    }

    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// A number that rises with the position.
    pub(super) fn sortable(self) -> u64 {
        self.0.rotate_right(SEQUENCE_BITS)
    }

    pub(super) fn from_sortable(number: u64) -> Self {
        Self(number.rotate_left(SEQUENCE_BITS))
    }
}

impl Ord for EventPosition {
    fn cmp(&self, other: &Self) -> Ordering {
        self.sortable().cmp(&other.sortable())
    }
}

impl PartialOrd for EventPosition {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_events_of_one_message_come_before_the_next_message() {
        let pairs = [(7, 0), (7, 1), (7, (1 << 20) - 1), (8, 0)];
        let positions =
            pairs.map(|(sequence, index)| EventPosition::checked(sequence, index).unwrap());
        assert!(positions.is_sorted_by(|a, b| a < b));
        assert_eq!([positions[0].next(), positions[2].next()], [positions[1], positions[3]]);
        assert_eq!(positions[0].to_bits(), 7);
    }
}
