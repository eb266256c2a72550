//! Requests to the holders of roles, on whichever node they are.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::Context;
use super::retrying_store::Backoff;
use crate::cluster::{Role, ShardId};
use crate::limits::{Claim, Decision, Refusal};
use crate::protocol::peer::{Request, RoleRequest, RouteThrough, Routed, RouterCall};
use crate::protocol::pool::{PoolCall, PoolRequest, Wait};
use crate::protocol::shard::{Command, Query, ShardRequest};
use crate::protocol::{Stream, codec};
use crate::store::Message;

/// A request is repeated after this long, and its holder forgets the old one. Two tries fit
/// [`TIMEOUT`].
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// Peers take a frozen node for gone after 3 s, and its roles change hands within one more.
const TIMEOUT: Duration = Duration::from_secs(4);
/// For a shard whose rounds are very slow. It leaves 1 s of an API call's 8 for the rest of the
/// call.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(7);
/// A router that is not far behind catches up in milliseconds. One that is must not keep an
/// operator waiting.
const ROUTER_TIMEOUT: Duration = Duration::from_secs(1);
/// Longer than a request takes to reach its pool and be committed there.
const OVERLAP: Duration = Duration::from_secs(1);
/// A waiter repeats its request this much later for each waiter before it on its node. So 40,000 of
/// them send their pool about 2,000 requests a second, and not 20,000.
const DELAY_PER_WAITER: Duration = Duration::from_micros(500);

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0} did not answer in time, and may or may not have acted; try again")]
pub struct Unanswered(Role);

/// For each shard, the chunk of its intake that it must have taken in before it replies.
#[derive(Clone, Default)]
pub struct Barrier(Routed);

impl Context {
    /// A barrier behind all events that are stored by now. If the router is far behind, it is no
    /// barrier.
    pub async fn own_barrier(&self) -> Barrier {
        let events = self.nats.once().info(Stream::Events).await;
        let last = events.map_or(0, |info| self.checkpoint().number_of(info.last_seq));
        let barrier = self.barrier_after(last).await;
        barrier.unwrap_or_default()
    }

    /// A barrier behind the runs of one event, and behind the configuration that this node knows.
    pub async fn barrier_after(&self, event_seq: u64) -> Result<Barrier, Unanswered> {
        let through = RouteThrough { event_seq, config_seq: self.config().seq };
        self.request(Role::Router, RouterCall::from(through), ROUTER_TIMEOUT).await.map(Barrier)
    }

    /// Repeats the command while there is no reply, like any request. But it takes the reply to any
    /// of its tries. So a shard that is merely slow is heard, with the count from when it first
    /// cancelled.
    pub async fn command<C: Request<Family = Command>>(
        &self,
        shard: ShardId,
        command: C,
    ) -> Result<C::Reply, Unanswered> {
        let request = ShardRequest::Command(command.into());
        self.request_every(
            || REPLY_TIMEOUT,
            COMMAND_TIMEOUT,
            Role::Shard(shard),
            request,
            COMMAND_TIMEOUT,
        )
        .await
    }

    pub async fn call_pool<C: Request<Family = PoolCall>>(
        &self,
        role: ShardId,
        call: C,
    ) -> Result<C::Reply, Unanswered> {
        let request = PoolRequest { config_seq: self.config().seq, call: call.into() };
        self.request(Role::Pool(role), request, TIMEOUT).await
    }

    /// Waits in a pool's line, behind `ahead` other callers of this node. A pool's next holder
    /// knows of no waiter, so the request is repeated until it is answered.
    pub async fn wait_for_pool(
        &self,
        role: ShardId,
        claim: Claim,
        wait: Duration,
        ahead: usize,
    ) -> Result<Result<Decision, Refusal>, Unanswered> {
        let call = Wait { claim, deadline: self.now() + wait }.into();
        let request = PoolRequest { config_seq: self.config().seq, call };
        let (end, delay) = (Instant::now() + wait, DELAY_PER_WAITER * ahead as u32);
        let interval = || REPLY_TIMEOUT + delay.min(end - Instant::now());
        // A grant that is on its way when the request is repeated would otherwise come late.
        self.request_every(interval, OVERLAP, Role::Pool(role), request, wait + TIMEOUT).await
    }

    /// What one message between nodes should hold at most.
    pub fn room_bytes(&self) -> usize {
        self.nats.once().max_payload() / 2
    }

    pub async fn query<Q: Request<Family = Query>>(
        &self,
        shard: ShardId,
        Barrier(routed): &Barrier,
        query: Q,
    ) -> Result<Q::Reply, Unanswered> {
        let (after_chunk, query) = (routed.get(shard.index()).copied().unwrap_or(0), query.into());
        self.request(Role::Shard(shard), ShardRequest::Query { after_chunk, query }, TIMEOUT).await
    }

    pub(super) fn request_to(&self, role: Role, request: impl Serialize) -> Message {
        Message::new(self.names().role(role), codec::encode(&RoleRequest::Request(request)))
    }

    async fn request<Reply: DeserializeOwned>(
        &self,
        role: Role,
        request: impl Serialize,
        limit: Duration,
    ) -> Result<Reply, Unanswered> {
        self.request_every(|| REPLY_TIMEOUT, Duration::ZERO, role, request, limit).await
    }

    /// The reply to each try is still taken for `overlap` after the next try has begun.
    async fn request_every<Reply: DeserializeOwned>(
        &self,
        interval: impl Fn() -> Duration,
        overlap: Duration,
        role: Role,
        request: impl Serialize,
        limit: Duration,
    ) -> Result<Reply, Unanswered> {
        let request = self.request_to(role, request);
        let tries = async {
            let (mut replies, mut backoff) = (FuturesUnordered::new(), Backoff::default());
            loop {
                let interval = interval();
                replies.push(self.nats.once().request(request.clone(), interval + overlap));
                let mut next_try = std::pin::pin!(sleep(interval));
                loop {
                    tokio::select! {
                        biased;
                        Some(reply) = replies.next() => match reply.map(|it| codec::decode(&it.body)) {
                            Ok(Ok(answer)) => return answer,
                            _ if replies.is_empty() => break backoff.pause().await,
                            _ => {}
                        },
                        () = &mut next_try => break,
                    }
                }
            }
        };
        timeout(limit, tries).await.map_err(|_| Unanswered(role))
    }
}
