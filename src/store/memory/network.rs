//! The packets between the server and its clients, and the state of each connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::server::Server;

/// How long the server goes on sending to a client that is cut off: three pings, 2 s apart.
const CUT_NOTICED_AFTER: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(usize);

/// What happens when a packet arrives. Dropping it instead fails the call that waits for it.
pub type Arrival = Box<dyn FnOnce(&mut Server) + Send>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    ToServer,
    ToClient,
}

pub struct Packet {
    pub client: ClientId,
    pub direction: Direction,
    pub arrival: Arrival,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Reach {
    #[default]
    Connected,
    CutSince(Instant),
    Killed,
}

#[derive(Default)]
pub struct Client {
    pub reach: Reach,
    /// What waits for the thaw, if the client is frozen.
    pub held: Option<Vec<Packet>>,
    /// How many calls to JetStream have reached the server: writes and requests, but not pulls.
    pub calls: usize,
    /// For each direction, when the last packet is due.
    last_due: [Option<Instant>; 2],
}

#[derive(Default)]
pub struct Network {
    clients: Vec<Client>,
    pub down_until: Option<Instant>,
    in_flight: BTreeMap<(Instant, u64), Packet>,
    packets_sent: u64,
    /// Wakes the task that delivers the packets.
    pub sent: Arc<Notify>,
}

impl Network {
    pub fn add_client(&mut self) -> ClientId {
        self.clients.push(Client::default());
        ClientId(self.clients.len() - 1)
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> + use<> {
        (0..self.clients.len()).map(ClientId)
    }

    pub fn client(&mut self, id: ClientId) -> &mut Client {
        &mut self.clients[id.0]
    }

    pub fn is_connected(&self, id: ClientId) -> bool {
        self.clients[id.0].reach == Reach::Connected && self.down_until <= Some(Instant::now())
    }

    pub fn seems_connected(&self, id: ClientId) -> bool {
        match self.clients[id.0].reach {
            Reach::Connected => true,
            Reach::CutSince(cut) => cut.elapsed() < CUT_NOTICED_AFTER,
            Reach::Killed => false,
        }
    }

    /// The packet arrives after `latency`, but not before the earlier packets of its connection.
    pub fn send(&mut self, packet: Packet, latency: Duration) {
        let client = self.client(packet.client);
        if let (Direction::ToServer, Some(held)) = (packet.direction, &mut client.held) {
            return held.push(packet);
        }
        let last_due = &mut client.last_due[packet.direction as usize];
        let due = Instant::now() + latency;
        let due = *last_due.insert(last_due.map_or(due, |last| last.max(due)));
        self.schedule(packet, due);
    }

    /// The packet arrives at `due` whatever else its connection carries, as a client's timer would.
    pub fn schedule(&mut self, packet: Packet, due: Instant) {
        if self.is_connected(packet.client) {
            self.packets_sent += 1;
            self.in_flight.insert((due, self.packets_sent), packet);
            self.sent.notify_one();
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.in_flight.first_key_value().map(|(&(due, _), _)| due)
    }

    pub fn next_arrival(&mut self) -> Option<Arrival> {
        while self.next_due()? <= Instant::now() {
            let (_, packet) = self.in_flight.pop_first()?;
            match (packet.direction, &mut self.client(packet.client).held) {
                (Direction::ToClient, Some(held)) => held.push(packet),
                _ => return Some(packet.arrival),
            }
        }
        None
    }

    pub fn thaw(&mut self, id: ClientId) {
        for packet in self.client(id).held.take().unwrap_or_default() {
            match packet.direction {
                Direction::ToServer => self.send(packet, Duration::ZERO),
                // These packets were due already, so they come before all that are still on their
                // way.
                Direction::ToClient => {
                    self.schedule(packet, Instant::now() - Duration::from_nanos(1))
                }
            }
        }
    }

    /// Takes away all that a connection carries, and gives what was on its way to the server.
    pub fn empty(&mut self, id: ClientId) -> Vec<Arrival> {
        if let Some(held) = &mut self.client(id).held {
            held.clear();
        }
        let packets = self.in_flight.extract_if(.., |_, packet| packet.client == id);
        let outgoing = packets.filter(|(_, packet)| packet.direction == Direction::ToServer);
        outgoing.map(|(_, packet)| packet.arrival).collect()
    }
}
