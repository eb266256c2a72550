//! `reserve`, `evaluate`, `complete` and `release`, singly and in batches.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::{Api, ApiError, Result, json, read};
use crate::cluster::ShardId;
use crate::limits::exchange::take_bytes;
use crate::limits::{
    BucketId, Claim, Decision, Demand, Holder, Limits, Refusal, Settled, Settlement,
};
use crate::model::{InvalidName, Key, LeaseId, PoolName};
use crate::protocol::limits::{
    ErrorBody, Item, MAX_BATCH, MAX_WAIT, Requirement, ReserveReply, ReserveRequest, SettleReply,
    SettleRequest,
};
use crate::protocol::pool::PoolQuestion;

/// A decision with all its blockers may be this many times the size of its claim.
const DECISION_GROWTH: usize = 4;

/// The requests of one call. A bad one in an array fails by itself.
struct Batch<T> {
    items: Vec<Result<T>>,
    is_array: bool,
}

impl<T: DeserializeOwned> Batch<T> {
    fn read(body: &[u8]) -> Result<Self> {
        let first = body.iter().find(|byte| byte.is_ascii_graphic());
        if first != Some(&b'[') {
            return Ok(Self { items: vec![read(body)], is_array: false });
        }
        let items: Vec<Box<RawValue>> = read(body)?;
        if items.len() > MAX_BATCH {
            return Err(ApiError::invalid(format!("an array holds at most {MAX_BATCH} requests")));
        }
        Ok(Self {
            items: items.iter().map(|it| read(it.get().as_bytes())).collect(),
            is_array: true,
        })
    }
}

fn respond(mut replies: Vec<Result<impl Serialize>>, is_array: bool) -> Result<Vec<u8>> {
    if let Some(only) = replies.pop_if(|_| !is_array) {
        return json(only?);
    }
    let failure = |ApiError { code, message }| Item::Failure { error: ErrorBody { code, message } };
    json(Vec::from_iter(replies.into_iter().map(|reply| reply.map_or_else(failure, Item::Reply))))
}

struct Reservation {
    claim: Claim,
    pool: PoolName,
    wait: Duration,
}

impl Api {
    pub(super) async fn reserve_json(&self, body: &[u8], spends: bool) -> Result<Vec<u8>> {
        let Batch { items, is_array } = Batch::read(body)?;
        respond(self.reserve(items, spends).await, is_array)
    }

    pub(super) async fn settle_json(&self, body: &[u8], is_release: bool) -> Result<Vec<u8>> {
        let Batch { items, is_array } = Batch::read(body)?;
        respond(self.settle(items, is_release).await, is_array)
    }

    /// Those that do not wait are decided in their order.
    pub(super) async fn reserve(
        &self,
        requests: Vec<Result<ReserveRequest>>,
        spends: bool,
    ) -> Vec<Result<ReserveReply>> {
        let needs = requests.iter().flatten().flat_map(|request| &request.requirements);
        let live = self.knowing(needs.map(|need| need.name.as_str())).await;
        let checked = requests.into_iter().map(|it| reservation(it?, &live.config.limits, spends));
        let checked = Vec::from_iter(checked);
        let seat = |it: &Reservation| ShardId::of_pool(&it.pool, self.node.shards);

        let valid =
            checked.iter().enumerate().filter_map(|(index, it)| Some((index, it.as_ref().ok()?)));
        let (at_once, waiting): (Vec<_>, Vec<_>) = valid.partition(|(_, it)| it.wait.is_zero());
        let claims = at_once.into_iter().map(|(index, it)| (seat(it), index, it.claim.clone()));
        let question = if spends { PoolQuestion::Reserve } else { PoolQuestion::Evaluate };
        let mut decisions = self.ask_pools(claims.collect(), question, Claim::bytes).await;
        let wait =
            async |(index, it): (usize, &Reservation)| (index, self.wait_for(seat(it), it).await);
        let mut waits = Vec::new();
        waiting.into_iter().for_each(|it| waits.push(wait(it)));
        decisions.extend(join_all(waits).await);

        let mut decisions = BTreeMap::from_iter(decisions);
        let reply = |(index, reservation): (usize, Result<Reservation>)| {
            let Reservation { claim, pool, .. } = reservation?;
            let decision =
                decisions.remove(&index).ok_or_else(|| ApiError::new(500, "no decision"))?;
            let Decision { blockers, retry_after, holds_slots, strictest } = decision??;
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

    async fn wait_for(
        &self,
        seat: ShardId,
        Reservation { claim, wait, .. }: &Reservation,
    ) -> Result<std::result::Result<Decision, Refusal>> {
        let busy = |_| ApiError::unavailable("too many reservations wait on this node; try again");
        let _place = self.waiting.try_acquire().map_err(busy)?;
        let question =
            PoolQuestion::Wait { claim: claim.clone(), deadline: self.node.now() + *wait };
        let answer = self.stopping.run_until_cancelled(self.node.ask_pool(seat, question, *wait));
        let stopping =
            || ApiError::unavailable("this node is stopping; ask again with the same lease id");
        Ok(answer.await.ok_or_else(stopping)??)
    }

    async fn settle(
        &self,
        requests: Vec<Result<SettleRequest>>,
        is_release: bool,
    ) -> Vec<Result<SettleReply>> {
        let usages = requests.iter().flatten().flat_map(|request| &request.usage);
        let live = self.knowing(usages.flat_map(|usage| usage.keys()).map(String::as_str)).await;
        let pools = BTreeSet::from_iter(live.config.limits.0.values().map(|limit| &limit.pool));
        let mut asked = Vec::new();
        let mut prepare = |index, SettleRequest { lease_id, pool, usage }| {
            let lease_id: LeaseId = lease_id.parse().map_err(invalid)?;
            let mut weights = BTreeMap::new();
            for (name, weight) in usage.unwrap_or_default() {
                let name = name.parse().map_err(invalid)?;
                live.config.limits.get(&name)?;
                weights.insert(name, weight.0);
            }
            let settlement = match is_release {
                true if weights.is_empty() => Settlement::Release,
                true => return Err(ApiError::invalid("only `complete` takes a `usage`")),
                false => Settlement::Complete(weights),
            };
            let chosen =
                pools.iter().filter(|it| pool.as_ref().is_none_or(|name| it.as_str() == name));
            let seats =
                BTreeSet::from_iter(chosen.map(|it| ShardId::of_pool(it, self.node.shards)));
            if let Some(name) = pool.filter(|_| seats.is_empty()) {
                return Err(ApiError::not_found(format!("there is no pool {name:?}")));
            }
            asked.extend(
                seats.into_iter().map(|it| (it, index, (lease_id.clone(), settlement.clone()))),
            );
            Ok(SettleReply { lease_id, state: Settled::Unknown })
        };
        let mut replies =
            Vec::from_iter((0..).zip(requests).map(|(index, it)| prepare(index, it?)));
        let bytes = |(id, how): &(LeaseId, Settlement)| id.as_str().len() + how.bytes();
        for (index, answer) in self.ask_pools(asked, PoolQuestion::Settle, bytes).await {
            match (&mut replies[index], answer) {
                (Ok(reply), Ok(state)) => reply.state = reply.state.max(state),
                (reply, Err(error)) => *reply = Err(error),
                (Err(_), Ok(_)) => {}
            }
        }
        replies
    }

    /// Asks each seat about its items, in order and in as few messages as hold them.
    async fn ask_pools<T: Send, Answer: DeserializeOwned + Send>(
        &self,
        items: Vec<(ShardId, usize, T)>,
        question: fn(Vec<T>) -> PoolQuestion,
        bytes: fn(&T) -> usize,
    ) -> Vec<(usize, Result<Answer>)> {
        let mut by_seat = BTreeMap::<_, std::collections::VecDeque<_>>::new();
        for (seat, index, item) in items {
            by_seat.entry(seat).or_default().push_back((index, item));
        }
        let room = self.node.room_bytes() / DECISION_GROWTH;
        let asks = by_seat.into_iter().map(|(seat, mut items)| async move {
            let mut answers = Vec::new();
            while !items.is_empty() {
                let part = take_bytes(&mut items, room, |(_, item)| bytes(item));
                let (indices, part): (Vec<_>, Vec<_>) = part.into_iter().unzip();
                match self.node.ask_pool::<Vec<Answer>>(seat, question(part), Duration::ZERO).await
                {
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

fn reservation(request: ReserveRequest, limits: &Limits, spends: bool) -> Result<Reservation> {
    let ReserveRequest { lease_id, requirements, wait, priority } = request;
    if wait > Some(MAX_WAIT) {
        return Err(ApiError::invalid("`wait` is at most 5 minutes; ask again to wait longer"));
    }
    if requirements.len() > Demand::MAX_PER_CLAIM {
        return Err(Refusal::Count.into());
    }
    let demand = |Requirement { name, partition, tier, weight }| {
        let limit = name.parse().map_err(invalid)?;
        let bucket = BucketId { limit, partition: partition.unwrap_or_else(Key::empty) };
        Ok(Demand {
            bucket,
            tier: tier.unwrap_or_else(Key::empty),
            weight: weight.map_or(1, |it| it.0),
        })
    };
    let demands = Demand::merge(requirements.into_iter().map(demand).collect::<Result<Vec<_>>>()?);
    let pool = match limits.check(&demands) {
        // It may repeat a grant from before the limit was lowered, which only the pool knows.
        Err(Refusal::Overweight { name, .. }) if lease_id.is_some() => {
            limits.get(&name)?.pool.clone()
        }
        pool => pool?.clone(),
    };
    let lease = lease_id.map_or_else(|| Ok(LeaseId::random()), |id| id.parse()).map_err(invalid)?;
    let claim = Claim { lease, holder: Holder::Caller, priority: priority.unwrap_or(0), demands };
    Ok(Reservation { claim, pool, wait: wait.filter(|_| spends).unwrap_or_default() })
}

fn invalid(error: InvalidName) -> ApiError {
    ApiError::invalid(error.to_string())
}
