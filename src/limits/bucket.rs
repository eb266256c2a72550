//! One partition of one limit.

use serde::{Deserialize, Serialize};

use super::usage::{Charge, Usage};
use super::{Algorithm, Quota};
use crate::model::{Key, Time};

/// What operators and workers have told a limit, or one partition of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holds {
    pub paused: bool,
    pub cooldown_until: Time,
}

impl Holds {
    pub fn and(self, other: Self) -> Self {
        Self {
            paused: self.paused || other.paused,
            cooldown_until: self.cooldown_until.max(other.cooldown_until),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// Of the latest claim.
    pub tier: Key,
    pub debt: u64,
    pub holds: Holds,
    quota: Quota,
    usage: Usage,
    /// The capacity has fallen since the last charge.
    lowered: bool,
}

impl Bucket {
    pub fn new(quota: Quota, tier: Key) -> Self {
        let usage = Usage::new(quota.algorithm);
        Self { tier, debt: 0, holds: Holds::default(), quota, usage, lowered: false }
    }

    pub fn quota(&self) -> &Quota {
        &self.quota
    }

    /// `number` is the latest charge.
    pub fn retune(&mut self, quota: Quota, number: u64, now: Time) {
        if quota != self.quota {
            self.usage.retune(&self.quota, &quota, number, now);
            self.lowered |= quota.capacity < self.quota.capacity;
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
        let is_held = self.holds.paused || self.holds.cooldown_until > now;
        !is_held && self.debt == 0 && self.used(now) == 0
    }

    pub fn charge(&mut self, charge: Charge) {
        if charge.units > 0 {
            self.lowered = false;
            self.usage.counter_mut().charge(&self.quota, charge);
        }
    }

    pub fn refund(&mut self, charge: Charge, now: Time) {
        self.usage.counter_mut().refund(&self.quota, charge, now);
    }

    pub fn reset(&mut self) {
        *self = Self { holds: self.holds, ..Self::new(self.quota, self.tier.clone()) };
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
