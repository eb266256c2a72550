//! Pings between nodes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;

use super::{ApiContext, Fault, Halt, RetryingStore, faults};
use crate::cluster::{Incarnation, Ping, Role, ShardId};
use crate::model::FunctionName;
use crate::protocol::api::{NodeSummary, NodesReply};
use crate::protocol::codec;
use crate::protocol::peer::{Counts, NodeRequest, Pong};
use crate::protocol::reports::Problems;
use crate::store::{Listener, Message, StoreError};

/// Ten times the longest round trip that G3 allows for, so that a busy peer is not taken for gone.
const PING_TIMEOUT: Duration = Duration::from_millis(500);

/// Runs as a task of its own, so that a busy role does not make the node look dead.
pub async fn answer_pings(context: Arc<ApiContext>, mut pings: Listener) -> Result<(), Halt> {
    while let Some(ping) = pings.next().await {
        if let Some(reply) = ping.reply {
            let answer = match codec::decode(&ping.body) {
                Ok(NodeRequest::Problems) => codec::encode(&context.own_problems()),
                // A newer node must not take this one for dead.
                Ok(NodeRequest::Ping) | Err(_) => codec::encode(&context.pong()),
            };
            let _ = context.nats.once().publish(vec![Message::new(reply, answer)]).await;
        }
    }
    Ok(())
}

/// The peer's reply, or the way in which it is missing.
pub async fn ping(nats: &RetryingStore, peer: Incarnation) -> Result<Pong, Ping> {
    let ping = Message::new(nats.names().node(peer), codec::encode(&NodeRequest::Ping));
    match nats.once().request(ping, PING_TIMEOUT).await {
        // A newer node is alive too, even if this one cannot read what it says.
        Ok(pong) => Ok(codec::decode(&pong.body).unwrap_or_default()),
        Err(StoreError::NoResponders) => Err(Ping::Absent),
        Err(_) => Err(Ping::Silent),
    }
}

impl ApiContext {
    pub fn counts(&self) -> Counts {
        *self.counts.lock().unwrap()
    }

    pub(super) fn pong(&self) -> Pong {
        let serving = self.serving.lock().unwrap().clone().into_iter().collect();
        Pong {
            serving,
            counts: self.counts(),
            file: self.file,
            owner: self.owner.clone(),
            commit_ms: self.round_trips.commit_ms(),
        }
    }

    fn own_problems(&self) -> Problems {
        let odd_replies = self.odd_replies.recent(self.now()).into_iter().map(|it| {
            let Fault { function, source, cause, .. } = it;
            match function == FunctionName::none() {
                true => format!("a caller of `complete` has passed on an odd {source}: {cause}"),
                false => {
                    format!("a worker of `{function}` has replied with an odd {source}: {cause}")
                }
            }
        });
        let mut warnings = self.nats.once().warnings();
        warnings.extend(self.warnings.lock().unwrap().values().cloned().chain(odd_replies));
        warnings.extend(self.http.warnings(&self.config().config));
        warnings.extend(self.traces.as_ref().and_then(|traces| traces.warning()));
        warnings.extend(self.lost_history.warning());
        let failures = self.failures.recent(self.now()).into_iter().map(Into::into).collect();
        Problems { commit_ms: self.round_trips.commit_ms(), warnings, failures }
    }

    /// What the members say is wrong, without repeats. It has the failing expressions of
    /// `function`, or else of all functions in the configuration.
    pub async fn problems(&self, function: Option<&FunctionName>) -> Problems {
        let members = Vec::from_iter(self.roster.borrow().value.members().values().copied());
        let ask = async |peer| {
            let request =
                Message::new(self.names().node(peer), codec::encode(&NodeRequest::Problems));
            codec::decode(&self.nats.once().request(request, PING_TIMEOUT).await.ok()?.body).ok()
        };
        let others = members.into_iter().filter(|&peer| peer != self.incarnation);
        let answers = join_all(others.map(ask)).await.into_iter().flatten();
        let (mut warnings, mut failures, live) = (BTreeSet::new(), Vec::new(), self.config());
        let mut commit_ms = 0.0;
        for problems in answers.chain([self.own_problems()]) {
            commit_ms = problems.commit_ms.max(commit_ms);
            warnings.extend(problems.warnings);
            failures.extend(problems.failures);
        }
        failures.retain(|it| {
            function
                .map_or(live.config.functions.contains_key(&it.function), |one| it.function == *one)
        });
        Problems {
            commit_ms,
            warnings: Vec::from_iter(warnings),
            failures: faults::merge(failures.into_iter()),
        }
    }

    /// Asks every member what it serves.
    pub async fn survey(&self) -> NodesReply {
        let roster = self.roster.borrow().value.clone();
        let answers = join_all(roster.members().values().map(|&peer| ping(&self.nats, peer)));
        let (answers, Problems { warnings, .. }) =
            tokio::join!(biased; answers, self.problems(None));
        let nodes = roster.members().iter().zip(answers).map(|((id, &peer), reply)| {
            let (answering, pong) = (reply.is_ok(), reply.unwrap_or_default());
            let served = roster.roles_of(peer).filter(|it| pong.serving.contains(it));
            let served = Vec::from_iter(served.map(|(role, _)| role));
            let shards = ShardId::all(self.shards).filter(|&it| served.contains(&Role::Shard(it)));
            NodeSummary {
                id: id.clone(),
                shards: shards.count() as u16,
                router: served.contains(&Role::Router),
                answering,
                counts: pong.counts,
                commit_ms: pong.commit_ms,
            }
        });
        let nodes = Vec::from_iter(nodes);
        let served: u16 = nodes.iter().map(|node| node.shards).sum();
        let ready = self.reaches_jetstream().is_ok()
            && served == self.shards
            && nodes.iter().any(|node| node.router);
        NodesReply { ready, shards: self.shards, nodes, warnings }
    }
}
