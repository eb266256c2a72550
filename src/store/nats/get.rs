//! Asking for one stored message.
//!
//! The stream's leader gives a message as base64 in JSON, a third larger than it is. A leaf node
//! closes its link to the hub over a reply above `max_payload`, for all its users. Weir's own
//! records leave room for that, but events do not. So behind a leaf, streams that hold the bodies
//! of events are read with *direct gets*, whose replies are the plain message. Any replica may
//! answer those, so the leader is asked whether an answer can be stale.

use std::sync::Mutex;
use std::time::Duration;

use async_nats::StatusCode;
use async_nats::jetstream::stream::RawMessage;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};

use super::api::{self, Api, Code, Refusal, garbled};
use super::socket::{Delivery, lock};
use super::{JetStream, wire};
use crate::model::Time;
use crate::protocol::{Names, Stream};
use crate::store::{Message, Result, Select, Stored, no_leader, timed_out};

/// A server cuts off a client for which it holds 64 MiB (`max_pending`). The two budgets are apart,
/// so that a key with small runs never waits behind another key's large ones.
const SMALL_BUDGET_BYTES: usize = 32 << 20;
const LARGE_BUDGET_BYTES: usize = 20 << 20;
const SMALL_BYTES: usize = 128 << 10;
/// So many gets can be under way, however large a server allows messages to be.
const FEWEST_AT_ONCE: usize = 4;
/// The fields of the JSON around a message.
const ENVELOPE_BYTES: usize = 512;
/// A healthy follower is at most milliseconds behind, and gets about a quarter of a second.
const CATCH_UP_POLL: Duration = Duration::from_millis(25);
const CATCH_UP_POLLS: usize = 10;
/// A try that gets no answer holds up its shard for seconds, so it is seldom made.
const TRY_DIRECT_AGAIN_AFTER: Duration = Duration::from_hours(1);

/// Bounds the bytes of the replies that are on their way.
pub struct ReadBudget {
    small: Semaphore,
    large: Semaphore,
}

impl Default for ReadBudget {
    fn default() -> Self {
        Self {
            small: Semaphore::new(SMALL_BUDGET_BYTES),
            large: Semaphore::new(LARGE_BUDGET_BYTES),
        }
    }
}

impl ReadBudget {
    async fn reserve(&self, message_bytes: usize) -> Option<SemaphorePermit<'_>> {
        let budget = if message_bytes <= SMALL_BYTES { &self.small } else { &self.large };
        let reply_bytes = message_bytes / 3 * 4 + ENVELOPE_BYTES;
        budget.acquire_many(reply_bytes.min(LARGE_BUDGET_BYTES / FEWEST_AT_ONCE) as u32).await.ok()
    }
}

/// Whether direct gets work, for the reads that can do without them.
#[derive(Default)]
pub struct DirectGets {
    unanswered_at: Mutex<Option<Instant>>,
}

impl DirectGets {
    /// A flood's bodies are all read back, and base64 would cost a tenth of their runs' time. Any
    /// replica that has a sequence has the right message.
    async fn get_chunk(&self, api: &Api, stream: &str, at: Select<'_>) -> Result<Option<Stored>> {
        if self.are_unanswered() {
            return api.get_from_leader(stream, at).await;
        }
        let direct = api.get_direct(stream, at).await;
        if let Ok(Some(_)) = direct {
            return direct;
        }
        let found = api.get_from_leader(stream, at).await?;
        // The server drops a request that the user may not make, and an outage would have failed both.
        if direct == Err(timed_out()) && api.get_direct(stream, at).await == Err(timed_out()) {
            *lock(&self.unanswered_at) = Some(Instant::now());
        }
        Ok(found)
    }

    fn are_unanswered(&self) -> bool {
        lock(&self.unanswered_at).is_some_and(|at| at.elapsed() < TRY_DIRECT_AGAIN_AFTER)
    }

    pub fn warning(&self, names: &Names) -> Option<String> {
        self.are_unanswered().then(|| {
            format!(
                "direct gets are not answered, so bodies are read more slowly. Check that the \
                 nodes may publish on $JS.API.DIRECT.GET.{}.",
                names.stream(Stream::Intake)
            )
        })
    }
}

impl JetStream {
    /// `most_bytes` is the most that the caller expects the message to have, if it knows.
    pub async fn get(
        &self,
        stream: Stream,
        select: Select<'_>,
        most_bytes: Option<usize>,
    ) -> Result<Option<Stored>> {
        let name = self.names.stream(stream);
        if select == Select::At(0) {
            return Ok(None);
        } else if !stream.holds_bodies() {
            return self.links.api()?.get_from_leader(&name, select).await;
        }
        let _reserved = self.read_budget.reserve(most_bytes.unwrap_or(self.max_payload())).await;
        let api = self.links.api_over(&self.links.reading)?;
        if !self.location.may_be_behind_leaf() {
            match (stream, select) {
                (Stream::Intake, Select::At(_)) => {
                    self.direct_gets.get_chunk(&api, &name, select).await
                }
                _ => api.get_from_leader(&name, select).await,
            }
        } else if self.location.replicas(stream) == Some(1) {
            api.get_direct(&name, select).await
        } else {
            api.get_direct_and_fresh(&name, select).await
        }
    }
}

impl Api {
    async fn get_from_leader(&self, stream: &str, select: Select<'_>) -> Result<Option<Stored>> {
        #[derive(Deserialize)]
        struct Found {
            error: Option<Refusal>,
            message: Option<RawMessage>,
        }
        let reply = self.ask_for(&format!("STREAM.MSG.GET.{stream}"), select).await?;
        match api::parse(reply.body())? {
            Found { error: Some(Refusal { code: Code::NO_MESSAGE_FOUND, .. }), .. } => Ok(None),
            Found { error: Some(refusal), .. } => Err(refusal.into()),
            Found { message, .. } => {
                decode(message.ok_or_else(|| garbled("it is empty"))?).map(Some)
            }
        }
    }

    async fn get_direct(&self, stream: &str, select: Select<'_>) -> Result<Option<Stored>> {
        let reply = self.ask_for(&format!("DIRECT.GET.{stream}"), select).await?;
        match read_direct(reply.header_block(), reply.compact_body()) {
            None if wire::status(&reply).is_some_and(|it| it.0 == StatusCode::NOT_FOUND) => {
                Ok(None)
            }
            None => Err(garbled(String::from_utf8_lossy(reply.header_block()).trim())),
            found => Ok(found),
        }
    }

    /// A replica that is behind lacks only the newest messages. So it can be wrong only in what it
    /// takes for the last message, or in finding none.
    async fn get_direct_and_fresh(
        &self,
        stream: &str,
        select: Select<'_>,
    ) -> Result<Option<Stored>> {
        if !matches!(select, Select::Last(_))
            && let Some(found) = self.get_direct(stream, select).await?
        {
            return Ok(Some(found));
        }
        let described = self.describe(stream).await?;
        let (info, mut behind) = (described.info(), described.followers_behind());
        let can_exist = match select {
            Select::At(seq) => (info.first_seq..=info.last_seq).contains(&seq),
            Select::Next(_, from) => from <= info.last_seq,
            Select::Last(_) => true,
        };
        if !can_exist || info.messages == 0 {
            return Ok(None);
        }
        for _ in 0..CATCH_UP_POLLS {
            if behind.is_empty() {
                break;
            }
            sleep(CATCH_UP_POLL).await;
            let still_behind = self.describe(stream).await?.followers_behind();
            behind.retain(|follower| still_behind.contains(follower));
        }
        match (self.get_direct(stream, select).await?, select) {
            (Some(found), Select::At(_) | Select::Next(..)) => Ok(Some(found)),
            (found, Select::Next(..) | Select::Last(_)) if behind.is_empty() => Ok(found),
            // The leader's reply is too large only if a replica has stayed behind a large message.
            // That closes the link for a moment, whereas a wrong answer could lose a run.
            _ => self.get_from_leader(stream, select).await,
        }
    }

    async fn ask_for(&self, verb: &str, select: Select<'_>) -> Result<Box<Delivery>> {
        let request = match select {
            Select::At(seq) => json!({ "seq": seq }),
            Select::Last(subject) => json!({ "last_by_subj": subject }),
            Select::Next(subject, seq) => json!({ "next_by_subj": subject, "seq": seq.max(1) }),
        };
        let reply =
            self.connection.fetch(Message::new(self.subject(verb), request.to_string())).await?;
        // A stored message may have the same status line, but then more headers follow it.
        let is_notice =
            wire::is_no_responders(&reply) && split_direct(reply.header_block()).is_none();
        if is_notice { Err(no_leader()) } else { Ok(reply) }
    }
}

fn decode(RawMessage { subject, sequence, payload, headers, time }: RawMessage) -> Result<Stored> {
    let decode = |text| BASE64_STANDARD.decode(text).map(Bytes::from).map_err(garbled);
    let header_block = decode(headers.unwrap_or_default())?;
    Ok(wire::stored(sequence, api::time(time), subject, &header_block, decode(payload)?))
}

/// The message's own header block without its last line end, and the lines that the server has put
/// behind that. A publisher may have used the same names, so the server's are the last.
fn split_direct(block: &[u8]) -> Option<(&[u8], &[u8])> {
    let subject = memchr::memmem::rfind(block, b"\r\nNats-Subject: ")?;
    Some(block.split_at(memchr::memmem::rfind(&block[..subject], b"Nats-Stream: ")?))
}

fn read_direct(block: &[u8], body: Bytes) -> Option<Stored> {
    let (own, added) = split_direct(block)?;
    let added = wire::subject_text(added);
    let value = |name| added.split("\r\n").find_map(|line| line.strip_prefix(name));
    let (seq, at) =
        (value("Nats-Sequence: ")?.parse().ok()?, Time::parse(value("Nats-Time-Stamp: ")?)?);
    Some(wire::stored(seq, at, value("Nats-Subject: ")?.into(), &[own, b"\r\n"].concat(), body))
}
