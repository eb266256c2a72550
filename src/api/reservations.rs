//! `reserve`, `evaluate`, `complete` and `release`, singly and in arrays.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use scopeguard::ScopeGuard;

use super::arrays::write_replies;
use super::load::{Kind, Ticket};
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::limits::{
    BucketId, Claim, Decision, Demand, Holder, Lessons, Limits, Refusal, Settled, Settlement,
};
use crate::model::{FunctionName, InvalidName, Key, LeaseId, Leave, PoolName, Share, Time};
use crate::protocol::HeaderFault;
use crate::protocol::limits::{
    MAX_WAIT, Requirement, ReserveReply, ReserveRequest, SettleReply, SettleRequest, Weight,
};
use crate::protocol::pool::{Reserve, Settle};
use crate::protocol::quota::Outcome;

/// Each waiting reservation takes up about 9 KB, so this many take 360 MB.
pub const MAX_WAITING: usize = 40_000;
/// The size of a reply to `reserve` without its names and blockers, or of a shortened error.
const BARE_REPLY_BYTES: usize = 300;
const SHORT_ERROR_BYTES: usize = BARE_REPLY_BYTES / 3;
/// A large request counts as one waiting reservation for so many of its bytes, since it is held
/// too.
pub const BYTES_PER_WAIT: usize = 512;

type Verdict = std::result::Result<Decision, Refusal>;

pub enum Mode<'a> {
    /// An evaluation spends nothing, and never waits.
    Evaluate,
    Reserve(&'a mut Ticket),
}

pub enum Ending {
    Complete,
    Release,
}

struct Reservation {
    claim: Claim,
    pool: PoolName,
    wait: Duration,
    /// The node has made up the lease's id, so the caller learns it only from the reply.
    is_anonymous: bool,
}

impl Api {
    /// Like `reserve`, but it makes sure that the replies fit one message.
    pub(super) async fn reserve_all(
        &self,
        requests: Vec<Result<ReserveRequest>>,
        mode: Mode<'_>,
    ) -> Result<Vec<Result<ReserveReply>>> {
        let live = self.node.config();
        let pools = live.config.limits.0.values().map(|limit| limit.pool.as_str().len());
        let longest_pool = pools.max().unwrap_or(0);
        let reply_bytes = |request: &Result<ReserveRequest>| {
            let Ok(ReserveRequest { lease_id, requirements, .. }) = request else { return 0 };
            let name = requirements.iter().map(|it| it.name.len()).max().unwrap_or(0);
            longest_pool + name + 2 * lease_id.as_ref().map_or(0, String::len)
        };
        // A grant must not be charged if its reply could not be sent.
        let room = self.reply_room();
        if requests.iter().map(|it| BARE_REPLY_BYTES + reply_bytes(it)).sum::<usize>() > room {
            let refusal = format!("its replies may not fit {room} bytes: send a shorter array");
            return Err(ApiError::new(413, refusal));
        }
        let mut replies = self.reserve(requests, mode).await;
        for most_blockers in [1, 0] {
            let are_bare = replies.iter().all(|it| it.as_ref().is_ok_and(|it| it.allowed));
            if are_bare || write_replies(&replies)?.len() <= room {
                break;
            }
            replies.iter_mut().for_each(|reply| shorten(reply, most_blockers));
        }
        Ok(replies)
    }

    /// The requests that do not wait are decided in their order.
    pub(super) async fn reserve(
        &self,
        requests: Vec<Result<ReserveRequest>>,
        mode: Mode<'_>,
    ) -> Vec<Result<ReserveReply>> {
        let spends = matches!(mode, Mode::Reserve(_));
        let needs = requests.iter().flatten().flat_map(|request| &request.requirements);
        let live = self.config_with(needs.map(|need| need.name.as_str())).await;
        let checked = requests.into_iter().map(|it| reservation(it?, &live.config.limits, spends));
        let checked = Vec::from_iter(checked);
        let shard = |it: &Reservation| ShardId::of_pool(&it.pool, self.node.shards);

        let valid =
            checked.iter().enumerate().filter_map(|(index, it)| Some((index, it.as_ref().ok()?)));
        let (at_once, waiting): (Vec<_>, Vec<_>) = valid.partition(|(_, it)| it.wait.is_zero());
        let claims = at_once.into_iter().map(|(index, it)| (shard(it), index, it.claim.clone()));
        let send = |pool, claims| self.node.call_pool(pool, Reserve { claims, spends });
        let mut decisions = self.in_parts(claims.collect(), send, Claim::bytes).await;
        if let Mode::Reserve(ticket) = mode
            && !waiting.is_empty()
        {
            // Waits have a bound of their own, and so keep out no call that is answered at once.
            decisions.extend(self.wait_for_all(waiting, ticket.give_back()).await);
        }

        let mut decisions = BTreeMap::from_iter(decisions);
        let reply = |(index, reservation): (usize, Result<Reservation>)| {
            let Reservation { claim, pool, .. } = reservation?;
            let decision =
                decisions.remove(&index).ok_or_else(|| ApiError::new(500, "no decision"))?;
            let Decision { blockers, retry_after, holds_slots, strictest } = match decision? {
                Err(Refusal::UnknownLimit(name)) => {
                    let cause = format!("the limit `{name}` has just been moved or removed");
                    return Err(ApiError::unavailable(format!("{cause}; ask again")));
                }
                decision => decision?,
            };
            let retry_after_ms = retry_after.as_nanos().div_ceil(1_000_000) as u64;
            let (allowed, lease_id) = (blockers.is_empty(), claim.lease);
            Ok(ReserveReply {
                allowed,
                lease_id,
                pool,
                retry_after_ms,
                blockers,
                holds_slots,
                strictest,
            })
        };
        checked.into_iter().enumerate().map(reply).collect()
    }

    async fn wait_for_all(
        &self,
        waiting: Vec<(usize, &Reservation)>,
        request_bytes: usize,
    ) -> Vec<(usize, Result<Verdict>)> {
        let ahead = MAX_WAITING - self.waiting.available_permits();
        let permits = waiting.len().max(request_bytes / BYTES_PER_WAIT);
        let Ok(_permits) = self.waiting.try_acquire_many(permits as u32) else {
            let busy = self.load.refuse(Kind::Reserve);
            return waiting.iter().map(|(index, _)| (*index, Err(busy.clone()))).collect();
        };
        let mut waits = Vec::with_capacity(waiting.len());
        for (index, reservation) in waiting {
            waits.push(async move { (index, self.wait_for(reservation, ahead).await) });
        }
        join_all(waits).await
    }

    async fn wait_for(&self, reservation: &Reservation, ahead: usize) -> Result<Verdict> {
        let Reservation { claim, pool, wait, is_anonymous } = reservation;
        let shard = ShardId::of_pool(pool, self.node.shards);
        let answer = self.node.wait_for_pool(shard, claim.clone(), *wait, ahead);
        let answer = self.stopping.run_until_cancelled(answer);
        let stopping =
            || ApiError::unavailable("this node is stopping; ask again with the same lease id");
        // A caller who hangs up never hears of an anonymous lease, so the node gives it back.
        let release = |lease| {
            let call = Settle { leases: vec![(lease, Settlement::Release, Lessons::default())] };
            let node = self.node.clone();
            tokio::spawn(async move { node.call_pool(shard, call).await });
        };
        let on_drop = is_anonymous.then(|| scopeguard::guard(claim.lease.clone(), release));
        let decision = answer.await.ok_or_else(stopping)??;
        on_drop.map(ScopeGuard::into_inner);
        Ok(decision)
    }

    pub(super) async fn settle(
        &self,
        requests: Vec<Result<SettleRequest>>,
        ending: Ending,
    ) -> Vec<Result<SettleReply>> {
        let usages = requests.iter().flatten().flat_map(|request| &request.usage);
        let live =
            self.config_with(usages.flat_map(|usage| usage.keys()).map(String::as_str)).await;
        let mut asked = Vec::new();
        let mut prepare = |index, request: SettleRequest| {
            let lessons = self.lessons(&request, &ending, &live.config.limits)?;
            let SettleRequest { lease_id, pool, usage, .. } = request;
            let lease_id: LeaseId = lease_id.parse().map_err(invalid)?;
            let known = |(name, Weight(weight)): (String, _)| {
                let name = name.parse().map_err(invalid)?;
                live.config.limits.get(&name)?;
                Ok((name, weight))
            };
            let weights = usage.unwrap_or_default().into_iter().map(known);
            let weights = weights.collect::<Result<BTreeMap<_, _>>>();
            let settlement = match (&weights, &ending) {
                (Ok(weights), Ending::Release) if weights.is_empty() => Settlement::Release,
                (_, Ending::Release) => {
                    return Err(ApiError::invalid("only `complete` takes a `usage`"));
                }
                (Ok(weights), Ending::Complete) => Settlement::Complete(weights.clone()),
                (Err(_), Ending::Complete) => Settlement::FreeSlots,
            };
            // A limit that has moved since the grant has taken its part of the lease with it.
            let chosen = live.config.limits.0.iter().filter(|(limit, _)| {
                pool.as_ref().is_none_or(|name| live.pools_of(limit).any(|it| it.as_str() == name))
            });
            let shards = chosen.map(|(_, limit)| ShardId::of_pool(&limit.pool, self.node.shards));
            let shards = BTreeSet::from_iter(shards);
            if let Some(name) = pool.filter(|_| shards.is_empty()) {
                return Err(ApiError::not_found(format!("there is no pool {name:?}")));
            }
            asked.extend(
                shards
                    .into_iter()
                    .map(|it| (it, index, (lease_id.clone(), settlement.clone(), lessons.clone()))),
            );
            weights.map(|_| SettleReply { lease_id, state: Settled::Unknown })
        };
        let mut replies =
            Vec::from_iter((0..).zip(requests).map(|(index, it)| prepare(index, it?)));
        let bytes = |(id, how, lessons): &(LeaseId, Settlement, Lessons)| {
            id.as_str().len() + how.bytes() + lessons.bytes()
        };
        let send = |pool, leases| self.node.call_pool(pool, Settle { leases });
        for (index, answer) in self.in_parts(asked, send, bytes).await {
            match (&mut replies[index], answer) {
                (Ok(reply), Ok(state)) => reply.state = reply.state.max(state),
                (reply, Err(error)) => *reply = Err(error),
                (Err(_), Ok(_)) => {}
            }
        }
        replies
    }

    /// What a lease's end teaches the limits that learn. A header that cannot be read is counted.
    fn lessons(
        &self,
        request: &SettleRequest,
        ending: &Ending,
        limits: &Limits,
    ) -> Result<Lessons> {
        let outcome = request.outcome();
        if let Ending::Release = ending {
            let refusal = || ApiError::invalid("only `complete` takes `headers` and `limited`");
            return (outcome == Outcome::default()).then(Lessons::default).ok_or_else(refusal);
        }
        let (now, mut faults) = (self.node.now(), Vec::new());
        let lessons = outcome.lessons(limits, now, &mut faults);
        for HeaderFault { header, cause } in faults {
            self.node.odd_replies.add(FunctionName::none(), header, cause, now);
        }
        Ok(lessons)
    }
}

/// Keeps only the blockers that last longest, or the start of an error's message.
fn shorten(reply: &mut Result<ReserveReply>, most_blockers: usize) {
    match reply {
        Ok(ReserveReply { blockers, .. }) => {
            blockers.sort_by_key(|it| Reverse(it.retry_at.unwrap_or(Time::NEVER)));
            blockers.truncate(most_blockers);
        }
        Err(error) => error.message.truncate(error.message.floor_char_boundary(SHORT_ERROR_BYTES)),
    }
}

fn reservation(request: ReserveRequest, limits: &Limits, spends: bool) -> Result<Reservation> {
    let ReserveRequest { lease_id, requirements, wait, priority, key, share, check } = request;
    if wait > Some(MAX_WAIT) {
        return Err(ApiError::invalid("`wait` is at most 5 minutes; ask again to wait longer"));
    }
    if requirements.len() > Demand::MAX_PER_CLAIM {
        return Err(Refusal::Count.into());
    }
    let demand = |Requirement { name, partition, tier, weight, leave }| {
        let limit = name.parse().map_err(invalid)?;
        let bucket = BucketId { limit, partition: partition.unwrap_or_else(Key::empty) };
        let (tier, weight) = (tier.unwrap_or_else(Key::empty), weight.map_or(1, |it| it.0));
        let impossible = || ApiError::invalid(format!("`leave` must be {}", Leave::RANGE));
        let leave =
            leave.map_or(Some(Leave::NONE), |it| Leave::new(it.0)).ok_or_else(impossible)?;
        Ok(Demand { bucket, tier, weight, leave })
    };
    let demands = Demand::merge(requirements.into_iter().map(demand).collect::<Result<Vec<_>>>()?);
    // Only the pool can tell whether a weight fits, since it knows the partitions' overrides.
    let pool = limits.pool_of(&demands)?.clone();
    let impossible = || ApiError::invalid(format!("`share` must be a number {}", Share::RANGE));
    let share = share.map_or(Some(Share::ONE), |it| Share::new(it.0)).ok_or_else(impossible)?;
    let is_anonymous = lease_id.is_none();
    let lease = lease_id.map_or_else(|| Ok(LeaseId::random()), |id| id.parse()).map_err(invalid)?;
    let holder = match (check, is_anonymous) {
        (true, _) => Holder::Check,
        (false, true) => Holder::UnnamedCaller,
        (false, false) => Holder::Caller,
    };
    let (priority, key) = (priority.unwrap_or(0), key.unwrap_or_else(Key::empty));
    let claim = Claim { lease, holder, priority, key, share, demands };
    Ok(Reservation { claim, pool, wait: wait.filter(|_| spends).unwrap_or_default(), is_anonymous })
}

fn invalid(error: InvalidName) -> ApiError {
    ApiError::invalid(error.to_string())
}
