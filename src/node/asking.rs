//! Questions to the holders of roles, wherever they are.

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
use crate::model::LineId;
use crate::protocol::peer::{Command, Question, RoleRequest, RouteThrough, Routed, ShardAsk};
use crate::protocol::pool::{PoolAsk, PoolQuestion};
use crate::protocol::{Stream, codec};
use crate::store::Message;

/// A holder forgets a question that it could not answer in this time.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// Long enough for a role to change hands.
const PATIENCE: Duration = Duration::from_secs(4);
/// For a shard whose rounds are very slow. It leaves the API time to answer.
const COMMAND_PATIENCE: Duration = Duration::from_secs(7);
/// A router that is far behind must not keep an operator waiting.
const ROUTER_PATIENCE: Duration = Duration::from_secs(1);
/// A waiter repeats its question this much later for each waiter before it on its node. So 40,000
/// of them send their pool about 2,000 questions a second, and not 20,000.
const DELAY_PER_WAITER: Duration = Duration::from_micros(500);

#[derive(Debug, thiserror::Error)]
#[error("{0} did not answer in time, and may or may not have acted; try again")]
pub struct Unanswered(Role);

/// A place in each shard's intake that it must reach before it answers.
#[derive(Default)]
pub struct Barrier(Routed);

impl Context {
    /// Behind all events that are stored by now, or behind none if the router is far from them.
    pub async fn barrier(&self) -> Barrier {
        let events = self.nats.once().info(Stream::Events).await;
        let last = events.map_or(0, |info| self.checkpoint().number_of(info.last_seq));
        let barrier = self.barrier_after(last).await;
        barrier.unwrap_or_default()
    }

    /// Behind the runs of one event, and of the configuration that this node knows.
    pub async fn barrier_after(&self, event_seq: u64) -> Result<Barrier, Unanswered> {
        let through = RouteThrough { event_seq, config_seq: self.config().seq };
        self.ask(Role::Router, through, ROUTER_PATIENCE).await.map(Barrier)
    }

    pub async fn ask_shard_of<Answer: DeserializeOwned>(
        &self,
        line: &LineId,
        barrier: &Barrier,
        question: Question,
    ) -> Result<Answer, Unanswered> {
        self.ask_shard(ShardId::of(line, self.shards), barrier, question).await
    }

    /// Repeats the command while there is no answer, as a question is repeated. But it takes the
    /// answer to any of its tries, so a shard that is merely slow is heard, and its first count too.
    pub async fn command<Answer: DeserializeOwned>(
        &self,
        shard: ShardId,
        command: Command,
    ) -> Result<Answer, Unanswered> {
        let role = Role::Shard(shard);
        let request = self.request_to(role, ShardAsk::Command(command));
        let tries = async {
            let (mut replies, mut backoff) = (FuturesUnordered::new(), Backoff::default());
            loop {
                replies.push(self.nats.once().request(request.clone(), COMMAND_PATIENCE));
                tokio::select! {
                    biased;
                    Some(reply) = replies.next() => match reply.map(|it| codec::decode(&it.body)) {
                        Ok(Ok(answer)) => return answer,
                        _ => backoff.pause().await,
                    },
                    () = sleep(ANSWER_TIMEOUT) => {}
                }
            }
        };
        timeout(COMMAND_PATIENCE, tries).await.map_err(|_| Unanswered(role))
    }

    pub async fn ask_pool<Answer: DeserializeOwned>(
        &self,
        role: ShardId,
        question: PoolQuestion,
    ) -> Result<Answer, Unanswered> {
        let ask = PoolAsk { config_seq: self.config().seq, question };
        self.ask(Role::Pool(role), ask, PATIENCE).await
    }

    /// Waits in a pool's line, behind `ahead` other callers of this node. A pool's next holder
    /// knows of no waiter, so the question is repeated until it is answered.
    pub async fn wait_for_pool(
        &self,
        role: ShardId,
        claim: Claim,
        wait: Duration,
        ahead: usize,
    ) -> Result<Result<Decision, Refusal>, Unanswered> {
        let question = PoolQuestion::Wait { claim, deadline: self.now() + wait };
        let ask = PoolAsk { config_seq: self.config().seq, question };
        let (end, delay) = (Instant::now() + wait, DELAY_PER_WAITER * ahead as u32);
        let interval = || ANSWER_TIMEOUT + delay.min(end - Instant::now());
        self.ask_every(interval, Role::Pool(role), ask, wait + PATIENCE).await
    }

    /// What one message between nodes should hold at most.
    pub fn room_bytes(&self) -> usize {
        self.nats.once().max_payload() / 2
    }

    pub async fn ask_shard<Answer: DeserializeOwned>(
        &self,
        shard: ShardId,
        Barrier(routed): &Barrier,
        question: Question,
    ) -> Result<Answer, Unanswered> {
        let after_chunk = routed.get(shard.index()).copied().unwrap_or(0);
        self.ask(Role::Shard(shard), ShardAsk::Question { after_chunk, question }, PATIENCE).await
    }

    fn request_to(&self, role: Role, ask: impl Serialize) -> Message {
        Message::new(self.names().role(role), codec::encode(&RoleRequest::Ask(ask)))
    }

    async fn ask<Answer: DeserializeOwned>(
        &self,
        role: Role,
        ask: impl Serialize,
        patience: Duration,
    ) -> Result<Answer, Unanswered> {
        self.ask_every(|| ANSWER_TIMEOUT, role, ask, patience).await
    }

    async fn ask_every<Answer: DeserializeOwned>(
        &self,
        interval: impl Fn() -> Duration,
        role: Role,
        ask: impl Serialize,
        patience: Duration,
    ) -> Result<Answer, Unanswered> {
        let request = self.request_to(role, ask);
        let tries = async {
            let mut backoff = Backoff::default();
            loop {
                let reply = self.nats.once().request(request.clone(), interval()).await;
                if let Ok(Ok(answer)) = reply.map(|reply| codec::decode(&reply.body)) {
                    return answer;
                }
                backoff.pause().await;
            }
        };
        timeout(patience, tries).await.map_err(|_| Unanswered(role))
    }
}
