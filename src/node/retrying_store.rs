//! Calls to the store that outlast an outage.
//!
//! A call is tried until it succeeds, with a bounded pause between tries. It is dropped with the
//! role or node that made it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Halt;
use super::health::{self, Health};
use crate::model::Time;
use crate::protocol::{Names, Stream};
use crate::store::{self, Listener, Message, Select, Store, StoreError, Stored, StreamInfo};

/// An outage fails hundreds of calls a second. This keeps it to 12 lines of log a minute.
const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// How long after a refusal storage still counts as full. The router looks once a second, so it
/// sees even a single refusal.
const FULL_FOR: Duration = Duration::from_secs(3);
/// A JetStream leader checks for a quorum only every ten seconds, so a deposed one can give stale
/// answers for two such intervals. The rest is a margin.
const DEPOSED_LEADER_LASTS: Duration = Duration::from_secs(25);
/// A leader that wakes from a freeze gives stale answers until it has read its successor's
/// heartbeats. So a read that must be right is repeated after this long.
pub const SECOND_OPINION_AFTER: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct RetryingStore {
    store: Arc<dyn Store>,
    last_errors: Arc<Mutex<LastErrors>>,
    health: Arc<Health>,
    streams: Arc<Mutex<BTreeMap<Stream, StreamInfo>>>,
}

#[derive(Default)]
struct LastErrors {
    logged: Option<Instant>,
    full: Option<Instant>,
}

impl RetryingStore {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, last_errors: Arc::default(), health: Arc::default(), streams: Arc::default() }
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn learn_stream(&self, stream: Stream, info: StreamInfo) {
        self.streams.lock().unwrap().insert(stream, info);
    }

    /// The stream as it was a moment ago, with the bytes that [`Self::append`] has stored since.
    pub fn recent(&self, stream: Stream) -> StreamInfo {
        self.streams.lock().unwrap().get(&stream).copied().unwrap_or_default()
    }

    /// For calls that are tried only once.
    pub fn once(&self) -> &dyn Store {
        &*self.store
    }

    pub fn names(&self) -> &Names {
        self.store.names()
    }

    pub fn is_full(&self) -> bool {
        self.last_errors.lock().unwrap().full.is_some_and(|at| at.elapsed() < FULL_FOR)
    }

    /// Logs a failed call, unless another was logged a moment ago.
    pub fn note(&self, error: &StoreError) {
        let mut last_errors = self.last_errors.lock().unwrap();
        if matches!(error, StoreError::Full(_)) {
            last_errors.full = Some(Instant::now());
        }
        if last_errors.logged.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
            last_errors.logged = Some(Instant::now());
            tracing::warn!(%error, "a call to JetStream failed; trying again");
        }
    }

    pub async fn retry<T, Call>(&self, mut call: impl FnMut() -> Call) -> T
    where
        Call: Future<Output = store::Result<T>>,
    {
        let mut backoff = Backoff::default();
        loop {
            match call().await {
                Ok(value) => return value,
                Err(error) => self.note(&error),
            }
            backoff.pause().await;
        }
    }

    /// Like `retry`, but an error that waiting will not cure stops the node.
    pub async fn set_up<T, Call>(&self, call: impl Fn() -> Call) -> Result<T, Halt>
    where
        Call: Future<Output = store::Result<T>>,
    {
        self.retry(|| async {
            match call().await {
                Err(StoreError::Unusable(why)) => Ok(Err(Halt::Fatal(why))),
                outcome => outcome.map(Ok),
            }
        })
        .await
    }

    pub async fn get(&self, stream: Stream, select: Select<'_>) -> Option<Stored> {
        self.retry(|| self.store.get(stream, select)).await
    }

    pub async fn get_sized(&self, stream: Stream, seq: u64, bytes: usize) -> Option<Stored> {
        self.retry(|| self.store.get_sized(stream, seq, bytes)).await
    }

    pub async fn info(&self, stream: Stream) -> StreamInfo {
        self.retry(|| self.store.info(stream)).await
    }

    /// Whether the stream has come to `seq`.
    pub async fn has_reached(&self, stream: Stream, seq: u64) -> bool {
        let mut stale_leader = StaleLeaderWait::new(self);
        while self.info(stream).await.last_seq < seq {
            if !stale_leader.lasts().await {
                return false;
            }
        }
        true
    }

    /// The sequence from which on a stream's messages were stored at `time` or later.
    pub async fn first_since(&self, stream: Stream, time: Time) -> u64 {
        let info = self.info(stream).await;
        let (mut low, mut high) = (info.first_seq.max(1), info.last_seq + 1);
        while low < high {
            let middle = low.midpoint(high);
            match self.get(stream, Select::Next(">", middle)).await {
                Some(message) if message.at < time => low = message.seq + 1,
                _ => high = middle,
            }
        }
        low
    }

    pub async fn listen(&self, subject: &str, queue: Option<&str>) -> Listener {
        self.retry(|| self.store.listen(subject, queue)).await
    }

    /// Stores a message once, right after the one at `expected` on its subject.
    pub async fn append(
        &self,
        stream: Stream,
        message: Message,
        expected: u64,
    ) -> Result<u64, Halt> {
        let mut backoff = Backoff::default();
        loop {
            let outcome = self.store.append(message.clone(), expected).await;
            self.health.note(health::Call::Write, stream, &outcome);
            match outcome {
                Ok(seq) => {
                    self.count_stored(stream, &message);
                    return Ok(seq);
                }
                // The other writer may be an earlier try of ours, whose acknowledgement was lost.
                Err(StoreError::Conflict) => {
                    match self.get(stream, Select::Last(&message.subject)).await {
                        Some(last) if last.seq == expected => {}
                        Some(last) if last.body == message.body => return Ok(last.seq),
                        None if expected == 0 => {}
                        _ => return Err(Halt::Replaced),
                    }
                }
                Err(error) => self.note(&error),
            }
            backoff.pause().await;
        }
    }

    /// Stores each message at least once, and returns a sequence for each.
    pub async fn append_in_any_order(&self, stream: Stream, messages: Vec<Message>) -> Vec<u64> {
        let (mut sequences, mut backoff) = (vec![0; messages.len()], Backoff::default());
        let mut unstored = Vec::from_iter(messages.into_iter().enumerate());
        while !unstored.is_empty() {
            let messages = unstored.iter().map(|(_, message)| message.clone()).collect();
            let outcomes = self.store.append_all(messages).await;
            for ((index, message), outcome) in
                std::mem::take(&mut unstored).into_iter().zip(outcomes)
            {
                self.health.note(health::Call::Write, stream, &outcome);
                match outcome {
                    Ok(ack) => {
                        self.count_stored(stream, &message);
                        sequences[index] = ack.seq;
                    }
                    Err(error) => {
                        self.note(&error);
                        unstored.push((index, message));
                    }
                }
            }
            if !unstored.is_empty() {
                backoff.pause().await;
            }
        }
        sequences
    }

    fn count_stored(&self, stream: Stream, message: &Message) {
        let add = |info: &mut StreamInfo| info.bytes += message.body.len() as u64;
        self.streams.lock().unwrap().entry(stream).and_modify(add);
    }
}

/// Paces the reads that look for something which should be stored but seems absent. A deposed
/// leader denies what its successor has stored, so the absence is believed only after
/// [`DEPOSED_LEADER_LASTS`].
pub struct StaleLeaderWait {
    until: Instant,
    /// Even on a single server, a second look rules out a race with another node.
    tries_remaining: u32,
    backoff: Backoff,
}

impl StaleLeaderWait {
    pub fn new(nats: &RetryingStore) -> Self {
        let lasts = if nats.store.is_clustered() { DEPOSED_LEADER_LASTS } else { Duration::ZERO };
        Self { until: Instant::now() + lasts, tries_remaining: 3, backoff: Backoff::default() }
    }

    /// Pauses, and returns whether to look again.
    pub async fn lasts(&mut self) -> bool {
        self.backoff.pause().await;
        self.tries_remaining = self.tries_remaining.saturating_sub(1);
        self.tries_remaining > 0 || Instant::now() <= self.until
    }
}

/// Pauses that double, up to a quarter of a second.
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(Duration::from_millis(10))
    }
}

impl Backoff {
    pub async fn pause(&mut self) {
        sleep(self.0).await;
        self.0 = (self.0 * 2).min(Duration::from_millis(250));
    }
}
