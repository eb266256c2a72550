//! Runs that a worker has been given and that are not finished.

use std::collections::{BTreeMap, BTreeSet};

use super::Place;
use crate::model::Time;
use crate::throttle::{Stage, Ticket};

#[derive(Debug, Default)]
pub struct Started {
    tickets: BTreeMap<u64, Ticket>,
    /// Deadlines of the running ones, and the ends of backoffs.
    timers: BTreeSet<(Time, u64)>,
    due: BTreeSet<Place>,
    running: u32,
    /// When the bucket was last charged while one of these runs was unfinished.
    pub last_charge: Time,
}

impl Started {
    pub fn len(&self) -> u64 {
        self.tickets.len() as u64
    }

    pub fn running(&self) -> u32 {
        self.running
    }

    pub fn get(&self, seq: u64) -> Option<Ticket> {
        self.tickets.get(&seq).copied()
    }

    pub fn from(&self, seq: u64) -> impl Iterator<Item = Ticket> {
        self.tickets.range(seq..).map(|(_, ticket)| *ticket)
    }

    /// Those that are back in the line, in their order.
    pub fn due(&self) -> impl Iterator<Item = Ticket> {
        self.due.iter().filter_map(|&(_, seq)| self.get(seq))
    }

    pub fn next_timer(&self) -> Option<(Time, Ticket)> {
        let &(at, seq) = self.timers.first()?;
        Some((at, self.get(seq)?))
    }

    pub fn insert(&mut self, ticket: Ticket) {
        let seq = ticket.run.seq;
        match ticket.stage() {
            Some(Stage::Running { since, deadline, .. }) => {
                self.running += 1;
                self.last_charge = self.last_charge.max(since);
                self.timers.insert((deadline, seq))
            }
            Some(Stage::BackingOff { until }) => self.timers.insert((until, seq)),
            Some(Stage::Due) | None => self.due.insert((ticket.rank, seq)),
        };
        self.tickets.insert(seq, ticket);
    }

    pub fn remove(&mut self, seq: u64) -> Option<Ticket> {
        let ticket = self.tickets.remove(&seq)?;
        match ticket.stage() {
            Some(Stage::Running { deadline, .. }) => {
                self.running -= 1;
                self.timers.remove(&(deadline, seq))
            }
            Some(Stage::BackingOff { until }) => self.timers.remove(&(until, seq)),
            Some(Stage::Due) | None => self.due.remove(&(ticket.rank, seq)),
        };
        Some(ticket)
    }
}
