//! One partition of one limit.

use serde::{Deserialize, Serialize};

use super::usage::{Charge, Usage};
use super::{Algorithm, Quota};
use crate::model::{Key, Time};
use crate::throttle::Holds;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// The last tier that a granted claim named.
    tier: Key,
    pub debt: u64,
    pub holds: Holds,
    quota: Quota,
    usage: Usage,
    /// The capacity has fallen since the last charge.
    lowered: bool,
    /// When it was last granted, given back to or reset. It is kept only while there is a tier.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    last_used: Time,
}

impl Bucket {
    pub fn new(quota: Quota) -> Self {
        let (tier, usage) = (Key::empty(), Usage::new(quota.algorithm));
        let (holds, last_used) = Default::default();
        Self { tier, debt: 0, holds, quota, usage, lowered: false, last_used }
    }

    pub fn quota(&self) -> &Quota {
        &self.quota
    }

    /// A tier is forgotten once the bucket has been full and idle for a period.
    pub fn tier(&self, now: Time) -> Option<&Key> {
        let idle_since = || self.last_used.max(self.usage.counter().empty_at(&self.quota));
        Some(&self.tier).filter(|tier| !tier.is_empty() && now < idle_since() + self.quota.period)
    }

    /// For a granted claim. One that names no tier leaves the present one.
    pub fn note_grant(&mut self, tier: &Key, now: Time) {
        if !tier.is_empty() {
            (self.tier, self.last_used) = (tier.clone(), now);
        }
        self.note_use(now);
    }

    fn note_use(&mut self, now: Time) {
        self.forget_idle_tier(now);
        self.last_used = if self.tier.is_empty() { Time::ZERO } else { now };
    }

    /// Call it before any change, which could make a forgotten tier look recent.
    fn forget_idle_tier(&mut self, now: Time) {
        if !self.tier.is_empty() && self.tier(now).is_none() {
            self.tier = Key::empty();
        }
    }

    /// For a new configuration. `number` is the latest charge.
    pub fn retune(&mut self, quota: Quota, number: u64, now: Time) {
        self.forget_idle_tier(now);
        self.usage.retune(&self.quota, &quota, number, now);
        self.lowered |= quota.capacity < self.quota.capacity;
        self.quota = quota;
    }

    /// Takes the numbers of a claim's tier. A quicker rate counts from the last charge, or a claim
    /// that waits for its higher tier would see the bucket drain at the rate of the lower one.
    pub fn switch_to(&mut self, quota: Quota, number: u64, now: Time) {
        self.forget_idle_tier(now);
        if quota != self.quota {
            let from = if quota.limit > self.quota.limit { Time::ZERO } else { now };
            self.usage.retune(&self.quota, &quota, number, from);
            self.quota = quota;
        }
    }

    pub fn used(&self, now: Time) -> u64 {
        self.usage.counter().used(&self.quota, now)
    }

    pub fn unused(&self, now: Time) -> u64 {
        self.quota.capacity.saturating_sub(self.used(now))
    }

    /// How many claims of weight 1 fit now, beside `ahead` units that are kept for others.
    pub fn remaining(&self, ahead: u64, now: Time) -> u64 {
        match self.quota.algorithm {
            Algorithm::LeakyBucket => (self.room_at(ahead, 1, now) <= now).into(),
            _ => self.unused(now).saturating_sub(ahead),
        }
    }

    pub fn room_at(&self, ahead: u64, weight: u64, now: Time) -> Time {
        self.usage.counter().room_at(&self.quota, ahead, weight, now)
    }

    /// Absent while slots are held, which time alone does not free.
    pub fn reset_at(&self, now: Time) -> Option<Time> {
        Some(self.usage.counter().empty_at(&self.quota).max(now)).filter(|&at| at != Time::NEVER)
    }

    pub fn is_decreasing(&self, now: Time) -> bool {
        self.lowered && self.used(now) > self.quota.capacity
    }

    /// Whether it is the same as a new one, and can be forgotten.
    pub fn is_blank(&self, now: Time) -> bool {
        let is_held = self.holds.is_active(now);
        !is_held && self.debt == 0 && self.used(now) == 0 && self.tier(now).is_none()
    }

    pub fn charge(&mut self, charge: Charge) {
        if charge.units > 0 {
            self.lowered = self.is_decreasing(charge.at);
            self.usage.counter_mut().charge(&self.quota, charge);
        }
    }

    pub fn refund(&mut self, charge: Charge, now: Time) {
        self.note_use(now);
        self.usage.counter_mut().refund(&self.quota, charge, now);
    }

    pub fn reset(&mut self, now: Time) {
        self.note_use(now);
        (self.usage, self.debt, self.lowered) = (Usage::new(self.quota.algorithm), 0, false);
    }

    /// For a bucket from another pool, whose charges had other numbers. What is spent becomes the
    /// charge `number`, which no lease can give back. Slots are dropped, for their leases to take.
    pub fn renumber(&mut self, number: u64) {
        match self.quota.is_concurrency() {
            true => self.usage = Usage::new(self.quota.algorithm),
            false => self.usage.counter_mut().renumber(number),
        }
    }

    /// Whether `owe_at_least` would change it.
    pub fn owes_less_than(&self, units: u64, at: Time) -> bool {
        matches!(&self.usage, Usage::Drain(drain) if drain.owes_less_than(&self.quota, units, at))
    }

    /// Of a rate: `units` that are charged already were used only at `at`.
    pub fn owe_at_least(&mut self, units: u64, at: Time) {
        if let Usage::Drain(drain) = &mut self.usage {
            drain.owe_at_least(&self.quota, units, at);
        }
    }

    /// What it takes up in a journal, against one lease.
    pub fn size(&self) -> usize {
        1 + match &self.usage {
            Usage::Drain(drain) => drain.len() / 4,
            Usage::Sliding(sliding) => sliding.len() / 4,
            Usage::Tally(_) => 0,
        }
    }
}
