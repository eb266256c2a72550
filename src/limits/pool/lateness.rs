//! Grants that are used later than they were charged.
//!
//! A run may leave long after its grant: its commit stalls, or its node dies and the next owner
//! sends it. Until its shard reports on it, its units are therefore not repaid, so it fits whenever
//! it lands. Then its charge moves to the time of its use, and no later grant makes up the delay.

use std::collections::BTreeMap;

use super::Pool;
use super::leases::{Lease, PassHolder};
use crate::limits::usage::Charge;
use crate::limits::{BucketId, Demand};
use crate::model::Time;
use crate::throttle::SLACK;

impl Pool {
    /// The number of the latest charge.
    pub fn charges(&self) -> u64 {
        self.charges
    }

    /// The callers who were granted leases after that charge hear of them only at `at`.
    pub fn answered_late(&mut self, after_charge: u64, at: Time) {
        let callers = self.leases.after(after_charge).filter(|(_, it)| it.holder.is_caller());
        self.used_at(&Vec::from_iter(callers.map(|(number, _)| number)), at);
    }

    pub(super) fn used_at(&mut self, leases: &[u64], at: Time) {
        self.move_charges(leases, at, Lease::is_needed);
    }

    pub(super) fn move_charges(&mut self, leases: &[u64], at: Time, keep: fn(&Lease) -> bool) {
        let mut used = BTreeMap::<BucketId, u64>::new();
        for &number in leases {
            let Some(lease) = self.take_and_move_in_windows(number, at) else { continue };
            for (_, demand) in lease.chosen(lease.unsettled) {
                *used.entry(demand.bucket.clone()).or_default() += demand.weight;
            }
            let lease = Lease { pass: None, ..lease };
            if keep(&lease) {
                self.leases.insert(number, lease);
            }
        }
        // All that lands together counts together, though only the first of it may be late.
        for (id, units) in used {
            let units = units + self.leases.unstarted(&id);
            let rate = self.present_quota(&id).filter(|quota| quota.algorithm.drains());
            // The bucket may have drained and been forgotten meanwhile.
            let owes_less =
                self.buckets.get(&id).is_none_or(|it| it.owes_less_than(units, at - SLACK));
            if let Some(quota) = rate.filter(|_| owes_less) {
                self.bucket_mut(&id, quota).owe_at_least(units, at - SLACK);
            }
        }
    }

    /// An owner opens a session only once it has sent all that it, or an earlier one, committed.
    /// So the passes that it does not know of have been used by now, or never will be.
    pub(super) fn end_lost_passes(&mut self, owner: PassHolder, mut known: Vec<u64>) {
        known.sort_unstable();
        let lost = self.leases.passes().filter(|(number, it)| {
            it.shard == owner.shard
                && it.epoch <= owner.epoch
                && known.binary_search(number).is_err()
        });
        self.used_at(&Vec::from_iter(lost.map(|(number, _)| number)), self.now);
    }

    /// Keeps the passes in their windows. For a rate, `Pool::bucket` does the same at each look.
    pub(super) fn carry_passes(&mut self) {
        if self.carry_at > self.now {
            return;
        }
        self.carry_at = Time::NEVER;
        for (number, _) in Vec::from_iter(self.leases.passes()) {
            if let Some(lease) = self.take_and_move_in_windows(number, self.now) {
                self.plan_to_carry(&lease);
                self.leases.insert(number, lease);
            }
        }
    }

    /// For a pass that has just been charged.
    pub(super) fn plan_to_carry(&mut self, lease: &Lease) {
        let charged = lease.chosen(lease.unsettled).filter(|(_, demand)| demand.weight > 0);
        let buckets = charged.filter_map(|(_, demand)| self.buckets.get(&demand.bucket));
        let windows = buckets.filter(|bucket| bucket.quota().algorithm.is_window());
        let ends = windows.filter_map(|window| window.reset_at(self.now));
        self.carry_at = ends.fold(self.carry_at, Time::min);
    }

    /// For new numbers or a new holder. No pass times out for an outage, in which no shard ran.
    pub(super) fn renew_passes(&mut self) {
        self.carry_at = Time::ZERO;
        for (number, _) in Vec::from_iter(self.leases.passes()) {
            self.renew_lease(number);
        }
    }

    fn take_and_move_in_windows(&mut self, number: u64, at: Time) -> Option<Lease> {
        let lease = self.leases.remove(number)?;
        self.charges += 1;
        for (_, Demand { bucket: id, weight, .. }) in lease.chosen(lease.unsettled) {
            if self.buckets.get(id).is_some_and(|bucket| bucket.quota().algorithm.is_window())
                && let Some(window) = self.buckets.get_mut(id)
            {
                window.refund(lease.charge(number, window.quota(), *weight), self.now);
                window.charge(Charge::at(at.max(lease.scheduled), self.charges, *weight));
            }
        }
        Some(Lease { window_charge: self.charges, ..lease })
    }
}
