//! Grants that can still be repeated, settled or given back.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::limits::usage::Charge;
use crate::limits::{BucketId, Demand, Holder, Quota};
use crate::model::{Key, LeaseId, LimitName, Time};

/// Past this, leases that hold no slot are forgotten early. They stay charged. Unit tests have a
/// lower bound, which they can reach quickly.
pub const MAX_LEASES: usize = if cfg!(test) { 20_000 } else { 250_000 };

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
    /// The number of its charge in windows, where it moves to the time of its use.
    pub window_charge: u64,
    /// Timeouts count from here.
    pub renewed: Time,
    /// When a slot times out, or else the lease.
    pub due: Time,
    /// Set until the shard says that the run has left, or never will.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pass: Option<PassHolder>,
}

/// The owner of a shard that was told to start a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PassHolder {
    pub shard: u16,
    pub epoch: u64,
}

impl Lease {
    /// Otherwise its run has started, and nobody will name it again.
    pub fn is_needed(&self) -> bool {
        self.holder != Holder::Run || self.slots != 0 || self.pass.is_some()
    }

    /// `None` for one that must stay until it ends.
    fn kind(&self) -> Option<Forgettable> {
        if self.slots != 0 || self.pass.is_some() {
            return None;
        }
        match self.holder {
            Holder::Attempt { .. } => None,
            Holder::Caller if !self.completed => Some(Forgettable::Named),
            Holder::UnnamedCaller if !self.completed => Some(Forgettable::Unnamed),
            _ => Some(Forgettable::Finished),
        }
    }

    /// The bits of its demands on a limit: on one partition, or on any.
    pub fn bits_of(&self, limit: &LimitName, partition: Option<&Key>) -> u16 {
        let is_covered = |bucket: &BucketId| {
            bucket.limit == *limit && partition.is_none_or(|it| *it == bucket.partition)
        };
        self.chosen(u16::MAX).filter(|(_, it)| is_covered(&it.bucket)).map(|(bit, _)| bit).sum()
    }

    /// Some units of its charge to a bucket of that quota.
    pub fn charge(&self, number: u64, quota: &Quota, units: u64) -> Charge {
        let number = if quota.algorithm.is_window() { self.window_charge } else { number };
        Charge::at(self.scheduled, number, units)
    }

    /// The demands whose bits are set, each with its bit.
    pub fn chosen(&self, bits: u16) -> impl Iterator<Item = (u16, &Demand)> {
        let demands = self.demands.iter().enumerate().map(|(index, demand)| (1 << index, demand));
        demands.filter(move |(bit, _)| bits & bit != 0)
    }
}

/// The kinds of lease that a full pool may forget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Forgettable {
    /// Nobody is expected to settle it: it is completed, a check, or an unanswered attempt.
    Finished,
    /// Open, under an id that its caller chose.
    Named,
    /// Open, under an id that Weir chose.
    Unnamed,
}

/// Each lease goes by the number of its charge.
#[derive(Debug, Default)]
pub struct Leases {
    all: BTreeMap<u64, Lease>,
    numbers: HashMap<LeaseId, u64>,
    timers: BTreeSet<(Time, u64)>,
    passes: BTreeSet<u64>,
    /// What those leases have charged to each rate or window.
    unstarted: HashMap<BucketId, u64>,
    attempts: BTreeSet<u64>,
    /// The numbers of the leases that may be forgotten, for each kind of [`Forgettable`].
    forgettable: [BTreeSet<u64>; 3],
    /// How many open leases were forgotten early.
    pub forgotten: u64,
    /// Since the last record, if there is a journal.
    pub changed: Option<BTreeSet<u64>>,
}

impl Leases {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn after(&self, number: u64) -> impl Iterator<Item = (u64, &Lease)> {
        self.all.range(number + 1..).map(|(&number, lease)| (number, lease))
    }

    pub fn take_changes(&mut self) -> Vec<(u64, Option<Lease>)> {
        let changed = self.changed.as_mut().map(std::mem::take).unwrap_or_default();
        changed.into_iter().map(|number| (number, self.all.get(&number).cloned())).collect()
    }

    fn touch(&mut self, number: u64) {
        if let Some(changed) = &mut self.changed {
            changed.insert(number);
        }
    }

    /// The leases of runs that may start at any moment.
    pub fn passes(&self) -> impl Iterator<Item = (u64, PassHolder)> {
        self.passes.iter().filter_map(|number| Some((*number, self.all.get(number)?.pass?)))
    }

    pub fn attempts(&self) -> impl Iterator<Item = (u64, &Lease)> {
        self.attempts.iter().filter_map(|number| Some((*number, self.all.get(number)?)))
    }

    pub fn unstarted(&self, bucket: &BucketId) -> u64 {
        self.unstarted.get(bucket).copied().unwrap_or(0)
    }

    pub fn get(&self, number: u64) -> Option<&Lease> {
        self.all.get(&number)
    }

    pub fn find(&self, id: &LeaseId) -> Option<(u64, &Lease)> {
        let &number = self.numbers.get(id)?;
        Some((number, self.all.get(&number)?))
    }

    pub fn insert(&mut self, number: u64, lease: Lease) {
        self.touch(number);
        if lease.pass.is_some() {
            self.passes.insert(number);
            for (_, demand) in lease.chosen(lease.unsettled) {
                *self.unstarted.entry(demand.bucket.clone()).or_default() += demand.weight;
            }
        }
        if lease.holder.is_attempt() {
            self.attempts.insert(number);
        }
        if let Some(kind) = lease.kind() {
            self.forgettable[kind as usize].insert(number);
        }
        let latest = self.numbers.entry(lease.id.clone()).or_default();
        *latest = number.max(*latest);
        self.timers.insert((lease.due, number));
        self.all.insert(number, lease);
    }

    pub fn remove(&mut self, number: u64) -> Option<Lease> {
        let lease = self.all.remove(&number)?;
        self.touch(number);
        if self.passes.remove(&number) {
            for (_, Demand { bucket, weight, .. }) in lease.chosen(lease.unsettled) {
                match self.unstarted.get_mut(bucket) {
                    Some(units) if *units > *weight => *units -= weight,
                    _ => _ = self.unstarted.remove(bucket),
                }
            }
        }
        self.attempts.remove(&number);
        if let Some(kind) = lease.kind() {
            self.forgettable[kind as usize].remove(&number);
        }
        self.timers.remove(&(lease.due, number));
        if self.numbers.get(&lease.id) == Some(&number) {
            self.numbers.remove(&lease.id);
        }
        Some(lease)
    }

    /// Returns whether there is room for another. Finished leases go first, the oldest first. An
    /// open one goes only if the newcomer `is_needed`, and then from the more numerous kind, so a
    /// flood of one kind spares the other.
    pub fn make_room(&mut self, is_needed: bool) -> bool {
        while self.all.len() >= MAX_LEASES {
            let [finished, named, unnamed] = &self.forgettable;
            let open = if named.len() > unnamed.len() { named } else { unnamed };
            let Some(&oldest) = finished.first().or(open.first().filter(|_| is_needed)) else {
                return false;
            };
            self.forgotten += u64::from(finished.is_empty());
            self.remove(oldest);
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
