//! The server's state, and the faults that befall its calls and connections.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::jetstream::Pull;
use super::network::{ClientId, Direction, Network, Packet, Reach};
use super::pubsub::Subscription;
use super::stream::MemoryStream;
use super::{Faults, Overheard};
use crate::model::Time;
use crate::protocol::{Names, Stream};
use crate::store::{Result, timed_out};

/// 2030-01-01, at midnight UTC.
const CLOCK_STARTS_AT: Time = Time::from_nanos(1_893_456_000_000_000_000);
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Server {
    pub faults: Faults,
    pub network: Network,
    pub max_payload: usize,
    pub names: Names,
    pub rng: fastrand::Rng,
    /// What the time was at one instant.
    pub clock: (Instant, Time),
    pub streams: BTreeMap<Stream, MemoryStream>,
    pub leaderless_until: BTreeMap<Stream, Instant>,
    /// The last sequence that a deposed leader has of the stream, and until when it answers.
    pub behind: BTreeMap<Stream, (u64, Instant)>,
    pub subscriptions: Vec<Subscription>,
    pub waiting_pulls: Vec<Pull>,
    pub inboxes_made: u64,
    pub tap: Option<String>,
    pub overheard: Vec<Overheard>,
}

/// Where the outcome of a JetStream call goes.
pub struct Caller<T> {
    pub client: ClientId,
    pub outcome: oneshot::Sender<Result<T>>,
}

impl Server {
    pub fn new(names: Names, seed: u64, max_payload: usize) -> Self {
        Self {
            faults: Faults::default(),
            network: Network::default(),
            max_payload,
            names,
            rng: fastrand::Rng::with_seed(seed),
            clock: (Instant::now(), CLOCK_STARTS_AT),
            streams: BTreeMap::new(),
            leaderless_until: BTreeMap::new(),
            behind: BTreeMap::new(),
            subscriptions: Vec::new(),
            waiting_pulls: Vec::new(),
            inboxes_made: 0,
            tap: None,
            overheard: Vec::new(),
        }
    }

    pub fn now(&self) -> Time {
        self.clock.1 + self.clock.0.elapsed()
    }

    /// Delivers the packets that are due, and returns when the next one is.
    pub fn handle_arrivals(&mut self) -> Option<Instant> {
        while let Some(arrival) = self.network.next_arrival() {
            arrival(self);
        }
        self.network.next_due()
    }

    pub fn send(
        &mut self,
        client: ClientId,
        direction: Direction,
        arrival: impl FnOnce(&mut Self) + Send + 'static,
    ) {
        let latency = Duration::from_millis(self.rng.u64(self.faults.latency_ms.clone()));
        self.network.send(Packet { client, direction, arrival: Box::new(arrival) }, latency);
    }

    pub fn answer<T: Send + 'static>(&mut self, caller: Caller<T>, outcome: Result<T>) {
        if self.rng.f64() < self.faults.lost_acks {
            return self.time_out(caller, CALL_TIMEOUT);
        }
        self.send(caller.client, Direction::ToClient, |_| drop(caller.outcome.send(outcome)));
    }

    pub fn time_out<T: Send + 'static>(&mut self, caller: Caller<T>, after: Duration) {
        let Caller { client, outcome } = caller;
        let arrival = Box::new(|_: &mut Self| drop(outcome.send(Err(timed_out()))));
        let packet = Packet { client, direction: Direction::ToClient, arrival };
        self.network.schedule(packet, Instant::now() + after);
    }

    /// The first few packets on their way to the server still reach it; the rest never do.
    pub fn disconnect(&mut self, client: ClientId, reach: Reach) {
        let mut outgoing = self.network.empty(client);
        self.network.client(client).reach = reach;
        outgoing.truncate(self.rng.usize(..=outgoing.len()));
        outgoing.into_iter().for_each(|arrival| arrival(self));
        self.waiting_pulls.retain(|pull| pull.caller.client != client);
    }
}
