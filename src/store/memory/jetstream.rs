//! JetStream: finding a message's stream, repeating what it stores, and serving readers.

use std::mem;

use tokio::time::Instant;

use super::pubsub::as_received;
use super::server::{Caller, Server};
use super::stream::MemoryStream;
use crate::config::Storage;
use crate::protocol::Stream;
use crate::store::layout::{Layout, needed_streams};
use crate::store::{Ack, Message, Result, StoreError, Stored, no_leader, timed_out};

/// The size of a pull, as in the real store's consumer.
const PULL_MESSAGES: usize = 1000;
const PULL_BYTES: usize = 2 << 20;

/// A reader's request, which is answered as soon as there is a message for it.
pub struct Pull {
    pub caller: Caller<Vec<Stored>>,
    pub stream: Stream,
    pub pattern: String,
    pub from: u64,
}

impl Server {
    pub fn provision(&mut self, storage: &Storage) -> Result<()> {
        for stream in needed_streams(storage) {
            if !self.streams.contains_key(&stream) {
                let layout = Layout::of(stream, &self.names, storage, self.max_payload);
                self.streams.entry(stream).or_default().layout = layout;
            }
            self.stream(stream)?;
        }
        Ok(())
    }

    pub fn reconfigure(&mut self, storage: &Storage) -> Result<bool> {
        let mut is_complete = true;
        for stream in needed_streams(storage) {
            let layout = Layout::of(stream, &self.names, storage, self.max_payload);
            if stream == Stream::History && !self.streams.contains_key(&stream) {
                continue;
            }
            if stream == Stream::Journal {
                // No configuration limits it, so a cap that a test has set stays.
                self.stream(stream)?;
                continue;
            }
            let stream = self.stream(stream)?;
            let max_bytes = layout.safe_max_bytes(&stream.info());
            is_complete &= max_bytes == layout.max_bytes;
            stream.layout = Layout { max_bytes, ..layout };
        }
        Ok(is_complete)
    }

    /// The stream, if it can answer.
    pub fn stream(&mut self, stream: Stream) -> Result<&mut MemoryStream> {
        let now = self.now();
        let has_leader = self.leaderless_until.get(&stream).is_none_or(|&it| it <= Instant::now());
        let found = self.streams.get_mut(&stream).filter(|_| has_leader).ok_or_else(no_leader)?;
        found.enforce_limits(now);
        Ok(found)
    }

    /// The last sequence that is known to the server which answers a question about the stream.
    pub fn known_through(&self, stream: Stream) -> u64 {
        let behind = self.behind.get(&stream).filter(|(_, until)| *until > Instant::now());
        behind.map_or(u64::MAX, |&(through, _)| through)
    }

    pub fn append(&mut self, message: Message) -> Result<Ack> {
        let message = as_received(Message { reply: None, ..message });
        // Subscribers on a stream's own subject also see what it refuses.
        self.fan_out(&message);
        self.store(self.stream_of(&message.subject).ok_or_else(no_leader)?, message)
    }

    pub fn pull(&mut self, pull: Pull) {
        let batch = self.stream(pull.stream).map(|stream| {
            let mut bytes = 0;
            let fits = |message: &&Stored| {
                let had_room = bytes < PULL_BYTES;
                bytes += message.body.len();
                had_room
            };
            let due = stream.from(&pull.pattern, pull.from).take(PULL_MESSAGES).take_while(fits);
            Vec::from_iter(due.cloned())
        });
        match batch {
            Ok(batch) if batch.is_empty() => self.waiting_pulls.push(pull),
            outcome => self.answer(pull.caller, outcome),
        }
    }

    pub fn serve_waiting_pulls(&mut self, stream: Stream) {
        for pull in mem::take(&mut self.waiting_pulls) {
            if pull.stream != stream {
                self.waiting_pulls.push(pull);
            } else if !pull.caller.outcome.is_closed() {
                self.pull(pull);
            }
        }
    }

    pub fn stream_of(&self, subject: &str) -> Option<Stream> {
        self.streams.iter().find(|(_, stream)| stream.takes(subject)).map(|(&name, _)| name)
    }

    pub fn store(&mut self, name: Stream, message: Message) -> Result<Ack> {
        let now = self.now();
        let faults = self.faults.clone();
        if faults.stuck_subject.as_ref().is_some_and(|it| message.subject.starts_with(it)) {
            return Err(timed_out());
        }
        let is_refused = faults.storage_full
            || faults.account_room.is_some_and(|room| message.body.len() as u64 > room)
            || (faults.refused_writes > 0.0 && self.rng.f64() < faults.refused_writes);
        let stream = self.stream(name)?;
        if is_refused {
            if faults.remembers_refused_ids {
                stream.remember_id(&message.headers, 0, now);
            }
            return Err(StoreError::Full("insufficient resources".into()));
        }
        let last_on_subject = stream.last_on(&message.subject);
        let repeat_on = stream.layout.republish.as_ref().and_then(|republish| {
            let rest = message.subject.strip_prefix(republish.from.trim_end_matches(['*', '>']))?;
            Some(format!("{}{rest}", republish.to.trim_end_matches(['*', '>'])))
        });
        let repeat = repeat_on.map(|subject| (subject, message.clone()));
        let compares = faults.fences || name != Stream::Journal;
        let ack = stream.append(message, now, faults.detects_duplicates, compares)?;
        if ack.duplicate {
            return Ok(ack);
        }
        if let Some((subject, Message { subject: stored_on, mut headers, body, .. })) = repeat {
            headers.push("Nats-Stream", self.names.stream(name));
            headers.push("Nats-Subject", stored_on);
            headers.push("Nats-Sequence", ack.seq.to_string());
            headers.push("Nats-Time-Stamp", now.to_string());
            headers.push("Nats-Last-Sequence", last_on_subject.to_string());
            self.fan_out(&as_received(Message { headers, ..Message::new(subject, body) }));
        }
        self.serve_waiting_pulls(name);
        Ok(ack)
    }
}
