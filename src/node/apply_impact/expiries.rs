//! The runs that would pass their `max_wait` while they wait for named limits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::config::Config;
use crate::limits::{BucketId, Demand};
use crate::model::{FunctionName, RunId, Time};
use crate::node::Halt;
use crate::node::backlog::Backlog;
use crate::protocol::Entry;

/// A waiting run under one configuration.
pub(super) struct Waiter {
    pub expires: Time,
    pub demands: Arc<[Demand]>,
}

/// The runs that expire under `new`, and would not under the live configuration. Every run that
/// takes a limit of one of the `functions` is considered, since they all wait for the same units.
pub async fn behind_limits(
    backlog: Backlog<'_>,
    new: &Config,
    functions: &BTreeSet<&FunctionName>,
) -> Result<BTreeSet<RunId>, Halt> {
    let Backlog { live, now, .. } = backlog;
    let limits = functions.iter().filter_map(|&name| new.functions.get(name));
    let limits = BTreeSet::from_iter(limits.flat_map(|function| function.limit_names()));
    let rivals =
        new.functions.iter().filter(|(_, it)| it.limit_names().any(|it| limits.contains(it)));
    let rivals = BTreeSet::from_iter(rivals.map(|(name, _)| name));
    if rivals.is_empty() {
        return Ok(BTreeSet::new());
    }

    // Ids are in the order of their events.
    let (configs, mut waiters) = ([&live.config, new], BTreeMap::new());
    let add = |entry: &Entry| {
        waiters.insert(entry.own_id(), configs.map(|config| Waiter::of(entry, config)));
    };
    backlog.awaiting_limits(&rivals, add).await?;
    let [before, after] = [0, 1].map(|side| {
        expiring(waiters.iter().map(|(&id, both)| (id, &both[side])), configs[side], now)
    });
    Ok(&after - &before)
}

impl Waiter {
    pub fn of(entry: &Entry, config: &Config) -> Self {
        let max_wait =
            config.functions.get(&entry.function).and_then(|it| it.policy.longest_wait());
        let demands = entry.with_event(|event| config.demands(&entry.function, event));
        let expires = max_wait.map_or(Time::NEVER, |wait| entry.enqueued + wait);
        Self { expires, demands: demands.unwrap_or_default() }
    }
}

/// The runs that expire before their turn, if each bucket is empty now and serves the oldest run
/// first at its steady rate.
fn expiring<'a>(
    waiters: impl Iterator<Item = (RunId, &'a Waiter)>,
    config: &Config,
    now: Time,
) -> BTreeSet<RunId> {
    let (mut granted, mut expiring) = (BTreeMap::<&BucketId, u64>::new(), BTreeSet::new());
    for (id, Waiter { expires, demands }) in waiters {
        let turn = |Demand { bucket, tier, weight, .. }: &Demand| {
            let spec =
                config.limits.0.get(&bucket.limit)?.spec_for(&bucket.partition, tier, None)?;
            let units = granted.get(bucket).map_or(*weight, |it| it.saturating_add(*weight));
            (!spec.is_concurrency()).then(|| now + spec.time_at_rate(units))
        };
        if demands.iter().filter_map(turn).any(|turn| *expires <= turn) {
            expiring.insert(id);
            continue;
        }
        for Demand { bucket, weight, .. } in demands.iter() {
            let units = granted.entry(bucket).or_default();
            *units = units.saturating_add(*weight);
        }
    }
    expiring
}
