//! How a lease ends: completed, given back, or timed out.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::leases::Lease;
use super::{Pool, WaiterId};
use crate::limits::usage::Charge;
use crate::limits::{Demand, Holder, Limit, Overage, Quota, Refusal};
use crate::model::{LeaseId, LimitName, Time};

/// A shard that never reports on a grant keeps its units from being repaid for this long.
const LONGEST_PASS: Duration = Duration::from_mins(5);
/// Overage is charged until a bucket has this much in use, so that its sums stay within 64 bits.
const MOST_IN_USE: u64 = 1000 * Quota::MAX_UNITS;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Settlement {
    /// With the real weights. A limit that is not among them was used as reserved.
    Complete(BTreeMap<LimitName, u64>),
    Release,
    /// The work is over, but its weights were given wrongly: only the slots end.
    Vacate,
}

impl Settlement {
    /// About what it takes up in a message, and no less.
    pub fn bytes(&self) -> usize {
        let Self::Complete(usage) = self else { return 16 };
        16 + usage.keys().map(|name| name.as_str().len() + 12).sum::<usize>()
    }
}

/// What has become of a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Settled {
    /// It was never granted, or has been released, or has timed out.
    Unknown,
    Released,
    Completed,
}

impl Pool {
    /// Only the first settlement of a lease changes anything.
    pub fn settle(&mut self, id: &LeaseId, settlement: &Settlement) -> Settled {
        let was_waiting =
            *settlement == Settlement::Release && self.withdraw(&WaiterId::Caller(id.clone()));
        if was_waiting {
            self.answer(id.clone(), Err(Refusal::Released));
        }
        let settled = match self.leases.find(id) {
            Some((_, lease)) if lease.completed && was_waiting => Settled::Released,
            Some((_, lease)) if lease.completed => Settled::Completed,
            Some((number, _)) if *settlement == Settlement::Vacate => {
                self.vacate(number);
                Settled::Completed
            }
            Some((number, lease)) => {
                // A subscriber can be quicker to complete a run than its shard is to report it.
                if lease.pass.is_some() && *settlement != Settlement::Release {
                    self.move_charges(&[number], self.now, |_| true);
                }
                self.end(number, settlement)
            }
            None if was_waiting => Settled::Released,
            None => Settled::Unknown,
        };
        self.serve();
        settled
    }

    /// Drops a lease that nobody will name again, unless it holds slots. It stays charged.
    pub fn forget(&mut self, id: &LeaseId) {
        if let Some((number, _)) = self.leases.find(id).filter(|(_, lease)| lease.slots == 0) {
            self.leases.remove(number);
        }
    }

    pub(super) fn end(&mut self, number: u64, settlement: &Settlement) -> Settled {
        let Some(lease) = self.leases.remove(number) else { return Settled::Unknown };
        self.free_slots(number, &lease, lease.slots);
        if *settlement != Settlement::Release {
            self.streaks.end(number, &lease.demands);
        }
        for (_, demand) in lease.chosen(lease.unsettled) {
            let used = match settlement {
                Settlement::Complete(usage) => usage.get(&demand.bucket.limit).copied(),
                Settlement::Release => Some(0),
                Settlement::Vacate => None,
            };
            match used.unwrap_or(demand.weight) {
                used if used > demand.weight => self.overdraw(demand, used - demand.weight),
                used => self.refund(number, &lease, demand, demand.weight - used, false),
            }
        }
        if *settlement == Settlement::Release {
            return Settled::Released;
        }
        if lease.holder.is_caller() {
            self.keep(number, Lease { slots: 0, unsettled: 0, completed: true, ..lease });
        }
        Settled::Completed
    }

    /// Frees a lease's slots, and leaves it charged.
    pub(super) fn vacate(&mut self, number: u64) {
        if let Some(lease) = self.leases.remove(number) {
            self.free_slots(number, &lease, lease.slots);
            self.keep(number, Lease { slots: 0, ..lease });
        }
    }

    /// Frees the slots of an attempt that has ended without a reply. What it was charged can still
    /// be settled, until its limits' timeouts, and under a new id if one is given.
    pub(super) fn end_unanswered(&mut self, number: u64, id: Option<LeaseId>) {
        let Some(mut lease) = self.leases.remove(number) else { return };
        self.free_slots(number, &lease, lease.slots);
        (lease.holder, lease.slots, lease.renewed) = (Holder::UnansweredAttempt, 0, self.now);
        lease.id = id.unwrap_or(lease.id);
        if lease.unsettled != 0 || lease.pass.is_some() {
            self.keep(number, lease);
        }
    }

    /// Starts a lease's timeouts again.
    pub(super) fn renew_lease(&mut self, number: u64) {
        if let Some(lease) = self.leases.remove(number) {
            self.keep(number, Lease { renewed: self.now, ..lease });
        }
    }

    /// Remembers a lease until its next timeout, if one is still to come.
    pub(super) fn keep(&mut self, number: u64, lease: Lease) {
        if let Some(due) =
            self.next_timeout(&lease).filter(|&due| due > self.now || lease.slots != 0)
        {
            self.leases.insert(number, Lease { due, ..lease });
        }
    }

    /// For a new configuration.
    pub(super) fn retime_slots(&mut self) {
        let holders = self.leases.after(0).filter(|(_, lease)| lease.slots != 0);
        let changed = holders.filter(|(_, lease)| self.next_timeout(lease) != Some(lease.due));
        for number in Vec::from_iter(changed.map(|(number, _)| number)) {
            self.leases.remove(number).into_iter().for_each(|lease| self.keep(number, lease));
        }
    }

    fn next_timeout(&self, lease: &Lease) -> Option<Time> {
        let timeouts = |bits| lease.chosen(bits).map(|(_, demand)| self.timeout(lease, demand));
        // A pass must outlast a failover, however short the timeouts of its limits are.
        let as_pass = lease.pass.map(|_| lease.renewed + LONGEST_PASS);
        if lease.holder.is_attempt() {
            return Some(as_pass.unwrap_or(Time::NEVER));
        }
        timeouts(lease.slots).min().or_else(|| timeouts(u16::MAX).chain(as_pass).max())
    }

    pub(super) fn expire_leases(&mut self) {
        while let Some((number, lease)) = self.leases.pop_due(self.now) {
            if lease.holder.is_attempt() {
                // Only the wait for word of its start can time out, and not the attempt itself.
                self.keep(number, Lease { pass: None, ..lease });
                continue;
            }
            let over =
                lease.chosen(lease.slots).filter(|(_, it)| self.timeout(&lease, it) <= self.now);
            let over = over.map(|(bit, _)| bit).sum();
            self.free_slots(number, &lease, over);
            self.keep(number, Lease { slots: lease.slots & !over, ..lease });
        }
    }

    fn free_slots(&mut self, number: u64, lease: &Lease, bits: u16) {
        for (_, demand) in lease.chosen(bits) {
            self.refund(number, lease, demand, demand.weight, true);
        }
    }

    /// A limit that was removed may come back, so its leases go on as they would have.
    fn timeout(&self, lease: &Lease, Demand { bucket, .. }: &Demand) -> Time {
        let of_slot = || {
            let quota = self.buckets.get(bucket)?.quota();
            quota.is_concurrency().then_some(quota.period)
        };
        let timeout = self.limits.0.get(&bucket.limit).map(|limit| limit.timeout).or_else(of_slot);
        lease.renewed + timeout.unwrap_or(Limit::DEFAULT_TIMEOUT)
    }

    fn refund(&mut self, number: u64, lease: &Lease, demand: &Demand, units: u64, as_slots: bool) {
        if units > 0
            && let Some(bucket) = self.buckets.get_mut(&demand.bucket)
            && bucket.quota().is_concurrency() == as_slots
        {
            bucket.refund(lease.charge(number, bucket.quota(), units), self.now);
            self.queues.stir(&demand.bucket, self.now);
        }
    }

    /// Charges the use above a reservation.
    fn overdraw(&mut self, demand: &Demand, units: u64) {
        let id = &demand.bucket;
        let quota = self.present_quota(id).filter(|quota| !quota.is_concurrency());
        let (Some(quota), Some(limit)) = (quota, self.governing(id)) else { return };
        let (number, now, overage) = (self.charges + 1, self.now, limit.overage);
        let bucket = self.bucket_mut(id, quota);
        let charged = units.min(match overage {
            Overage::Charge => MOST_IN_USE.saturating_sub(bucket.used(now)),
            Overage::Debt | Overage::Forgive => bucket.unused(now),
        });
        bucket.charge(Charge::at(now, number, charged));
        if overage == Overage::Debt {
            bucket.debt = bucket.debt.saturating_add(units - charged);
        }
        self.charges = number;
        self.note_charge(demand);
    }
}
