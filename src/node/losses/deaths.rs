//! The waiting runs that a new configuration would kill.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::expiries;
use crate::cluster::ShardId;
use crate::config::Config;
use crate::model::{FunctionName, RunId, Time};
use crate::node::{Halt, LiveConfig, Proposal, RetryingStore, backlog, configure};
use crate::protocol::{Entry, Fate};
use crate::throttle::BodyRef;

/// How many more runs of each function die under the proposal than under the live configuration.
pub async fn count(
    nats: &RetryingStore,
    shards: u16,
    live: &Arc<LiveConfig>,
    proposal: &Proposal,
    now: Time,
) -> Result<BTreeMap<FunctionName, u64>, Halt> {
    let (old, new) = (&live.config, &*proposal.config);
    let chosen = |test: fn(&Config, &Config, &FunctionName) -> bool| {
        BTreeSet::from_iter(old.functions.keys().filter(|name| test(new, old, name)))
    };
    let may_not_fit = chosen(Config::has_tighter_limits);
    let may_expire = chosen(Config::may_outwait_its_limits);
    let at_risk = &(&chosen(Config::has_tighter_policy) | &may_not_fit) | &may_expire;
    let mut deaths = BTreeMap::new();
    if at_risk.is_empty() {
        return Ok(deaths);
    }

    let mut unfit = expiries::behind_limits(nats, shards, live, new, &may_expire, now).await?;
    // Only a run's body tells what it takes of the named limits.
    let weigh = |entry: &Entry, unfit: &mut BTreeSet<_>| {
        let fits =
            |config: &Config| entry.with_event(|it| config.demands(&entry.function, it).is_ok());
        let is_limited = may_not_fit.contains(&entry.function) && !entry.place().rank.exempt;
        if is_limited && !fits(new) && fits(old) {
            unfit.insert(entry.own_id());
        }
    };
    // Runs move from the events to the shards, so reading in that order misses none.
    let mut unrouted = vec![Vec::new(); shards.into()];
    let set_aside = |entry: Entry| {
        if matches!(entry.fate, Fate::Run { .. }) && at_risk.contains(&entry.function) {
            weigh(&entry, &mut unfit);
            let (line, run) = (entry.line(), entry.run(BodyRef::default()));
            unrouted[ShardId::of(&line, shards).index()].push((line, run, entry.place().rank));
        }
    };
    backlog::unrouted(nats, live, set_aside).await?;

    let new_rules = configure::rules(new, &live.stored.followed_by("", old, new, now), false);
    for (shard, unrouted) in ShardId::all(shards).zip(unrouted) {
        let mut state = backlog::shard(nats, shard, live, now).await?;
        let routed = state.marks.event_seq;
        for (line, run, rank) in unrouted.into_iter().filter(|it| it.1.event.sequence() > routed) {
            state.handle_arrival(&line, run, rank, || {
                RunId::new(run.enqueued, run.event, &line.function)
            });
        }
        if !may_not_fit.is_empty() {
            backlog::stored_entries(nats, shard, |entry| weigh(entry, &mut unfit)).await?;
        }
        let before = state.forecast_deaths(&at_risk, &BTreeSet::new(), now);
        state.handle_rules(new_rules.clone(), now);
        for (name, after) in state.forecast_deaths(&at_risk, &unfit, now) {
            let more = after.saturating_sub(before.get(&name).copied().unwrap_or(0));
            *deaths.entry(name).or_default() += more;
        }
    }
    deaths.retain(|_, runs| *runs > 0);
    Ok(deaths)
}
