//! Pings between nodes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;

use super::{Context, Halt, Persistent};
use crate::cluster::{Incarnation, Ping, Seat, ShardId};
use crate::protocol::api::{NodeSummary, NodesReply};
use crate::protocol::codec;
use crate::protocol::peer::Pong;
use crate::store::{Listener, Message, StoreError};

const PING_TIMEOUT: Duration = Duration::from_millis(500);

/// A task of its own, so that a busy seat does not make the node look dead.
pub async fn answer_pings(context: Arc<Context>, mut pings: Listener) -> Result<(), Halt> {
    while let Some(ping) = pings.next().await {
        if let Some(reply) = ping.reply {
            let pong = Message::new(reply, codec::encode(&context.pong()));
            let _ = context.nats.once().publish(vec![pong]).await;
        }
    }
    Ok(())
}

pub async fn ping(nats: &Persistent, peer: Incarnation) -> (Ping, Pong) {
    let ping = Message::new(nats.names().node(peer), codec::encode(&()));
    match nats.once().request(ping, PING_TIMEOUT).await {
        // A newer node is alive too, even if this one cannot read what it says.
        Ok(pong) => (Ping::Answered, codec::decode(&pong.body).unwrap_or_default()),
        Err(StoreError::NoResponders) => (Ping::Absent, Pong::default()),
        Err(_) => (Ping::Silent, Pong::default()),
    }
}

impl Context {
    /// What the members that answer say is wrong, without repeats.
    pub async fn warnings(&self) -> Vec<String> {
        let members = Vec::from_iter(self.roster.borrow().value.members().values().copied());
        let others = members.into_iter().filter(|&peer| peer != self.incarnation);
        let answers = join_all(others.map(|peer| ping(&self.nats, peer))).await;
        let pongs = answers.into_iter().map(|(_, pong)| pong).chain([self.pong()]);
        Vec::from_iter(BTreeSet::from_iter(pongs.flat_map(|pong| pong.warnings)))
    }

    /// Asks every member what it serves.
    pub async fn survey(&self) -> NodesReply {
        let roster = self.roster.borrow().value.clone();
        let answers = join_all(roster.members().values().map(|&peer| ping(&self.nats, peer))).await;
        let nodes = roster.members().iter().zip(answers).map(|((id, &peer), (ping, pong))| {
            let served = roster.seats_of(peer).filter(|lease| pong.serving.contains(lease));
            let served = Vec::from_iter(served.map(|(seat, _)| seat));
            let shards = ShardId::all(self.shards).filter(|&it| served.contains(&Seat::Shard(it)));
            NodeSummary {
                id: id.clone(),
                shards: shards.count() as u16,
                router: served.contains(&Seat::Router),
                answering: ping == Ping::Answered,
                counts: pong.counts,
            }
        });
        let nodes = Vec::from_iter(nodes);
        let served: u16 = nodes.iter().map(|node| node.shards).sum();
        let ready =
            self.is_in_touch() && served == self.shards && nodes.iter().any(|node| node.router);
        NodesReply { ready, shards: self.shards, nodes }
    }
}
