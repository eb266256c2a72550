//! What the API's reading calls share, so that a flood of them holds up no paced key.
//!
//! Their requests use the same connection, threads and inboxes as a key's commits and sends. So
//! only a few are in flight, and calls that need the same answer ask for it once. Commands such as
//! `cancel` make their own requests, and wait for none of these.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::shared_read::SharedRead;
use super::{Barrier, Context, Halt, LiveConfig, Unanswered};

/// A query takes two round trips, so with NATS 10 ms away, this many in flight make 25,600 a
/// second. That is about what two cores can serve.
const QUERY_PERMITS: usize = 512;
const FAR_QUERY: Duration = Duration::from_millis(20);
/// Where NATS is nearer, queries are not on the wire but in queues, so each takes more permits. On
/// loopback 128 are in flight. At about 50 µs of work each, they delay a send by 6 ms.
const MOST_PERMITS_PER_QUERY: u128 = 4;
/// Most stored messages that a call reads have up to 64 KiB, so the replies add up to 4 MiB. With
/// NATS 10 ms away, 6,400 finish in a second.
const MESSAGES_AT_ONCE: usize = 64;
/// A search of a stream may create several consumers. This allows 16 searches at once.
const MESSAGES_PER_SEARCH: u32 = 4;

pub struct Reads {
    queries: Semaphore,
    /// The fastest query so far shows the distance, since load can only make a query slower.
    fastest_query: Mutex<Option<Duration>>,
    messages: Semaphore,
    config: SharedRead<Result<Arc<LiveConfig>, Halt>>,
    barrier: SharedRead<Barrier>,
    progress: SharedRead<Progress>,
}

/// How far the events stream has come, and whether the router has too.
#[derive(Clone)]
pub struct Progress {
    pub last_event: u64,
    pub barrier: Result<Barrier, Unanswered>,
}

/// Whether a query waits for its turn among those of the reading calls.
#[derive(Clone, Copy)]
pub enum Urgency {
    InTurn,
    /// For commands and scrapes, which have bounds of their own.
    AtOnce,
}

impl Default for Reads {
    fn default() -> Self {
        let (fastest_query, config, barrier, progress) = Default::default();
        let (queries, messages) = (Semaphore::new(QUERY_PERMITS), Semaphore::new(MESSAGES_AT_ONCE));
        Self { queries, fastest_query, messages, config, barrier, progress }
    }
}

impl Reads {
    /// Starts the query when it has its turn, so that the wait is no part of its time limits.
    pub(super) async fn schedule<T>(&self, urgency: Urgency, query: impl Future<Output = T>) -> T {
        let _permits = match urgency {
            Urgency::InTurn => self.queries.acquire_many(self.permits_per_query()).await.ok(),
            Urgency::AtOnce => None,
        };
        let (began, reply) = (Instant::now(), query.await);
        let mut fastest = self.fastest_query.lock().unwrap();
        *fastest = Some(began.elapsed().min(fastest.unwrap_or(Duration::MAX)));
        reply
    }

    /// A query takes 1 permit if the fastest took over 10 ms, and 4 if it took 5 ms or less.
    fn permits_per_query(&self) -> u32 {
        let fastest = self.fastest_query.lock().unwrap().unwrap_or_default();
        let times_faster = FAR_QUERY.as_micros() / fastest.as_micros().max(1);
        times_faster.clamp(1, MOST_PERMITS_PER_QUERY) as u32
    }

    /// The caller holds the permit until it has the message.
    pub async fn turn_to_read_message(&self) -> Option<SemaphorePermit<'_>> {
        self.messages.acquire().await.ok()
    }

    /// The caller holds the permit until its search has ended.
    pub async fn turn_to_search(&self) -> Option<SemaphorePermit<'_>> {
        self.messages.acquire_many(MESSAGES_PER_SEARCH).await.ok()
    }
}

impl Context {
    /// Like [`Self::read_config`], but concurrent callers share the read.
    pub async fn refresh_config(&self) -> Result<Arc<LiveConfig>, Halt> {
        self.reads.config.get(self.read_config()).await?;
        Ok(self.config())
    }

    /// Like [`Self::own_barrier`], but concurrent callers share it.
    pub async fn barrier(&self) -> Barrier {
        self.reads.barrier.get(self.own_barrier()).await
    }

    /// Like [`Self::barrier`], for callers that must know if the router is behind.
    pub async fn progress(&self) -> Progress {
        let read = async {
            let last_event = self.last_event().await;
            Progress { last_event, barrier: self.barrier_after(last_event).await }
        };
        self.reads.progress.get(read).await
    }
}
