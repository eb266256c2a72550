//! `override`, singly and in arrays.

mod change;
mod list;
mod record;

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

pub use self::change::Change;
use self::record::Made;
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::config::Function;
use crate::limits::{BucketId, Limit, Overridden};
use crate::model::{FunctionName, Key};
use crate::node::{LiveConfig, audit};
use crate::protocol::overrides::{Override, OverrideRequest};
use crate::protocol::pool::{GetOverrides, OverridePartitions};
use crate::protocol::shard::OverrideKeys;
use crate::shard::{KeyChange, NotOverridden};
use crate::throttle::MAX_OVERRIDES;

/// The size of a change in a message or a reply, without its names and its key or partition.
const BARE_BYTES: usize = 200;

/// What became of some requests, by their places in the array.
type Outcomes = Vec<(usize, Result<()>)>;
/// A change of a partition, with its pool and its place in the array.
type Addressed = (ShardId, usize, (BucketId, Overridden));

impl Api {
    /// Changes of one key or partition take effect in their order.
    pub(super) async fn set_overrides(
        &self,
        requests: Vec<Result<OverrideRequest>>,
    ) -> Result<Vec<Result<Override>>> {
        let (live, now) = (self.node.refresh_config().await?, self.node.now());
        let (mut keys, mut partitions, mut unforced) = (Vec::new(), Vec::new(), BTreeSet::new());
        let mut sort = |index, request: &OverrideRequest| {
            let (change, force) =
                (Change::read(request, &live.config, now)?, request.force == Some(true));
            let shown = Override {
                warning: change.why_in_vain(&live.config).map(Into::into),
                ..change.shown()
            };
            match change {
                Change::Key(line, to) => {
                    let shard = ShardId::of(&line, self.node.shards);
                    keys.push((shard, index, KeyChange { line, to, force }));
                }
                Change::Partition(bucket, to) => {
                    let pool = &live.config.limits.0[&bucket.limit].pool;
                    partitions.push((
                        ShardId::of_pool(pool, self.node.shards),
                        index,
                        (bucket, to),
                    ));
                    unforced.extend((!force).then_some(index));
                }
            }
            Ok(shown)
        };
        let replies =
            (0..).zip(&requests).map(|(index, it)| sort(index, it.as_ref().map_err(Clone::clone)?));
        let mut replies: Vec<Result<Override>> = replies.collect();
        self.check_reply_size(&replies)?;

        let mut outcomes = self.spare_waiting_runs(&mut partitions, &unforced, &live).await?;
        let (of_keys, of_partitions) =
            tokio::join!(biased; self.override_keys(keys), self.override_partitions(partitions));
        outcomes.extend(of_keys.into_iter().chain(of_partitions));
        outcomes.sort_by_key(|&(index, _)| index);
        let mut made = Vec::new();
        for (index, outcome) in outcomes {
            let doubt =
                outcome.as_ref().err().filter(|error| error.code == 503).map(ToString::to_string);
            if let (Ok(shown), Ok(request)) = (&replies[index], &requests[index])
                && (outcome.is_ok() || doubt.is_some())
            {
                made.push(Made { shown: shown.clone(), reason: request.reason.clone(), doubt });
            }
            outcome.unwrap_or_else(|error| replies[index] = Err(error));
        }
        audit::record(&self.node.nats, record::entries(&made, self.node.now())).await;
        Ok(replies)
    }

    /// A change must not be made if its reply could not be sent.
    fn check_reply_size(&self, replies: &[Result<Override>]) -> Result<()> {
        let bytes = |reply: &Result<Override>| match reply {
            Ok(shown) => super::json(shown).map_or(0, |json| json.len() + 1).max(BARE_BYTES),
            Err(error) => error.body().len() + 1,
        };
        let room = self.reply_room();
        if replies.iter().map(bytes).sum::<usize>() <= room {
            return Ok(());
        }
        Err(ApiError::new(
            413,
            format!("its replies may not fit {room} bytes: send a shorter array"),
        ))
    }

    async fn override_keys(&self, changes: Vec<(ShardId, usize, KeyChange)>) -> Outcomes {
        // A shard can only count the runs that would die once they are in their lines.
        let unforced = changes.iter().filter(|(.., change)| !change.force);
        let shards = Vec::from_iter(BTreeSet::from_iter(unforced.map(|&(shard, ..)| shard)));
        if !shards.is_empty() {
            self.catch_up(&shards).await;
        }
        let send = |shard, changes| self.node.command(shard, OverrideKeys { changes });
        let bytes = |it: &KeyChange| BARE_BYTES + it.line.key.as_str().len();
        let outcomes = self.in_parts(changes, send, bytes).await.into_iter();
        let refusal = |why| match why {
            NotOverridden::WouldKill(runs) => would_kill(runs),
            NotOverridden::Full => {
                ApiError::new(507, format!("the key's shard has {MAX_OVERRIDES} overrides already"))
            }
        };
        outcomes.map(|(index, it)| (index, it.and_then(|it| it.map_err(refusal)))).collect()
    }

    async fn override_partitions(&self, changes: Vec<Addressed>) -> Outcomes {
        let send = |pool, changes| self.node.call_pool(pool, OverridePartitions { changes });
        let bytes = |(bucket, to): &(BucketId, Overridden)| {
            let tier = to.as_ref().and_then(|it| it.numbers.tier.as_ref());
            BARE_BYTES + bucket.partition.as_str().len() + tier.map_or(0, |it| it.as_str().len())
        };
        let outcomes = self.in_parts(changes, send, bytes).await.into_iter();
        outcomes.map(|(index, it)| (index, it.and_then(|it| Ok(it?)))).collect()
    }

    /// Takes out the `unforced` changes that would kill waiting runs, and returns their refusals.
    async fn spare_waiting_runs(
        &self,
        changes: &mut Vec<Addressed>,
        unforced: &BTreeSet<usize>,
        live: &LiveConfig,
    ) -> Result<Outcomes> {
        let (mut risky, mut at_risk) = (Vec::new(), BTreeSet::new());
        for addressed @ (_, index, change) in changes.iter() {
            let limit = &live.config.limits.0[&change.0.limit];
            let users = live
                .config
                .functions
                .iter()
                .filter(|(_, it)| unforced.contains(index) && may_kill(it, limit, change));
            let users = Vec::from_iter(users.map(|(name, _)| name));
            risky.extend((!users.is_empty()).then(|| addressed.clone()));
            at_risk.extend(users);
        }
        if !self.any_has_waiting_runs(&at_risk).await? {
            return Ok(Vec::new());
        }
        let buckets =
            risky.iter().map(|(pool, index, (bucket, _))| (*pool, *index, bucket.clone()));
        let ask = |pool, buckets| self.node.call_pool(pool, GetOverrides { buckets });
        let bytes = |bucket: &BucketId| BARE_BYTES + bucket.partition.as_str().len();
        let present = self.in_parts(buckets.collect(), ask, bytes).await.into_iter();
        let present =
            present.map(|(index, it)| Ok((index, it?))).collect::<Result<BTreeMap<_, _>>>()?;
        let pairs = risky.iter().map(|(_, index, (bucket, to))| {
            (bucket, [&present[index], to].map(|it| it.as_ref().map(|it| &it.numbers)))
        });
        let deaths = self.node.count_deaths_in(&Vec::from_iter(pairs), &at_risk).await?;
        let deadly =
            risky.iter().map(|&(_, index, _)| index).zip(deaths).filter(|&(_, runs)| runs > 0);
        let deadly = BTreeMap::from_iter(deadly);
        changes.retain(|(_, index, _)| !deadly.contains_key(index));
        Ok(deadly.into_iter().map(|(index, runs)| (index, Err(would_kill(runs)))).collect())
    }

    /// In doubt it says yes.
    async fn any_has_waiting_runs(&self, functions: &BTreeSet<&FunctionName>) -> Result<bool> {
        if functions.is_empty() || self.node.router_lag().await? > 0 {
            return Ok(!functions.is_empty());
        }
        let barrier = &self.node.barrier().await;
        let has_runs = |&name| async move {
            let counted =
                self.node.census(ShardId::all(self.node.shards), barrier, Some(name), 0).await;
            let has_runs = counted.findings.get(name).is_some_and(|it| it.census.waiting > 0);
            counted.silent.map_or(Ok(has_runs), Err)
        };
        Ok(try_join_all(functions.iter().map(has_runs)).await?.contains(&true))
    }
}

/// Whether some run of the function could be too heavy or too late under that change.
fn may_kill(function: &Function, limit: &Limit, (bucket, to): &(BucketId, Overridden)) -> bool {
    let own = to.as_ref().map(|it| &it.numbers);
    let fits_every_tier = |weight| {
        let (no_tier, heaviest) =
            (Key::empty(), |capacity| function.leave_of(&bucket.limit).heaviest(capacity));
        let mut specs =
            limit.tiers.keys().chain([&no_tier]).filter_map(|it| limit.numbers(it, own));
        specs.all(|spec| weight <= heaviest(spec.capacity))
    };
    function.takes(&bucket.limit)
        && (function.policy.longest_wait().is_some()
            || !function.constant_weight(&bucket.limit).is_some_and(fits_every_tier))
}

fn would_kill(runs: u64) -> ApiError {
    let objection = format!(
        "this would kill waiting runs ({runs}). Let them go first, or use --force. Each run that it \
         kills leaves a dead letter."
    );
    ApiError { would_die: Some(runs), ..ApiError::new(409, objection) }
}
