//! `reserve`, `evaluate`, `complete` and `release`, singly and in arrays.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use futures_util::future::join_all;
use scopeguard::ScopeGuard;

use super::arrays::write_replies;
use super::load::{Kind, Ticket};
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::limits::exchange::take_bytes;
use crate::limits::{
    BucketId, Claim, Decision, Demand, Holder, Limits, Refusal, Settled, Settlement,
};
use crate::model::{InvalidName, Key, LeaseId, PoolName, Time};
use crate::protocol::limits::{
    MAX_WAIT, Requirement, ReserveReply, ReserveRequest, SettleReply, SettleRequest, Weight,
};
use crate::protocol::peer::Request;
use crate::protocol::pool::{PoolCall, Reserve, Settle};

/// Each waiting reservation takes up about 9 KB, so this many take 360 MB.
pub const MAX_WAITING: usize = 40_000;
/// The size of a reply to `reserve` without its names and blockers, or of a shortened error.
const BARE_REPLY_BYTES: usize = 300;
const SHORT_ERROR_BYTES: usize = BARE_REPLY_BYTES / 3;
/// A decision with all its blockers may be this many times the size of its claim.
const DECISION_GROWTH: usize = 4;
/// A large request counts as one waiting reservation for so many of its bytes, since it is held
/// too.
const BYTES_PER_WAIT: usize = 512;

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
        let call = |claims| Reserve { claims, spends };
        let mut decisions = self.call_pools(claims.collect(), call, Claim::bytes).await;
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
            let call = Settle { leases: vec![(lease, Settlement::Release)] };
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
        let mut prepare = |index, SettleRequest { lease_id, pool, usage }| {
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
                shards.into_iter().map(|it| (it, index, (lease_id.clone(), settlement.clone()))),
            );
            weights.map(|_| SettleReply { lease_id, state: Settled::Unknown })
        };
        let mut replies =
            Vec::from_iter((0..).zip(requests).map(|(index, it)| prepare(index, it?)));
        let bytes = |(id, how): &(LeaseId, Settlement)| id.as_str().len() + how.bytes();
        for (index, answer) in self.call_pools(asked, |leases| Settle { leases }, bytes).await {
            match (&mut replies[index], answer) {
                (Ok(reply), Ok(state)) => reply.state = reply.state.max(state),
                (reply, Err(error)) => *reply = Err(error),
                (Err(_), Ok(_)) => {}
            }
        }
        replies
    }

    /// Sends each pool's shard its items, in order and in as few messages as hold them.
    async fn call_pools<T, C: Request<Family = PoolCall, Reply = Vec<Answer>>, Answer>(
        &self,
        items: Vec<(ShardId, usize, T)>,
        call: impl Fn(Vec<T>) -> C + Copy,
        bytes: fn(&T) -> usize,
    ) -> Vec<(usize, Result<Answer>)> {
        let mut by_shard = BTreeMap::<_, VecDeque<_>>::new();
        for (shard, index, item) in items {
            by_shard.entry(shard).or_default().push_back((index, item));
        }
        let room = self.node.room_bytes() / DECISION_GROWTH;
        let asks = by_shard.into_iter().map(|(shard, mut items)| async move {
            let mut answers = Vec::new();
            while !items.is_empty() {
                let part = take_bytes(&mut items, room, |(_, item)| bytes(item));
                let (indices, part): (Vec<_>, Vec<_>) = part.into_iter().unzip();
                match self.node.call_pool(shard, call(part)).await {
                    Ok(part) => answers.extend(indices.into_iter().zip(part.into_iter().map(Ok))),
                    Err(error) => {
                        let rest =
                            indices.into_iter().chain(items.drain(..).map(|(index, _)| index));
                        let error = ApiError::from(error);
                        answers.extend(rest.map(|index| (index, Err(error.clone()))));
                    }
                }
            }
            answers
        });
        join_all(Vec::from_iter(asks)).await.into_iter().flatten().collect()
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
    let ReserveRequest { lease_id, requirements, wait, priority, check } = request;
    if wait > Some(MAX_WAIT) {
        return Err(ApiError::invalid("`wait` is at most 5 minutes; ask again to wait longer"));
    }
    if requirements.len() > Demand::MAX_PER_CLAIM {
        return Err(Refusal::Count.into());
    }
    let demand = |Requirement { name, partition, tier, weight }| {
        let limit = name.parse().map_err(invalid)?;
        let bucket = BucketId { limit, partition: partition.unwrap_or_else(Key::empty) };
        let (tier, weight) = (tier.unwrap_or_else(Key::empty), weight.map_or(1, |it| it.0));
        Ok(Demand { bucket, tier, weight })
    };
    let demands = Demand::merge(requirements.into_iter().map(demand).collect::<Result<Vec<_>>>()?);
    let pool = match limits.check(&demands) {
        // The request may repeat a grant from before the limit was lowered. Only the pool knows.
        Err(Refusal::Overweight { name, .. }) if lease_id.is_some() => {
            limits.get(&name)?.pool.clone()
        }
        pool => pool?.clone(),
    };
    let is_anonymous = lease_id.is_none();
    let lease = lease_id.map_or_else(|| Ok(LeaseId::random()), |id| id.parse()).map_err(invalid)?;
    let holder = match (check, is_anonymous) {
        (true, _) => Holder::Check,
        (false, true) => Holder::UnnamedCaller,
        (false, false) => Holder::Caller,
    };
    let claim = Claim { lease, holder, priority: priority.unwrap_or(0), demands };
    Ok(Reservation { claim, pool, wait: wait.filter(|_| spends).unwrap_or_default(), is_anonymous })
}

fn invalid(error: InvalidName) -> ApiError {
    ApiError::invalid(error.to_string())
}
