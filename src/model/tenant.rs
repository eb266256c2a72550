//! Who shares something scarce, and on what terms.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Key, round_weight};

/// Whoever gets one fair share: a key, or without a key, a set of partitions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tenant(pub u64);

impl Tenant {
    pub fn of(key: &Key, partitions: PartitionSet) -> Self {
        // Partitions are hashed with the seed 0, so a key is not the partition of the same text.
        let of_key = || xxh3_64_with_seed(key.as_str().as_bytes(), 1);
        Self(if key.is_empty() { partitions.0 } else { of_key() })
    }
}

/// A hash of the partitions that a claim names, in any order. It is stored. The default is the set
/// with no partition.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct PartitionSet(u64);

impl PartitionSet {
    pub const NONE: Self = Self(0);

    /// Takes the name of each limit, and its partition.
    pub fn of<'a>(buckets: impl Iterator<Item = (&'a str, &'a Key)>) -> Self {
        let hash = |(limit, partition): (&str, &Key)| {
            xxh3_64_with_seed(partition.as_str().as_bytes(), xxh3_64_with_seed(limit.as_bytes(), 0))
        };
        Self(buckets.filter(|(_, it)| !it.is_empty()).map(hash).fold(0, u64::wrapping_add))
    }

    pub fn is_none(&self) -> bool {
        *self == Self::NONE
    }
}

/// How much a tenant gets beside the others, in thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Share(u32);

impl Share {
    pub const ONE: Self = Self(1000);
    pub const RANGE: &str = "from 0.001 to 1000000";

    pub fn new(share: f64) -> Option<Self> {
        (0.001..=1e6).contains(&share).then(|| Self((share * 1000.0).round() as u32))
    }

    pub fn from_thousandths(thousandths: u64) -> Self {
        Self(thousandths.clamp(1, u32::MAX.into()) as u32)
    }

    pub fn thousandths(self) -> u64 {
        self.0.into()
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / 1000.0
    }
}

impl Default for Share {
    fn default() -> Self {
        Self::ONE
    }
}

/// The part of a limit's capacity that must still be free after a claim, in thousandths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Leave(u16);

impl Leave {
    pub const NONE: Self = Self(0);
    pub const MOST: Self = Self(999);
    pub const RANGE: &str = "a fraction from 0 to 0.999";

    pub fn new(fraction: f64) -> Option<Self> {
        let thousandths = round_weight(fraction * 1000.0)?.try_into().ok()?;
        Some(Self(thousandths)).filter(|&leave| leave <= Self::MOST)
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / 1000.0
    }

    /// The units to leave, rounded up.
    pub fn of(self, capacity: u64) -> u64 {
        (u128::from(capacity) * u128::from(self.0)).div_ceil(1000) as u64
    }

    /// The heaviest claim that can leave this much.
    pub fn heaviest(self, capacity: u64) -> u64 {
        capacity - self.of(capacity)
    }
}

impl fmt::Display for Leave {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_f64().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_of_partitions_has_no_order_and_ignores_shared_buckets() {
        let (ann, bob, shared) = (Key::from("ann"), Key::from("bob"), Key::empty());
        let set = |buckets: &[(&str, &Key)]| PartitionSet::of(buckets.iter().copied());
        assert_eq!(
            set(&[("a", &ann), ("b", &bob)]),
            set(&[("b", &bob), ("c", &shared), ("a", &ann)])
        );
        assert_ne!(set(&[("a", &ann), ("b", &bob)]), set(&[("a", &bob), ("b", &ann)]));
        assert!(set(&[("a", &shared)]).is_none());
    }

    #[test]
    fn what_is_left_rounds_up_but_not_for_the_error_of_floating_point() {
        let left = |fraction, capacity| Leave::new(fraction).map(|it| it.of(capacity));
        assert_eq!([left(0.2, 100), left(0.07, 100), left(0.2, 1)], [Some(20), Some(7), Some(1)]);
        assert_eq!([1.0, -0.1, f64::NAN].map(|it| left(it, 100)), [None; 3]);
    }
}
