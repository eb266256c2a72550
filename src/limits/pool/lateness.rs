//! Grants that are used later than they were charged.
//!
//! Their charges move to the time of their use. Otherwise the grants that follow would make up the
//! delay, and the third party would see more than the limit.

use std::collections::BTreeMap;

use super::Pool;
use super::leases::Lease;
use crate::limits::usage::Charge;
use crate::limits::{Demand, Holder};
use crate::model::Time;
use crate::throttle::SLACK;

impl Pool {
    /// The number of the latest charge.
    pub fn charges(&self) -> u64 {
        self.charges
    }

    /// The callers who were granted leases after that charge hear of them only at `at`.
    pub fn answered_late(&mut self, after_charge: u64, at: Time) {
        let callers = self.leases.after(after_charge).filter(|(_, it)| it.holder == Holder::Caller);
        self.used_at(&Vec::from_iter(callers.map(|(number, _)| number)), at);
    }

    pub(super) fn used_at(&mut self, leases: &[u64], at: Time) {
        let (now, mut late) = (self.now, BTreeMap::<_, u64>::new());
        for &number in leases {
            let Some(lease) = self.leases.remove(number) else { continue };
            self.charges += 1;
            for (_, Demand { bucket: id, weight, .. }) in lease.chosen(lease.unsettled) {
                let Some(quota) = self.buckets.get(id).map(|bucket| *bucket.quota()) else {
                    continue;
                };
                if quota.algorithm.drains() && at > lease.scheduled + SLACK {
                    *late.entry(id.clone()).or_default() += weight;
                } else if quota.algorithm.is_window()
                    && let Some(bucket) = self.buckets.get_mut(id)
                {
                    bucket.refund(lease.charge(number, &quota, *weight), now);
                    bucket.charge(Charge::at(at.max(lease.scheduled), self.charges, *weight));
                }
            }
            if lease.is_durable() {
                self.leases.insert(number, Lease { window_charge: self.charges, ..lease });
            }
        }
        for (id, units) in late {
            if let Some(bucket) = self.buckets.get_mut(&id) {
                bucket.owe_at_least(units, at - SLACK);
            }
        }
    }

    /// For a run whose first charge is out of reach. Its slots are still its own.
    pub(super) fn charge_again(&mut self, demands: &[Demand]) {
        let (number, now) = (self.charges + 1, self.now);
        for demand in demands {
            if let Some(quota) = self.limits.quota_for(demand).filter(|it| !it.is_concurrency()) {
                self.bucket_mut(demand, quota).charge(Charge::at(now, number, demand.weight));
            }
        }
        self.charges = number;
    }
}
