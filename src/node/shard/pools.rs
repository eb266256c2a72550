//! A shard's way to the pools: what its broker says goes out, and the pools' replies come in.

use std::sync::Arc;

use futures_util::StreamExt;

use super::unsent::BODY_IS_GONE;
use super::{Quota, Shard};
use crate::cluster::{Epoch, Role, ShardId};
use crate::limits::{Broker, Demand};
use crate::model::{DeadReason, Time};
use crate::node::configure::LiveConfig;
use crate::node::role::ready_now;
use crate::node::{Context, Halt};
use crate::protocol::peer::RoleRequest;
use crate::protocol::pool::{PoolAsk, PoolQuestion};
use crate::protocol::{Entry, codec};
use crate::store::{Listener, Message};
use crate::throttle::{Record, ShardState};

const MAX_REPLIES_PER_ROUND: usize = 1024;

pub struct Pools {
    context: Arc<Context>,
    pub broker: Broker,
    /// The configuration that the shard follows.
    live: Arc<LiveConfig>,
    /// The subject below which replies come.
    inbox: String,
    replies: Listener,
    heard: Option<Message>,
}

impl Pools {
    pub async fn listen(
        context: Arc<Context>,
        shard: ShardId,
        epoch: Epoch,
        live: Arc<LiveConfig>,
        state: &mut ShardState,
    ) -> Self {
        let inbox = context.names().rulings(shard, epoch);
        let replies = context.nats.listen(&format!("{inbox}.*"), None).await;
        let broker = Broker::new(shard.0, epoch.0);
        let mut pools = Self { context, broker, live: live.clone(), inbox, replies, heard: None };
        pools.configure(live, state);
        pools
    }

    pub fn configure(&mut self, live: Arc<LiveConfig>, state: &mut ShardState) {
        let shards = self.context.shards;
        // Every pool hears from a new owner, since the last one may have left passes open there.
        let roles = live.config.limits.0.values().map(|it| ShardId::of_pool(&it.pool, shards).0);
        self.broker.configure(&roles.collect(), state);
        self.live = live;
    }

    pub fn next_due(&self) -> Time {
        self.broker.next_due()
    }

    pub async fn reply(&mut self) {
        self.heard = self.replies.next().await;
        if self.heard.is_none() {
            std::future::pending().await
        }
    }

    pub fn hear_all(&mut self, state: &mut ShardState, now: Time) {
        for _ in 0..MAX_REPLIES_PER_ROUND {
            let Some(message) = self.heard.take().or_else(|| ready_now(&mut self.replies)) else {
                return;
            };
            let role = message.subject.rsplit('.').next().and_then(|role| role.parse().ok());
            match (role, codec::decode(&message.body)) {
                (Some(role), Ok(reply)) => self.broker.hear(role, reply, state, now),
                (Some(role), Err(_)) => self.broker.unreachable(role),
                (None, _) => {}
            }
        }
    }

    pub fn left(&mut self, record: &Record, at: Time) {
        self.broker.left(record, at);
    }

    fn demands(&self, entry: &Entry) -> Result<Arc<[Demand]>, (DeadReason, String)> {
        let config = &self.live.config;
        match config.functions.get(&entry.function).map(|function| function.fixed_demands()) {
            Some(Some(demands)) => Ok(demands),
            _ => entry.with_event(|event| config.demands(&entry.function, event)),
        }
    }
}

impl Shard {
    /// Ends a round that began at `began`: asks for the limits of the lines' next runs.
    pub(super) async fn talk_to_pools(&mut self, began: Time) -> Result<(), Halt> {
        let asked = self.pools.broker.take_asked(&mut self.state);
        if self.pools.broker.has_no_pools() {
            return Ok(());
        }
        let tickets = asked.iter().flat_map(|(_, tickets)| tickets);
        let bodies = Vec::from_iter(tickets.map(|ticket| ticket.run.body));
        let mut loads = self.bodies.load_these(bodies).await?.into_iter();
        let (context, room_bytes) = (self.context.clone(), self.context.room_bytes());
        for (line, tickets) in asked {
            let pools = &self.pools;
            let runs = tickets.into_iter().zip(loads.by_ref()).map(|(ticket, load)| {
                let entry = load.ok_or_else(|| (DeadReason::Failed, BODY_IS_GONE.to_owned()));
                (ticket, entry.and_then(|entry| Ok((entry.run_id(), pools.demands(&entry)?))))
            });
            let runs = Vec::from_iter(runs);
            if let Some(role) = pools.live.pool_role(&line.function, context.shards) {
                self.pools.broker.ask(&line, role.0, runs, room_bytes, &mut self.state);
            }
        }
        let now = self.now();
        let Pools { broker, live, inbox, .. } = &mut self.pools;
        broker.give_back_lapsed(began);
        let exchanges = broker.flush(&self.state, now, Quota::PACED, room_bytes);
        let messages = exchanges.into_iter().map(|(role, exchange)| {
            let ask = PoolAsk { config_seq: live.seq, question: PoolQuestion::Exchange(exchange) };
            let subject = context.names().role(Role::Pool(ShardId(role)));
            let reply = Some(format!("{inbox}.{role}"));
            Message { reply, ..Message::new(subject, codec::encode(&RoleRequest::Ask(ask))) }
        });
        let messages = Vec::from_iter(messages);
        if !messages.is_empty() {
            // The broker notices a loss from the replies that it does not get.
            let _ = context.nats.once().publish(messages).await;
        }
        Ok(())
    }
}
