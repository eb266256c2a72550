//! Grants that can still be repeated, settled or given back.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::limits::usage::Charge;
use crate::limits::{Demand, Holder};
use crate::model::{LeaseId, Time};

/// Past this the oldest leases that hold no slot are forgotten early. They stay charged.
pub const MAX_LEASES: usize = 250_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub id: LeaseId,
    pub holder: Holder,
    pub demands: Arc<[Demand]>,
    /// A bit for each demand that holds concurrency slots.
    pub slots: u16,
    /// A bit for each demand that was charged to a rate or a window, and is not settled.
    pub unsettled: u16,
    pub completed: bool,
    /// When its charge was due.
    pub scheduled: Time,
    /// Timeouts count from here.
    pub renewed: Time,
    /// When a slot times out, or else the lease.
    pub due: Time,
}

impl Lease {
    pub fn charge(&self, number: u64, units: u64) -> Charge {
        Charge::at(self.scheduled, number, units)
    }

    /// The demands whose bits are set, each with its bit.
    pub fn chosen(&self, bits: u16) -> impl Iterator<Item = (u16, &Demand)> {
        let demands = self.demands.iter().enumerate().map(|(index, demand)| (1 << index, demand));
        demands.filter(move |(bit, _)| bits & bit != 0)
    }
}

/// Each lease goes by the number of its charge.
#[derive(Debug, Default)]
pub struct Leases {
    all: BTreeMap<u64, Lease>,
    numbers: HashMap<LeaseId, u64>,
    timers: BTreeSet<(Time, u64)>,
    /// Those before this number held slots when their turn came to be forgotten.
    spared_below: u64,
}

impl Leases {
    pub fn find(&self, id: &LeaseId) -> Option<(u64, &Lease)> {
        let &number = self.numbers.get(id)?;
        Some((number, self.all.get(&number)?))
    }

    pub fn insert(&mut self, number: u64, lease: Lease) {
        let latest = self.numbers.entry(lease.id.clone()).or_default();
        *latest = number.max(*latest);
        self.timers.insert((lease.due, number));
        self.all.insert(number, lease);
    }

    pub fn remove(&mut self, number: u64) -> Option<Lease> {
        let lease = self.all.remove(&number)?;
        self.timers.remove(&(lease.due, number));
        if self.numbers.get(&lease.id) == Some(&number) {
            self.numbers.remove(&lease.id);
        }
        Some(lease)
    }

    /// Returns whether there is room for another.
    pub fn make_room(&mut self) -> bool {
        while self.all.len() >= MAX_LEASES {
            let Some((&number, lease)) = self.all.range(self.spared_below..).next() else {
                // Some of those that were spared may have given back their slots since.
                self.spared_below = 0;
                return false;
            };
            self.spared_below = number + 1;
            if lease.slots == 0 {
                self.remove(number);
            }
        }
        true
    }

    pub fn next_due(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<(u64, Lease)> {
        let &(_, number) = self.timers.first().filter(|&&(at, _)| at <= now)?;
        Some((number, self.remove(number)?))
    }
}
