//! The values in the key-value bucket.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::cluster::{Epoch, Incarnation, Roster};
use crate::config::Config;
use crate::model::{FunctionName, Time};
use crate::throttle::{Meter, Units};

pub trait Document: Serialize + DeserializeOwned + Send {
    const KEY: &str;
}

/// When the namespace left format 2, or zero if it never had that format. An event that was stored
/// before then may be a replay in that format's form.
#[derive(Serialize, Deserialize)]
pub struct Upgrade {
    pub at: Time,
}

impl Document for Upgrade {
    const KEY: &str = "upgrade";
}

impl Document for Roster {
    const KEY: &str = "roster";
}

/// How far the router has come.
///
/// An event's number is its sequence in the events stream plus `offset`. Numbers order runs and are
/// part of their ids, so they go on rising when that stream is replaced and its sequences do not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub epoch: Epoch,
    /// All runs of the events up to this number are in the shards' intakes.
    pub routed: u64,
    /// Those events were all stored by this time.
    pub at: Time,
    /// The configuration in force for the events after them.
    pub config_seq: u64,
    #[serde(default)]
    pub offset: u64,
    /// Sequences that the intake and the journal have reached. One that ends sooner has lost data.
    #[serde(default)]
    pub intake_seq: u64,
    #[serde(default)]
    pub journal_seq: u64,
}

impl Checkpoint {
    pub fn number_of(&self, sequence: u64) -> u64 {
        sequence + self.offset
    }

    /// 0 for an event of a stream that was replaced.
    pub fn sequence_of(&self, number: u64) -> u64 {
        number.saturating_sub(self.offset)
    }
}

impl Document for Checkpoint {
    const KEY: &str = "router";
}

/// The live configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredConfig {
    pub revision: u64,
    pub toml: String,
    /// A hash of the last file that a starting node applied.
    pub started_with: Option<u64>,
    /// Stored with the text, so that every shard bends a throttle at the same moment.
    pub meters: BTreeMap<FunctionName, Meter>,
    /// Where a new meter starts: above all that a key can owe to a throttle that was removed.
    retired: Units,
    /// Hashes of the files that starting nodes applied before `started_with`, the oldest first.
    #[serde(default)]
    pub earlier_files: Vec<u64>,
    /// The process that applied `started_with`, which may not have joined the roster yet.
    #[serde(default)]
    pub started_by: Option<Incarnation>,
    /// The configurations under which events were stored that may not be routed yet, in order.
    #[serde(default)]
    pub earlier: Vec<EarlierConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EarlierConfig {
    /// Its sequence in the bucket's stream.
    pub seq: u64,
    pub revision: u64,
    /// The number of the last event that was stored while it was live.
    pub through: u64,
}

impl Document for StoredConfig {
    const KEY: &str = "config";
}

impl StoredConfig {
    /// The next revision, in which `config`, read from `toml`, governs from `now`.
    pub fn followed_by(&self, toml: &str, config: &Config, now: Time) -> Self {
        let rate_of = |name| config.functions.get(name)?.policy.rate;
        let removed = self.meters.iter().filter(|(name, _)| rate_of(*name).is_none());
        let owed = removed.map(|(_, m)| m.reading(now).plus(Units::whole(m.rate().burst)));
        let retired = owed.fold(self.retired, Units::max);
        let meters = config.functions.keys().filter_map(|name| {
            let rate = rate_of(name)?;
            let retuned = self.meters.get(name).map(|meter| meter.retuned(rate, now));
            Some((name.clone(), retuned.unwrap_or(Meter::new(rate, now, retired))))
        });
        let (revision, toml, meters) = (self.revision + 1, toml.into(), meters.collect());
        Self { revision, toml, meters, retired, ..self.clone() }
    }
}
