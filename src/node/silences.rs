//! Which attempts have lately gone silent, and whether a run is being tried apart.
//!
//! One worker may serve every node and several functions. So these facts are the same for all
//! functions, and nodes tell each other of them. Nothing is stored: where a fact is missing, a run
//! gets one more attempt.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use futures_util::StreamExt;
use tokio::sync::Notify;

use super::{Context, Halt};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::protocol::codec;
use crate::protocol::peer::SilenceNews;
use crate::store::{Listener, Message};
use crate::throttle::Silence;

/// Older silences are forgotten. A forgotten one counts as overlapping others, so its run is tried again.
const MAX_KEPT: usize = 1024;

#[derive(Default)]
pub struct SilenceLog {
    facts: Mutex<Facts>,
    has_news: Notify,
}

#[derive(Default)]
struct Facts {
    recent: VecDeque<Silence>,
    apart_until: BTreeMap<ShardId, Time>,
    /// What the other nodes have not been told.
    untold_silences: Vec<Silence>,
    untold_apart: BTreeMap<ShardId, Time>,
}

impl Facts {
    fn add(&mut self, silence: Silence) {
        self.recent.truncate(MAX_KEPT - 1);
        self.recent.push_front(silence);
    }
}

impl SilenceLog {
    pub fn note(&self, silence: Silence) {
        let mut facts = self.facts.lock().unwrap();
        facts.add(silence);
        if facts.untold_silences.len() < MAX_KEPT {
            facts.untold_silences.push(silence);
        }
        self.has_news.notify_one();
    }

    /// Whether that silence is known, and no other that overlaps it.
    pub fn was_alone(&self, silence: Silence) -> bool {
        let facts = self.facts.lock().unwrap();
        facts.recent.iter().filter(|it| it.overlaps(&silence)).eq([&silence])
    }

    /// Takes the turn for a shard's round, unless a shard has it. `set_apart` must follow the round.
    pub fn take_turn_apart(&self, shard: ShardId, now: Time) -> bool {
        let mut facts = self.facts.lock().unwrap();
        facts.apart_until.retain(|_, until| *until > now);
        let is_free = facts.apart_until.is_empty();
        if is_free {
            facts.apart_until.insert(shard, Time::NEVER);
        }
        is_free
    }

    /// Says until when one of this node's shards tries a run apart, if it does.
    pub fn set_apart(&self, shard: ShardId, until: Option<Time>) {
        let mut facts = self.facts.lock().unwrap();
        let old = match until {
            Some(until) => facts.apart_until.insert(shard, until),
            None => facts.apart_until.remove(&shard),
        };
        if old != until {
            facts.untold_apart.insert(shard, until.unwrap_or(Time::ZERO));
            self.has_news.notify_one();
        }
    }
}

/// Tells the other nodes what this one learns, and takes in what they tell.
pub async fn share(context: Arc<Context>, mut news: Listener) -> Result<(), Halt> {
    let SilenceLog { facts, has_news } = &context.silences;
    loop {
        tokio::select! {
            biased;
            () = has_news.notified() => {
                let body = {
                    let mut facts = facts.lock().unwrap();
                    let silences = std::mem::take(&mut facts.untold_silences);
                    let apart_until = std::mem::take(&mut facts.untold_apart).into_iter().collect();
                    codec::encode(&SilenceNews { from: context.incarnation, silences, apart_until })
                };
                let message = Message::new(context.names().silences(), body);
                if let Err(error) = context.nats.once().publish(vec![message]).await {
                    context.nats.note(&error);
                }
            }
            Some(message) = news.next() => {
                let heard = codec::decode::<SilenceNews>(&message.body).ok();
                if let Some(heard) = heard.filter(|it| it.from != context.incarnation) {
                    let mut facts = facts.lock().unwrap();
                    heard.silences.into_iter().for_each(|silence| facts.add(silence));
                    facts.apart_until.extend(heard.apart_until);
                }
            }
        }
    }
}
