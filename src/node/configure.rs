//! The live configuration, and replacing it.

use std::collections::BTreeMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::clock::Clock;
use super::documents::{self, Versioned};
use super::{Halt, Persistent, shard};
use crate::config::{Config, ConfigError};
use crate::model::{FunctionName, Policy};
use crate::protocol::StoredConfig;
use crate::throttle::Rules;

#[derive(Debug, Default)]
pub struct LiveConfig {
    /// Its sequence in the bucket's stream.
    pub seq: u64,
    pub stored: StoredConfig,
    pub config: Config,
}

impl LiveConfig {
    pub(super) fn read(Versioned { seq, value }: Versioned<StoredConfig>) -> Result<Self, Halt> {
        let config = Config::parse(&value.toml, "the stored configuration").map_err(|error| {
            Halt::Fatal(format!("{error}\nA newer weir may have stored it: upgrade this node."))
        })?;
        Ok(Self { seq, stored: value, config })
    }

    pub(super) fn rules(&self) -> BTreeMap<FunctionName, Rules> {
        let rules = self.config.functions.iter().map(|(name, function)| {
            (name.clone(), Rules::new(function.policy, self.stored.meters.get(name).copied()))
        });
        let for_the_dead = (FunctionName::none(), Rules::new(Policy::default(), None));
        rules.chain([for_the_dead]).collect()
    }
}

/// A valid configuration that someone wants to be the live one.
#[derive(Clone)]
pub struct Proposal {
    pub toml: String,
    pub config: Arc<Config>,
    /// Functions may be removed although they have waiting runs.
    pub force: bool,
}

impl Proposal {
    /// `file` only labels errors.
    pub fn parse(toml: String, file: &str, force: bool) -> Result<Self, ConfigError> {
        Ok(Self { config: Arc::new(Config::parse(&toml, file)?), toml, force })
    }

    /// Why it may not replace `live`, if there is a reason.
    async fn objection(
        &self,
        live: &LiveConfig,
        nats: &Persistent,
        shards: u16,
    ) -> Result<Option<String>, Halt> {
        let is_removed = |name: &FunctionName| !self.config.functions.contains_key(name);
        if self.force || !live.config.functions.keys().any(is_removed) {
            return Ok(None);
        }
        let unfinished = shard::count_unfinished(nats, shards).await?;
        let stranded = unfinished
            .iter()
            .filter(|&(name, _)| is_removed(name) && live.config.functions.contains_key(name));
        let stranded = Vec::from_iter(stranded.map(|(name, runs)| format!("{name} ({runs})")));
        Ok((!stranded.is_empty()).then(|| {
            format!(
                "this would remove functions that have waiting runs: {}\n\
                 Let them finish, or use --force, which makes them dead as `cancelled`.",
                stranded.join(", ")
            )
        }))
    }
}

/// Applies a node's file, unless it is the last one that any node was started with.
pub async fn at_start(
    nats: &Persistent,
    clock: &Clock,
    shards: u16,
    file: Option<Proposal>,
) -> Result<LiveConfig, Halt> {
    loop {
        let live = LiveConfig::read(documents::load(nats).await?.unwrap_or_default())?;
        let hash = file.as_ref().map(|file| xxh3_64(file.toml.as_bytes()));
        let next = match file.as_ref().filter(|_| hash != live.stored.started_with) {
            Some(file) => {
                if let Some(objection) = file.objection(&live, nats, shards).await? {
                    return Err(Halt::Fatal(objection));
                }
                let mut next = live.stored.followed_by(&file.toml, &file.config, clock.now());
                next.started_with = hash;
                next
            }
            None if live.seq == 0 => StoredConfig::default(),
            None => return Ok(live),
        };
        match documents::replace(nats, live.seq, next).await {
            Err(Halt::Replaced) => {}
            stored => {
                let next = LiveConfig::read(stored?)?;
                for change in next.config.changes_from(&live.config) {
                    tracing::info!(revision = next.stored.revision, "applied {change}");
                }
                return Ok(next);
            }
        }
    }
}
