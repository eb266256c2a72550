//! The live configuration, and replacing it.

use std::collections::BTreeMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::clock::Clock;
use super::documents::{self, Versioned};
use super::{Halt, Persistent, audit, journal};
use crate::cluster::ShardId;
use crate::config::{Config, ConfigError};
use crate::model::{FunctionName, Policy, RunId, Time};
use crate::protocol::StoredConfig;
use crate::protocol::records::AuditEntry;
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

    /// Those that may have the run. The replay of an event that reached none keeps its letter's id.
    pub fn functions_of(&self, run: RunId) -> impl Iterator<Item = &FunctionName> {
        let names_none = run.is_of(&FunctionName::none());
        self.config.functions.keys().filter(move |name| names_none || run.is_of(name))
    }

    /// Where the function's named limits are decided, if it has any.
    pub(super) fn pool_seat(&self, function: &FunctionName, shards: u16) -> Option<ShardId> {
        self.config.pool_of(function).map(|pool| ShardId::of_pool(pool, shards))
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

    /// Whether it removes functions without leave to cancel their runs.
    pub(super) fn may_strand(&self, live: &LiveConfig) -> bool {
        !self.force
            && live.config.functions.keys().any(|it| !self.config.functions.contains_key(it))
    }

    /// Why it may not replace `live` while these runs are unfinished, if there is a reason.
    pub(super) fn objection(
        &self,
        live: &LiveConfig,
        unfinished: &BTreeMap<FunctionName, u64>,
    ) -> Option<String> {
        let is_removed = |name: &FunctionName| !self.config.functions.contains_key(name);
        let stranded = unfinished
            .iter()
            .filter(|&(name, _)| is_removed(name) && live.config.functions.contains_key(name));
        let stranded = Vec::from_iter(stranded.map(|(name, runs)| format!("{name} ({runs})")));
        (!stranded.is_empty()).then(|| {
            format!(
                "this would remove functions that have waiting runs: {}\n\
                 Let them finish, or use --force, which makes them dead as `cancelled`.",
                stranded.join(", ")
            )
        })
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
                if file.may_strand(&live)
                    && let unfinished = journal::count_unfinished(nats, shards).await?
                    && let Some(objection) = file.objection(&live, &unfinished)
                {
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
                let (changes, why) =
                    (next.config.changes_from(&live.config), "a node started with it");
                record_changes(nats, clock.now(), next.stored.revision, &changes, Some(why.into()))
                    .await;
                return Ok(next);
            }
        }
    }
}

pub async fn record_changes(
    nats: &Persistent,
    now: Time,
    revision: u64,
    changes: &[String],
    why: Option<String>,
) {
    changes.iter().for_each(|change| tracing::info!(revision, "applied {change}"));
    if !changes.is_empty() {
        let details = [&[format!("revision: {revision}")], changes].concat();
        audit::record(nats, vec![AuditEntry { details, why, ..AuditEntry::new("apply", now) }])
            .await;
    }
}
