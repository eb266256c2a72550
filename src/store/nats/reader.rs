//! Reading a stream in order, whatever its messages hold.
//!
//! A consumer is fast, but a stored header that async-nats cannot parse breaks its connection at
//! every delivery. So after any trouble with the consumer, the reader goes on by asking for
//! messages one by one as JSON, and returns to a consumer once they have been harmless for a while.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use super::Links;
use super::connection::lost;
use super::consumer::Consumer;
use crate::store::{Reader, Result, Select, Stored};

/// So many harmless messages in a row end the reading one by one.
const CAREFUL_MESSAGES: usize = 256;
const GETS_AT_ONCE: usize = 8;
const GET_BYTES_AT_ONCE: usize = 8 << 20;
/// How often to look for messages while there is no connection for a consumer.
const POLL: Duration = Duration::from_millis(20);

/// The stream keeps a step that is under way, so a caller may drop its future at any time.
pub struct NatsReader(BoxStream<'static, Result<Vec<Stored>>>);

impl NatsReader {
    pub async fn open(
        links: Arc<Links>,
        stream: String,
        subject: Option<&str>,
        from: u64,
    ) -> Result<Self> {
        links.internal.connection()?;
        let subject = subject.map(str::to_owned);
        let mut cursor =
            Cursor { links, stream, subject, next: from.max(1), consumer: None, careful_for: 0 };
        cursor.start_consumer().await?;
        let batches = stream::try_unfold(cursor, |mut cursor| async move {
            Ok(Some((cursor.advance().await?, cursor)))
        });
        Ok(Self(batches.fuse().boxed()))
    }
}

#[async_trait]
impl Reader for NatsReader {
    async fn next(&mut self) -> Result<Vec<Stored>> {
        self.0.try_next().await?.ok_or_else(lost)
    }
}

struct Cursor {
    links: Arc<Links>,
    stream: String,
    subject: Option<String>,
    next: u64,
    consumer: Option<Consumer>,
    careful_for: usize,
}

impl Cursor {
    async fn advance(&mut self) -> Result<Vec<Stored>> {
        loop {
            let batch = match &mut self.consumer {
                Some(consumer) => match consumer.next().await {
                    Ok(batch) => self.in_order(batch),
                    Err(error) => {
                        tracing::debug!(self.stream, %error, "reading without a consumer");
                        self.be_careful();
                        return Ok(Vec::new());
                    }
                },
                None => self.step_carefully().await?,
            };
            if !batch.is_empty() {
                return Ok(batch);
            }
        }
    }

    fn be_careful(&mut self) {
        self.consumer = None;
        self.careful_for = CAREFUL_MESSAGES;
    }

    fn in_order(&mut self, mut batch: Vec<Stored>) -> Vec<Stored> {
        // A consumer that is asked to start past the end starts at the end.
        batch.retain(|message| message.seq >= self.next);
        for (index, message) in batch.iter().enumerate() {
            // On 2.9, purging one subject makes a consumer of the whole stream skip the others.
            if self.subject.is_none() && message.seq != self.next {
                self.be_careful();
                batch.truncate(index);
                break;
            }
            self.next = message.seq + 1;
        }
        batch
    }

    async fn step_carefully(&mut self) -> Result<Vec<Stored>> {
        if self.careful_for == 0 && self.start_consumer().await? {
            return Ok(Vec::new());
        }
        let batch = self.get_some().await?;
        if batch.is_empty() && !self.start_consumer().await? {
            tokio::time::sleep(POLL).await;
        }
        for message in &batch {
            let odd = |it: char| it.is_whitespace() || it == char::REPLACEMENT_CHARACTER;
            let harmful = message.unreadable_headers.is_some() || message.subject.contains(odd);
            self.careful_for =
                if harmful { CAREFUL_MESSAGES } else { self.careful_for.saturating_sub(1) };
        }
        Ok(batch)
    }

    async fn get_some(&mut self) -> Result<Vec<Stored>> {
        let connection = self.links.internal.connection()?;
        // Only in a whole stream can the sequences after the next one be guessed.
        let (subject, count) = match &self.subject {
            Some(subject) => (subject.as_str(), 1),
            None => (">", GET_BYTES_AT_ONCE / connection.client.max_payload()),
        };
        let starts = (self.next..).take(count.clamp(1, GETS_AT_ONCE));
        let get = |from| self.links.api.get(&connection, &self.stream, Select::Next(subject, from));
        let found = try_join_all(starts.map(get)).await?;

        let mut batch = Vec::new();
        for message in found.into_iter().map_while(|found| found) {
            if message.seq >= self.next {
                self.next = message.seq + 1;
                batch.push(message);
            }
        }
        Ok(batch)
    }

    /// False while the connection for consumers is broken, as any reader's message can leave it.
    async fn start_consumer(&mut self) -> Result<bool> {
        let Ok(connection) = self.links.reading.connection() else { return Ok(false) };
        let (links, subject) = (self.links.clone(), self.subject.as_deref());
        match Consumer::create(links, connection.clone(), &self.stream, subject, self.next).await {
            Ok(consumer) => self.consumer = Some(consumer),
            Err(_) if connection.is_lost() => {}
            Err(error) => return Err(error),
        }
        Ok(self.consumer.is_some())
    }
}
