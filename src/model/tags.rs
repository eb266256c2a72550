//! What finds a function's runs across its keys, and what else an event says about its run.

use serde::{Deserialize, Serialize};

use super::{PartitionSet, Share};

/// A hash that stands for a text of any length, so that a waiting run need not hold the text. It is
/// stored. Two texts share one with a chance of 1 in 10^19.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag(u64);

impl Tag {
    /// That of the empty text.
    pub const NONE: Self = Self(0);

    pub fn of(text: &str) -> Self {
        if text.is_empty() { Self::NONE } else { Self(xxhash_rust::xxh3::xxh3_64(text.as_bytes())) }
    }

    pub fn is_none(self) -> bool {
        self == Self::NONE
    }

    pub fn to_bits(self) -> u64 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tags {
    pub label: Tag,
    /// Only for a function with `history`.
    pub event_id: Tag,
}

/// Picks some of a function's runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selector {
    Label(Tag),
    EventId(Tag),
}

impl Selector {
    pub fn picks(self, tags: Tags) -> bool {
        match self {
            Self::Label(label) => tags.label == label,
            Self::EventId(id) => tags.event_id == id,
        }
    }
}

/// What an event says about its run, besides the rank and the weight. Most runs have the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    pub share: Share,
    /// Only a function without a key has one. Each set has a line of its own.
    pub partitions: PartitionSet,
    pub tags: Tags,
    /// Names the callers of `submit` who may be waiting for the run's outcome.
    pub caller: Tag,
}

impl Extras {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}
