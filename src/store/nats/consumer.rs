//! A short-lived pull consumer: the fast way to read a stream.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_nats::{ServerInfo, StatusCode};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::{Instant, timeout};

use super::api::{Api, Code, Refusal, Reply, leaderless};
use super::reader::Cursor;
use super::socket::{CALL_TIMEOUT, Delivery, Subscription, lock};
use super::{JetStream, wire};
use crate::model::Time;
use crate::protocol::{Names, Stream};
use crate::store::{Message, Result, StoreError, Stored, disconnected, timed_out};

/// A new pull goes out while the server still owes this many messages, so it never waits for a
/// pull.
const PULL_MESSAGES: usize = 1000;
/// So many small events fit in the bytes of a pull. With fewer, a router that is 10 ms from NATS
/// could not keep up with one publisher.
const PULL_EVENTS: usize = 6000;
/// Where a server allows only smaller pulls, up to this many are open.
const MAX_PULLS: usize = 8;
/// Twice the default `max_payload`. With two pulls open, the router reads about 4 MiB ahead. Other
/// readers are many and short-lived, and take half of that.
const PULL_BYTES: usize = 2 << 20;
/// What all of a node's consumers may have pulled: enough for the router and 16 shards that start.
const BUDGET_BYTES: usize = 40 << 20;
/// Each consumer takes at least `PULL_BYTES` of the budget.
pub const MAX_CONSUMERS: usize = BUDGET_BYTES / PULL_BYTES;
/// So many consumers can exist, however large a server allows messages to be.
const FEWEST_CONSUMERS: usize = 4;
/// A message's subject and reply count against a pull's bytes too.
const SUBJECT_ALLOWANCE_BYTES: usize = 64 * 1024;
const PULL_LIFETIME: Duration = Duration::from_mins(10);
/// A quarter of `CALL_TIMEOUT`, so that an idle consumer is given up only after four missed beats.
const HEARTBEAT: Duration = Duration::from_millis(500);
/// After this long without a pull, the server removes a consumer that a crash left behind. Until
/// then it counts against the account's limit.
const ABANDONED_AFTER: Duration = Duration::from_secs(10);
/// A node warns of a limit on consumers once it has been in the way for longer than an abandoned
/// consumer lasts.
const WARN_AFTER: Duration = ABANDONED_AFTER.saturating_add(Duration::from_secs(5));

/// What a node's consumers share.
pub struct Consumers {
    budget: Arc<Semaphore>,
    /// Set once the account has shown that it has no tier for one replica.
    need_replicas: AtomicBool,
    /// For each stream: since when, and until when, the account has refused a further consumer.
    refused: Mutex<BTreeMap<Stream, (Instant, Instant)>>,
}

impl Default for Consumers {
    fn default() -> Self {
        let (need_replicas, refused) = Default::default();
        Self { budget: Arc::new(Semaphore::new(BUDGET_BYTES)), need_replicas, refused }
    }
}

impl Consumers {
    pub fn warning(&self, names: &Names) -> Option<String> {
        let mut refused = lock(&self.refused);
        refused.retain(|_, (_, last)| last.elapsed() < ABANDONED_AFTER);
        let (&stream, _) = refused.iter().find(|(_, (first, last))| *last - *first > WARN_AFTER)?;
        Some(format!(
            "the account allows no further consumer of {}, so it is read message by message, which \
             is slow. Raise the account's max_consumers.",
            names.stream(stream)
        ))
    }

    fn note_refusal(&self, stream: Stream) {
        let now = Instant::now();
        let first = || {
            tracing::warn!(?stream, "the account allows no further consumer; reading without one");
            (now, now)
        };
        lock(&self.refused).entry(stream).or_insert_with(first).1 = now;
    }
}

pub enum Creation {
    Created(Box<Consumer>),
    /// This node has as many consumers as it allows itself.
    Busy,
    /// The account has as many consumers as it allows.
    Refused,
}

pub struct Consumer {
    jetstream: Arc<JetStream>,
    api: Api,
    /// `<stream>.<consumer>`
    path: String,
    inbox: String,
    /// The pulls bound this queue: the server sends at most `pull_bytes` for each.
    deliveries: mpsc::UnboundedReceiver<Delivery>,
    server: watch::Receiver<ServerInfo>,
    _subscription: Subscription,
    _budget: OwnedSemaphorePermit,
    pull_messages: usize,
    pull_bytes: usize,
    /// A new pull goes out when no more than this is owed.
    pull_below: usize,
    /// The messages that were pulled, and that the server has neither delivered nor given up.
    owed: usize,
    delivered: u64,
}

#[derive(Deserialize)]
struct Created {
    name: String,
    config: Limits,
}

#[derive(Deserialize)]
struct Limits {
    /// The server's `max_request_batch`, if it has one.
    max_batch: Option<NonZeroUsize>,
}

impl Consumer {
    pub async fn create(api: Api, cursor: &Cursor) -> Result<Creation> {
        let (jetstream, stream) = (cursor.jetstream.clone(), cursor.stream);
        let (wanted, usual) = match stream {
            Stream::Events => (PULL_EVENTS, PULL_BYTES),
            _ => (PULL_MESSAGES, PULL_BYTES / 2),
        };
        let pull_bytes = usual.max(api.connection.max_payload() + SUBJECT_ALLOWANCE_BYTES);
        let cost = (2 * pull_bytes).min(BUDGET_BYTES / FEWEST_CONSUMERS) as u32;
        let Ok(_budget) = jetstream.consumers.budget.clone().try_acquire_many_owned(cost) else {
            return Ok(Creation::Busy);
        };
        let Created { name, config } = match request(&api, cursor).await? {
            Ok(created) => created,
            Err(Refusal { code: Code::MAXIMUM_CONSUMERS_LIMIT, .. }) => {
                jetstream.consumers.note_refusal(stream);
                return Ok(Creation::Refused);
            }
            Err(refusal) => return Err(refusal.into()),
        };
        lock(&jetstream.consumers.refused).remove(&stream);

        let inbox = api.connection.new_inbox();
        let (sender, deliveries) = mpsc::unbounded_channel();
        let handler = Box::new(move |delivery| {
            let _ = sender.send(delivery);
            None
        });
        let pull_messages = config.max_batch.map_or(wanted, |most| wanted.min(most.get()));
        let mut consumer = Self {
            _subscription: api.connection.socket.subscribe(&inbox, None, handler)?,
            server: api.connection.socket.watch_server(),
            path: format!("{}.{name}", jetstream.names.stream(stream)),
            pull_messages,
            pull_below: wanted.min(pull_messages * (MAX_PULLS - 1)),
            owed: 0,
            delivered: 0,
            jetstream,
            api,
            inbox,
            deliveries,
            _budget,
            pull_bytes,
        };
        consumer.pull().await?;
        Ok(Creation::Created(consumer.into()))
    }

    /// The messages that have arrived, which are none after a notice. An error ends the consumer.
    pub async fn next(&mut self) -> Result<Vec<Stored>> {
        let mut arrived = Vec::new();
        let arrival = self.deliveries.recv_many(&mut arrived, PULL_MESSAGES);
        let count = tokio::select! {
            biased;
            count = timeout(CALL_TIMEOUT, arrival) => count.map_err(|_| timed_out())?,
            // A server that leaves the cluster may have had this consumer, and does not say so.
            _ = self.server.changed() => return Err(StoreError::Unavailable("the cluster changed".into())),
        };
        if count == 0 {
            return Err(disconnected());
        }
        let mut batch = Vec::with_capacity(arrived.len());
        for message in arrived {
            // A stored message may have a status line too, but a notice has no reply subject.
            match message.reply() {
                Some(_) => batch.push(self.handle_message(&message)?),
                None => self.handle_notice(&message)?,
            }
        }
        self.pull().await?;
        Ok(batch)
    }

    async fn pull(&mut self) -> Result<()> {
        while self.owed <= self.pull_below {
            let request = json!({
                "batch": self.pull_messages,
                "max_bytes": self.pull_bytes,
                "expires": PULL_LIFETIME.as_nanos(),
                "idle_heartbeat": HEARTBEAT.as_nanos(),
            });
            let subject = self.api.subject(&format!("CONSUMER.MSG.NEXT.{}", self.path));
            let pull = Message::new(subject, request.to_string());
            self.api.connection.send(Message { reply: Some(self.inbox.clone()), ..pull }).await?;
            self.owed += self.pull_messages;
        }
        Ok(())
    }

    fn handle_message(&mut self, message: &Delivery) -> Result<Stored> {
        let position = message.reply().and_then(|it| Position::parse(str::from_utf8(it).ok()?));
        let position = position.filter(|it| it.delivery == self.delivered + 1).ok_or_else(gap)?;
        self.delivered += 1;
        self.owed = self.owed.saturating_sub(1);
        let (subject, body) = (wire::subject_text(message.subject()), message.shared_body());
        Ok(wire::stored(position.seq, position.at, subject, message.header_block(), body))
    }

    fn handle_notice(&mut self, notice: &Delivery) -> Result<()> {
        let headers = wire::parse_headers(notice.header_block()).headers;
        let number = |name| headers.get(name)?.parse::<u64>().ok();
        let (status, description) = wire::status(notice).unzip();
        let description = description.filter(|it| !it.is_empty()).unwrap_or("nobody serves it");
        if status == Some(StatusCode::IDLE_HEARTBEAT) {
            let missed = number("Nats-Last-Consumer").is_some_and(|last| last > self.delivered);
            return if missed { Err(gap()) } else { Ok(()) };
        }
        // A pull that ran out of time or bytes says how many messages it still owed.
        let ended = || StoreError::Unavailable(format!("the consumer ended: {description}"));
        let given_back = number("Nats-Pending-Messages").ok_or_else(ended)? as usize;
        if given_back == self.pull_messages && status != Some(StatusCode::TIMEOUT) {
            // The next message fits no pull: it was stored under a larger `max_payload`.
            return Err(ended());
        }
        self.owed = self.owed.saturating_sub(given_back);
        Ok(())
    }
}

/// One replica is the cheapest. An account without a tier for that gets as many as the stream has.
async fn request(api: &Api, cursor: &Cursor) -> Result<Reply<Created>> {
    let JetStream { names, consumers, .. } = &*cursor.jetstream;
    let stream = names.stream(cursor.stream);
    let create = async |replicas: usize| {
        let request = json!({
            "stream_name": stream,
            "config": {
                "deliver_policy": "by_start_sequence",
                "opt_start_seq": cursor.next,
                "filter_subject": cursor.subject,
                "ack_policy": "none",
                "mem_storage": true,
                "num_replicas": replicas,
                "inactive_threshold": ABANDONED_AFTER.as_nanos(),
            },
        });
        let verb = format!("CONSUMER.CREATE.{stream}");
        api.request(&verb, &request, CALL_TIMEOUT).await.map_err(leaderless)
    };
    if !consumers.need_replicas.load(Relaxed) {
        match create(1).await? {
            Err(Refusal { code: Code::NO_LIMITS, .. }) => {
                consumers.need_replicas.store(true, Relaxed)
            }
            reply => return Ok(reply),
        }
    }
    match cursor.jetstream.location.replicas(cursor.stream) {
        Some(replicas) => create(replicas).await,
        None => create(api.describe(&stream).await?.replicas()).await,
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        let (Ok(runtime), Ok(api)) = (Handle::try_current(), self.jetstream.links.api()) else {
            return;
        };
        let verb = format!("CONSUMER.DELETE.{}", self.path);
        runtime.spawn(async move { api.call::<IgnoredAny>(&verb, &Value::Null).await });
    }
}

fn gap() -> StoreError {
    StoreError::Unavailable("a delivery went missing".into())
}

#[derive(Debug, PartialEq)]
struct Position {
    seq: u64,
    delivery: u64,
    at: Time,
}

impl Position {
    /// Reads `$JS.ACK.[<domain>.<account>.]<stream>.<consumer>.<tries>.<seq>.<delivery>.<time>…`.
    fn parse(reply: &str) -> Option<Self> {
        let is_short = reply.bytes().filter(|&byte| byte == b'.').count() == 8;
        let mut tokens = reply.split('.').skip(if is_short { 5 } else { 7 });
        let mut number = || tokens.next()?.parse().ok();
        Some(Self { seq: number()?, delivery: number()?, at: Time::from_nanos(number()?) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delivery_tells_its_position_in_either_form() {
        let position = Some(Position { seq: 20, delivery: 3, at: Time::from_nanos(400) });
        assert_eq!(Position::parse("$JS.ACK.S.c.1.20.3.400.0"), position);
        assert_eq!(Position::parse("$JS.ACK.hub.acc.S.c.1.20.3.400.0"), position);
        assert_eq!(Position::parse("$JS.ACK._.acc.S.c.1.20.3.400.0.token"), position);
        assert_eq!(Position::parse("_INBOX.x"), None);
    }
}
