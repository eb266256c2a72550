//! The jobs that one node at a time may do.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::model::{LineId, PoolName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u16);

impl ShardId {
    /// Part of the stored format: a line's state is in the journal of this shard and no other.
    pub fn of(line: &LineId, shards: u16) -> Self {
        let seed = xxh3_64(line.function.as_str().as_bytes());
        Self((xxh3_64_with_seed(line.key.as_str().as_bytes(), seed) % u64::from(shards)) as u16)
    }

    /// Part of the stored format, like [`Self::of`].
    pub fn of_pool(pool: &PoolName, shards: u16) -> Self {
        Self((xxh3_64(pool.as_str().as_bytes()) % u64::from(shards)) as u16)
    }

    pub fn all(shards: u16) -> impl Iterator<Item = Self> + Clone {
        (0..shards).map(Self)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    Router,
    Shard(ShardId),
    /// Decides the named limits of the pools that hash to that shard. The roster does not list this
    /// role: it goes with the shard's assignment.
    Pool(ShardId),
}

/// Rises whenever a role changes hands. A holder that meets a higher one has been replaced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Router => f.write_str("router"),
            Self::Shard(shard) => write!(f, "shard-{shard}"),
            Self::Pool(shard) => write!(f, "pool-{shard}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shard(function: &str, key: &str) -> usize {
        ShardId::of(&LineId { function: function.parse().unwrap(), key: key.into() }, 16).index()
    }

    #[test]
    fn similar_keys_spread_evenly_and_apart_from_those_of_another_function() {
        let (mut counts, mut together) = ([0; 16], 0);
        for key in (0..16_000).map(|number| format!("user-{number}")) {
            counts[shard("f", &key)] += 1;
            together += usize::from(shard("f", &key) == shard("g", &key));
        }
        assert!(counts.iter().chain([&together]).all(|n| (880..1120).contains(n)), "{counts:?}");
    }

    #[test]
    fn a_line_stays_on_the_shard_that_stores_it() {
        assert_eq!(
            ["", "a", "b", "42", "é"].map(|key| shard("summarize", key)),
            [10, 11, 8, 11, 2]
        );
    }
}
