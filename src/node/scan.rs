//! Reading a stream in order through outages, for ever or up to a sequence.

use std::future::ready;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::time::timeout;

use super::retrying_store::{Backoff, RetryingStore};
use crate::protocol::Stream;
use crate::store::{self, Reader, Select, Stored};

/// After so long a silence, a scan asks whether the messages that it waits for still exist. This is
/// far longer than a pull takes, so a healthy scan never asks.
const SILENCE: Duration = Duration::from_secs(1);

/// A feed never ends, and loses no message when a wait for it is dropped. An empty item marks an
/// interruption, during which the stream may have been replaced.
pub type Feed = BoxStream<'static, Vec<Stored>>;

pub fn feed(nats: &RetryingStore, stream: Stream, subject: Option<String>, from: u64) -> Feed {
    let cursor = Cursor {
        nats: nats.clone(),
        stream,
        subject,
        next: from,
        reader: None,
        backoff: Backoff::default(),
    };
    let advance = |mut cursor: Cursor| async move { Some((cursor.advance().await, cursor)) };
    stream::unfold(cursor, advance).boxed()
}

struct Cursor {
    nats: RetryingStore,
    stream: Stream,
    subject: Option<String>,
    next: u64,
    reader: Option<Box<dyn Reader>>,
    backoff: Backoff,
}

impl Cursor {
    async fn advance(&mut self) -> Vec<Stored> {
        match self.read().await {
            Ok(messages) => {
                self.next = messages.last().map_or(self.next, |last| last.seq + 1);
                self.backoff = Backoff::default();
                messages
            }
            Err(error) => {
                self.nats.note(&error);
                self.backoff.pause().await;
                Vec::new()
            }
        }
    }

    async fn read(&mut self) -> store::Result<Vec<Stored>> {
        let mut reader = match self.reader.take() {
            Some(reader) => reader,
            None => self.nats.once().read(self.stream, self.subject.as_deref(), self.next).await?,
        };
        let messages = reader.next().await?;
        self.reader = Some(reader);
        Ok(messages)
    }
}

/// Reads the messages after one sequence and up to another.
pub struct Scan {
    nats: RetryingStore,
    stream: Stream,
    pattern: String,
    feed: Feed,
    seen: u64,
    through: u64,
    silence: Duration,
}

impl Scan {
    pub fn new(
        nats: &RetryingStore,
        stream: Stream,
        subject: Option<String>,
        after: u64,
        through: u64,
    ) -> Self {
        let pattern = subject.clone().unwrap_or_else(|| ">".into());
        let feed = feed(nats, stream, subject, after + 1);
        Self { nats: nats.clone(), stream, pattern, feed, seen: after, through, silence: SILENCE }
    }

    /// Asks after 20 ms of silence. This suits a scan whose last sequence may be on another
    /// subject.
    pub fn eager(self) -> Self {
        Self { silence: SILENCE / 50, ..self }
    }

    pub async fn next(&mut self) -> Option<Vec<Stored>> {
        while self.seen < self.through {
            let mut arrivals = self.feed.by_ref().filter(|messages| ready(!messages.is_empty()));
            if let Ok(messages) = timeout(self.silence, arrivals.next()).await {
                let mut messages = messages?;
                self.seen = messages.last().map_or(self.seen, |last| last.seq);
                messages.retain(|message| message.seq <= self.through);
                return Some(messages);
            }
            // A deposed leader would deny what its successor has stored.
            self.nats.has_reached(self.stream, self.through).await;
            self.nats.get(self.stream, Select::Next(&self.pattern, self.seen + 1)).await?;
        }
        None
    }
}
