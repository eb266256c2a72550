//! Reading a stream in order.
//!
//! A consumer is fast, but it can skip messages, lose its connection, or meet a message that fits
//! no pull. A new consumer might fail at the same place. So after any trouble, the reader asks for
//! the next messages one by one, and only then returns to a consumer. It does the same while it can
//! have no consumer.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::JetStream;
use super::consumer::{Consumer, Creation};
use crate::protocol::Stream;
use crate::store::{Reader, Result, Select, Stored};

/// How many messages are read one by one after trouble, unless the stream ends sooner.
const CAREFUL_MESSAGES: usize = 256;
/// Half of what the budget for large reads allows at the default `max_payload`.
const GETS_AT_ONCE: usize = 8;
/// How often to look for messages while there is no consumer.
const POLL: Duration = Duration::from_millis(50);
/// How often to ask for a consumer while the account refuses one.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

pub struct Cursor {
    pub jetstream: Arc<JetStream>,
    pub stream: Stream,
    pub subject: Option<String>,
    pub next: u64,
    consumer: Option<Box<Consumer>>,
    careful_for: usize,
    next_request: Instant,
    /// Whether the last look without a consumer found nothing.
    is_at_end: bool,
}

impl Cursor {
    pub fn new(
        jetstream: Arc<JetStream>,
        stream: Stream,
        subject: Option<&str>,
        from: u64,
    ) -> Self {
        let subject = subject.map(str::to_owned);
        let (next, next_request) = (from.max(1), Instant::now());
        Self {
            jetstream,
            stream,
            subject,
            next,
            consumer: None,
            careful_for: 0,
            next_request,
            is_at_end: false,
        }
    }

    pub async fn start(mut self) -> Result<Box<dyn Reader>> {
        self.jetstream.links.internal.connection()?;
        self.start_consumer().await?;
        let advance = async |mut cursor: Self| Ok(Some((cursor.advance().await?, cursor)));
        Ok(Box::new(stream::try_unfold(self, advance).boxed()))
    }

    async fn advance(&mut self) -> Result<Vec<Stored>> {
        loop {
            let batch = match &mut self.consumer {
                Some(consumer) => match consumer.next().await {
                    Ok(batch) => self.in_order(batch),
                    Err(error) => {
                        tracing::debug!(?self.stream, %error, "reading without a consumer");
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
        self.careful_for = self.careful_for.saturating_sub(batch.len());
        Ok(batch)
    }

    async fn get_some(&mut self) -> Result<Vec<Stored>> {
        // Only in a whole stream can the sequences after the next one be guessed.
        let (subject, count) = match &self.subject {
            Some(subject) => (subject.as_str(), 1),
            None => (">", if self.is_at_end { 1 } else { GETS_AT_ONCE }),
        };
        let starts = (self.next..).take(count);
        let get = |from| self.jetstream.get(self.stream, Select::Next(subject, from), None);
        let found = try_join_all(starts.map(get)).await?;

        let mut batch = Vec::new();
        for message in found.into_iter().map_while(|found| found) {
            if message.seq >= self.next {
                self.next = message.seq + 1;
                batch.push(message);
            }
        }
        self.is_at_end = batch.is_empty();
        Ok(batch)
    }

    /// Returns false while the connection for consumers is broken, or there are too many.
    async fn start_consumer(&mut self) -> Result<bool> {
        let (links, may_ask) = (&self.jetstream.links, self.next_request <= Instant::now());
        let (Ok(api), true) = (links.api_over(&links.reading), may_ask) else { return Ok(false) };
        let connection = api.connection.clone();
        match Consumer::create(api, self).await {
            Ok(Creation::Created(consumer)) => self.consumer = Some(consumer),
            Ok(Creation::Refused) => self.next_request = Instant::now() + ASK_AGAIN_AFTER,
            Ok(Creation::Busy) => {}
            Err(_) if connection.socket.is_lost() => {}
            Err(error) => return Err(error),
        }
        Ok(self.consumer.is_some())
    }
}
