//! What a new configuration would kill or erase.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Halt, LiveConfig, Persistent, Proposal, backlog, configure, events};
use crate::cluster::ShardId;
use crate::config::Config;
use crate::model::{FunctionName, Time};
use crate::protocol::{Batch, Entry, Fate, Stream};
use crate::store::KEY_HISTORY;
use crate::throttle::{BodyRef, Input, Shelf};

const MAX_FUNCTIONS_NAMED: usize = 10;

#[derive(Debug, Default)]
pub struct Losses {
    pub total: u64,
    /// A sentence for each kind.
    pub kinds: Vec<String>,
}

impl Losses {
    /// It reads only what the differences put at risk, so most changes cost nothing.
    pub async fn count(
        nats: &Persistent,
        shards: u16,
        live: &Arc<LiveConfig>,
        proposal: &Proposal,
        now: Time,
    ) -> Result<Self, Halt> {
        let (mut losses, next) = (Self::default(), &proposal.config);
        let deaths = deaths(nats, shards, live, proposal, now).await?;
        let (killed, removed) =
            deaths.into_iter().partition(|(name, _)| next.functions.contains_key(name));
        losses.add_runs("remove functions that have waiting runs", removed);
        losses.add_runs("kill waiting runs", killed);
        for (stream, what) in [(Stream::Runs, "admitted runs"), (Stream::Dead, "dead letters")] {
            let count = erased(nats, stream, &live.config, next, now).await;
            losses
                .add(count, format!("erase {what} from {} ({count})", nats.names().stream(stream)));
        }
        let count = outlived(nats, live).await?;
        losses.add(
            count,
            format!("forget the configuration of events that are not yet routed ({count})"),
        );
        Ok(losses)
    }

    /// Why the change needs force, if it does.
    pub fn objection(&self) -> Option<String> {
        let advice =
            "Let them go first, or use --force. Each run that it kills leaves a dead letter.";
        (self.total > 0).then(|| format!("{}\n{advice}", self.kinds.join("\n")))
    }

    fn add(&mut self, count: u64, act: String) {
        self.total += count;
        self.kinds.extend((count > 0).then(|| format!("this would {act}")));
    }

    fn add_runs(&mut self, act: &str, runs: BTreeMap<FunctionName, u64>) {
        let named =
            runs.iter().take(MAX_FUNCTIONS_NAMED).map(|(name, runs)| format!("{name} ({runs})"));
        let others = (runs.len() > MAX_FUNCTIONS_NAMED).then(|| "and others".into());
        let list = Vec::from_iter(named.chain(others)).join(", ");
        self.add(runs.values().sum(), format!("{act}: {list}"));
    }
}

/// How many more runs of each function die under the proposal than under the live configuration.
async fn deaths(
    nats: &Persistent,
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
    let at_risk = &chosen(Config::has_tighter_policy) | &may_not_fit;
    let mut deaths = BTreeMap::new();
    if at_risk.is_empty() {
        return Ok(deaths);
    }

    // Only a run's body tells what it takes of the named limits.
    let mut unfit = BTreeSet::new();
    let weigh = |entry: &Entry, unfit: &mut BTreeSet<_>| {
        let fits =
            |config: &Config| entry.with_event(|it| config.demands(&entry.function, it).is_ok());
        let is_limited = may_not_fit.contains(&entry.function) && !entry.rank_and_weight().0.exempt;
        if is_limited && !fits(new) && fits(old) {
            unfit.insert(entry.own_id());
        }
    };
    // Runs move from the events to the shards, so reading in that order misses none.
    let mut unrouted = vec![Vec::new(); shards.into()];
    let set_aside = |entry: Entry| {
        if matches!(entry.fate, Fate::Run { .. }) && at_risk.contains(&entry.function) {
            weigh(&entry, &mut unfit);
            let (line, run) = (entry.line(), entry.run(BodyRef::new(Shelf::Intake, 0, 0)));
            unrouted[ShardId::of(&line, shards).index()].push((line, run));
        }
    };
    backlog::unrouted(nats, live, set_aside).await?;

    let new_rules = configure::rules(new, &live.stored.followed_by("", new, now), false);
    for (shard, unrouted) in ShardId::all(shards).zip(unrouted) {
        let mut state = backlog::shard(nats, shard, live, now).await?;
        let routed = state.marks.event_seq;
        for (line, (run, rank)) in unrouted.into_iter().filter(|(_, (run, _))| run.seq > routed) {
            state.receive(&line, Input::Arrive(run, rank));
        }
        for shelf in [Shelf::Intake, Shelf::Kept].into_iter().filter(|_| !may_not_fit.is_empty()) {
            let weigh_all =
                |_, batch: Batch| batch.entries.iter().for_each(|it| weigh(it, &mut unfit));
            backlog::batches(nats, shard, shelf, 0, weigh_all).await?;
        }
        let before = state.forecast_deaths(&at_risk, &BTreeSet::new(), now);
        state.configure(new_rules.clone(), now);
        for (name, after) in state.forecast_deaths(&at_risk, &unfit, now) {
            let more = after.saturating_sub(before.get(&name).copied().unwrap_or(0));
            *deaths.entry(name).or_default() += more;
        }
    }
    deaths.retain(|_, runs| *runs > 0);
    Ok(deaths)
}

/// How many messages a shorter age or a lower cap removes at once. It takes them for equal in
/// size, and gaps in the stream for evenly spread.
async fn erased(nats: &Persistent, stream: Stream, old: &Config, new: &Config, now: Time) -> u64 {
    let [(old_age, old_cap), (age, cap)] = [old.storage, new.storage].map(|storage| match stream {
        Stream::Runs => (storage.runs_max_age, storage.runs_max_bytes.unwrap_or(u64::MAX)),
        _ => (storage.dead_max_age, storage.dead_max_bytes.unwrap_or(u64::MAX)),
    });
    if age >= old_age && cap >= old_cap {
        return 0;
    }
    let info = nats.info(stream).await;
    let share = |part: u64, whole: u64| {
        (u128::from(info.messages) * u128::from(part.min(whole))).div_ceil(whole.max(1).into())
            as u64
    };
    let kept_from = match age < old_age {
        true => nats.first_since(stream, now - age).await,
        false => info.first_seq,
    };
    let span = (info.last_seq + 1).saturating_sub(info.first_seq);
    let too_old = share(kept_from.saturating_sub(info.first_seq), span);
    too_old.max(share(info.bytes.saturating_sub(cap), info.bytes))
}

/// The events whose configuration one more revision pushes out of the bucket, while they wait for
/// the router. They would lose the runs that only that configuration gives them.
async fn outlived(nats: &Persistent, live: &LiveConfig) -> Result<u64, Halt> {
    let last_revision = (live.stored.revision + 1).saturating_sub(KEY_HISTORY as u64);
    match live.stored.earlier.iter().rfind(|earlier| earlier.revision <= last_revision) {
        Some(earlier) => Ok(earlier.through.saturating_sub(events::checkpoint(nats).await?.routed)),
        None => Ok(0),
    }
}
