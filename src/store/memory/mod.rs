//! NATS in memory, with faults on demand, for tests on tokio's paused single-threaded runtime.
//!
//! The same seed and the same calls give the same run.

mod handle;
mod jetstream;
mod network;
mod pubsub;
mod server;
mod stream;
mod subject;

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

pub use self::handle::MemoryStore;
use self::server::Server;
use self::stream::MemoryStream;
use super::{Durable, Message, Stored};
use crate::model::Time;
use crate::protocol::{Names, Stream};

const MAX_PAYLOAD: usize = 1 << 20;

/// What goes wrong for every connection. The default is a healthy server.
#[derive(Clone, Debug)]
pub struct Faults {
    /// One way, in the whole milliseconds that tokio's timers count. Each connection keeps order.
    pub latency_ms: RangeInclusive<u64>,
    /// The share of JetStream calls that time out without reaching the server.
    pub dropped_requests: f64,
    /// The share of JetStream calls that take effect, and then time out.
    pub lost_acks: f64,
    pub storage_full: bool,
    /// What the account has left, however much is stored. A larger message is refused.
    pub account_room: Option<u64>,
    /// The share of writes that find storage full, although the writes before and after find room.
    pub refused_writes: f64,
    /// Writes on subjects that begin so time out, and are not stored.
    pub stuck_subject: Option<String>,
    /// The id of a refused message is known from then on, as on a 2.10 cluster.
    pub remembers_refused_ids: bool,
    pub detects_duplicates: bool,
    /// Whether the journal's stream honours compare-and-set.
    pub fences: bool,
}

impl Default for Faults {
    fn default() -> Self {
        Self {
            latency_ms: 0..=1,
            dropped_requests: 0.0,
            lost_acks: 0.0,
            storage_full: false,
            account_room: None,
            refused_writes: 0.0,
            stuck_subject: None,
            remembers_refused_ids: false,
            detects_duplicates: true,
            fences: true,
        }
    }
}

/// A plain publish, as the server saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overheard {
    pub at: Time,
    pub message: Message,
    pub had_subscriber: bool,
}

/// One stream as it once was.
pub struct Backup(Stream, MemoryStream);

/// The server of one namespace. Its clones are the same server.
#[derive(Clone)]
pub struct MemoryNats {
    names: Names,
    server: Arc<Mutex<Server>>,
    _network_task: Arc<AbortOnDropHandle<()>>,
}

impl MemoryNats {
    pub fn new(names: Names, seed: u64) -> Self {
        Self::with_max_payload(names, seed, MAX_PAYLOAD)
    }

    pub fn with_max_payload(names: Names, seed: u64, max_payload: usize) -> Self {
        let server = Arc::new(Mutex::new(Server::new(names.clone(), seed, max_payload)));
        let network_task = AbortOnDropHandle::new(tokio::spawn(deliver_packets(server.clone())));
        Self { names, server, _network_task: Arc::new(network_task) }
    }

    /// A connection of its own, for one node or client.
    pub fn connect(&self) -> MemoryStore {
        MemoryStore { nats: self.clone(), client: self.server().network.add_client() }
    }

    /// The clock that stamps stored messages.
    pub fn now(&self) -> Time {
        self.server().now()
    }

    pub fn set_clock(&self, now: Time) {
        self.server().clock = (Instant::now(), now);
    }

    /// Keeps the plain publishes that match, without counting as a subscriber.
    pub fn overhear(&self, pattern: String) {
        self.server().tap = Some(pattern);
    }

    pub fn overheard(&self) -> Vec<Overheard> {
        self.server().overheard.clone()
    }

    /// All that a stream holds, at once and whatever the faults.
    pub fn contents(&self, stream: Stream) -> Vec<Stored> {
        let (now, mut server) = (self.now(), self.server());
        let Some(stream) = server.streams.get_mut(&stream) else { return Vec::new() };
        stream.enforce_limits(now);
        stream.from(">", 0).cloned().collect()
    }

    /// Stores a message under its own sequence and time. Its stream must end before that sequence.
    pub fn load(&self, message: Stored) {
        let mut server = self.server();
        let stream = server.streams.values_mut().find(|it| it.takes(&message.subject));
        stream.expect("a stream that takes the subject").load(message);
    }

    /// Replaces the durable consumers of a stream.
    pub fn set_durables(&self, stream: Stream, durables: Vec<Durable>) {
        self.server().streams.entry(stream).or_default().durables = durables;
    }

    /// As an account's share would.
    pub fn set_cap(&self, stream: Stream, bytes: u64) {
        self.server().streams.entry(stream).or_default().layout.max_bytes = Some(bytes);
    }

    pub fn back_up(&self, stream: Stream) -> Backup {
        Backup(stream, self.server().streams[&stream].clone())
    }

    /// Deletes a stream, which fails its readers.
    pub fn delete(&self, stream: Stream) {
        let mut server = self.server();
        server.streams.remove(&stream);
        server.serve_waiting_pulls(stream);
    }

    /// Deletes the stream, and puts the backup in its place.
    pub fn restore(&self, Backup(stream, contents): Backup) {
        self.delete(stream);
        self.server().streams.insert(stream, contents);
    }

    pub fn set_faults(&self, faults: Faults) {
        self.server().faults = faults;
    }

    pub fn change_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut self.server().faults);
    }

    /// Calls to these streams fail for that long, and so do their readers. Core NATS still works.
    pub fn lose_leader(&self, streams: &[Stream], duration: Duration) {
        let (mut server, until) = (self.server(), Instant::now() + duration);
        for &stream in streams {
            let latest = server.leaderless_until.entry(stream).or_insert(until);
            *latest = until.max(*latest);
            server.serve_waiting_pulls(stream);
        }
    }

    /// For that long, `get` and `info` are answered by a deposed leader, which lacks the latest
    /// `missed` messages and all that follow.
    pub fn answer_from_behind(&self, streams: &[Stream], missed: u64, duration: Duration) {
        let (mut server, until) = (self.server(), Instant::now() + duration);
        for &stream in streams {
            let last = server.streams.get(&stream).map_or(0, |it| it.info().last_seq);
            server.behind.insert(stream, (last.saturating_sub(missed), until));
        }
    }

    /// Breaks every connection for that long, and forgets the ids of removed messages.
    pub fn restart(&self, downtime: Duration) {
        let mut server = self.server();
        server.network.down_until = server.network.down_until.max(Some(Instant::now() + downtime));
        for client in server.network.clients() {
            let reach = server.network.client(client).reach;
            server.disconnect(client, reach);
        }
        server.streams.values_mut().for_each(MemoryStream::forget_removed_ids);
    }

    fn server(&self) -> MutexGuard<'_, Server> {
        self.server.lock().unwrap()
    }
}

/// Lets each packet arrive when it is due.
async fn deliver_packets(server: Arc<Mutex<Server>>) {
    let sent = server.lock().unwrap().network.sent.clone();
    loop {
        let next = server.lock().unwrap().handle_arrivals();
        match next {
            None => sent.notified().await,
            Some(due) => tokio::select! {
                biased;
                () = sent.notified() => {}
                () = sleep_until(due) => {}
            },
        }
    }
}
