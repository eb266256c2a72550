//! A short-lived pull consumer: the fast way to read a stream.

use std::sync::Arc;
use std::time::Duration;

use async_nats::StatusCode;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::api::Api;
use super::reader::Cursor;
use super::socket::{CALL_TIMEOUT, Delivery, Subscription};
use super::{Links, wire};
use crate::model::Time;
use crate::store::{Message, Result, StoreError, Stored, disconnected, timed_out};

/// A new pull goes out while the server still owes this many messages, so it never waits for a
/// pull.
const PULL_MESSAGES: usize = 1000;
/// Twice the default `max_payload`. With two pulls open, a reader reads about 4 MiB ahead.
const PULL_BYTES: usize = 2 << 20;
/// A message's subject and reply count against a pull's bytes too.
const SUBJECT_ALLOWANCE_BYTES: usize = 64 * 1024;
const PULL_LIFETIME: Duration = Duration::from_mins(10);
/// A quarter of `CALL_TIMEOUT`, so that an idle consumer is given up only after four missed beats.
const HEARTBEAT: Duration = Duration::from_millis(500);
/// After this long without a pull, the server removes a consumer that a crash left behind.
const ABANDONED_AFTER: Duration = Duration::from_secs(30);

pub struct Consumer {
    links: Arc<Links>,
    api: Api,
    /// `<stream>.<consumer>`
    path: String,
    inbox: String,
    /// The pulls bound this queue: the server sends at most `PULL_BYTES` for each.
    deliveries: mpsc::UnboundedReceiver<Delivery>,
    _subscription: Subscription,
    /// The messages that were pulled, and that the server has neither delivered nor given up.
    owed: usize,
    delivered: u64,
}

impl Consumer {
    pub async fn create(api: Api, cursor: &Cursor) -> Result<Self> {
        #[derive(Deserialize)]
        struct Created {
            name: String,
        }
        let (links, stream) = (cursor.links.clone(), &cursor.stream);
        let request = json!({
            "stream_name": stream,
            "config": {
                "deliver_policy": "by_start_sequence",
                "opt_start_seq": cursor.next,
                "filter_subject": cursor.subject,
                "ack_policy": "none",
                "mem_storage": true,
                "num_replicas": 1,
                "inactive_threshold": ABANDONED_AFTER.as_nanos(),
            },
        });
        let inbox = api.connection.new_inbox();
        let (sender, deliveries) = mpsc::unbounded_channel();
        let handler = Box::new(move |delivery| {
            let _ = sender.send(delivery);
            None
        });
        let _subscription = api.connection.socket.subscribe(&inbox, None, handler)?;
        let verb = format!("CONSUMER.CREATE.{stream}");
        let Created { name } = api.call(&verb, &request).await?;
        let path = format!("{stream}.{name}");
        let mut consumer =
            Self { links, api, path, inbox, deliveries, _subscription, owed: 0, delivered: 0 };
        consumer.pull().await?;
        Ok(consumer)
    }

    /// The messages that have arrived, which are none after a notice. An error ends the consumer.
    pub async fn next(&mut self) -> Result<Vec<Stored>> {
        let mut arrived = Vec::new();
        let arrival = self.deliveries.recv_many(&mut arrived, PULL_MESSAGES);
        if timeout(CALL_TIMEOUT, arrival).await.map_err(|_| timed_out())? == 0 {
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
        while self.owed <= PULL_MESSAGES {
            let largest = self.api.connection.socket.max_payload() + SUBJECT_ALLOWANCE_BYTES;
            let request = json!({
                "batch": PULL_MESSAGES,
                "max_bytes": PULL_BYTES.max(largest),
                "expires": PULL_LIFETIME.as_nanos(),
                "idle_heartbeat": HEARTBEAT.as_nanos(),
            });
            let subject = self.api.subject(&format!("CONSUMER.MSG.NEXT.{}", self.path));
            let pull = Message::new(subject, request.to_string());
            self.api.connection.send(Message { reply: Some(self.inbox.clone()), ..pull }).await?;
            self.owed += PULL_MESSAGES;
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
        if given_back == PULL_MESSAGES && status != Some(StatusCode::TIMEOUT) {
            // The next message fits no pull: it was stored under a larger `max_payload`.
            return Err(ended());
        }
        self.owed = self.owed.saturating_sub(given_back);
        Ok(())
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        let (Ok(runtime), Ok(api)) = (Handle::try_current(), self.links.api()) else { return };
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
