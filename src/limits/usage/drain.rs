//! GCRA, the token bucket and the leaky bucket: what is owed drains at the limit's rate.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Charge, Counter};
use crate::limits::{Algorithm, Quota};
use crate::model::Time;

const MAX_LOWS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drain {
    /// Units times the period's nanoseconds. `limit` of these drain each nanosecond, so nothing
    /// is ever rounded.
    owed: u128,
    at: Time,
    /// The first charge that has drained at this rate all along.
    first_number: Option<u64>,
    /// Both fields rise from each to the next.
    lows: Vec<Low>,
}

/// No more than the least that has been owed since the charges before this one.
///
/// It bounds their refunds: without the unused units the bucket would have run empty, and what it
/// earned beyond that would have been lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Low {
    number: u64,
    owed: u128,
}

fn scaled(quota: &Quota, units: u64) -> u128 {
    u128::from(units) * quota.period.as_nanos()
}

fn time_to_drain(quota: &Quota, amount: u128) -> Duration {
    Duration::from_nanos(amount.div_ceil(quota.limit.into()).try_into().unwrap_or(u64::MAX))
}

impl Drain {
    pub fn retune(&mut self, old: &Quota, new: &Quota, now: Time) {
        self.drain_to(old, now);
        let (from, to) = (old.period.as_nanos(), new.period.as_nanos());
        let rescaled = |owed: u128| owed / from * to + (owed % from * to).div_ceil(from);
        (self.owed, self.first_number) = (rescaled(self.owed), None);
        self.lows.iter_mut().for_each(|low| low.owed = rescaled(low.owed));
    }

    pub fn owes_less_than(&self, quota: &Quota, units: u64, at: Time) -> bool {
        self.owed_at(quota, at) < Self::lone(quota, units, at).owed_at(quota, self.at)
    }

    pub fn owe_at_least(&mut self, quota: &Quota, units: u64, at: Time) {
        self.drain_to(quota, at);
        self.owed = self.owed.max(Self::lone(quota, units, at).owed_at(quota, self.at));
    }

    /// With one charge and no other.
    fn lone(quota: &Quota, units: u64, at: Time) -> Self {
        Self { owed: scaled(quota, units), at, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.lows.len()
    }

    fn owed_at(&self, quota: &Quota, time: Time) -> u128 {
        self.owed.saturating_sub(time.since(self.at).as_nanos() * u128::from(quota.limit))
    }

    fn drain_to(&mut self, quota: &Quota, time: Time) {
        (self.owed, self.at) = (self.owed_at(quota, time), self.at.max(time));
    }

    fn note_low(&mut self, low: Low) {
        self.lows.retain(|earlier| earlier.owed < low.owed);
        self.lows.push(low);
        if self.lows.len() > MAX_LOWS {
            // Of two that differ little the lower stands for both, which can only shrink a refund.
            let step = |&index: &usize| self.lows[index + 1].owed - self.lows[index].owed;
            let index = (0..MAX_LOWS).min_by_key(step).unwrap_or(0);
            self.lows[index].number = self.lows.remove(index + 1).number;
        }
    }
}

impl Counter for Drain {
    fn used(&self, quota: &Quota, now: Time) -> u64 {
        self.owed_at(quota, now).div_ceil(quota.period.as_nanos()) as u64
    }

    fn room_at(&self, quota: &Quota, ahead: u64, weight: u64, now: Time) -> Time {
        let room = if quota.algorithm == Algorithm::LeakyBucket { weight } else { quota.capacity };
        let wanted = self.owed_at(quota, now) + scaled(quota, ahead + weight);
        now + time_to_drain(quota, wanted.saturating_sub(scaled(quota, room)))
    }

    fn empty_at(&self, quota: &Quota) -> Time {
        self.at + time_to_drain(quota, self.owed)
    }

    fn charge(&mut self, quota: &Quota, charge: Charge) {
        self.drain_to(quota, charge.scheduled);
        self.first_number.get_or_insert(charge.number);
        self.note_low(Low { number: charge.number, owed: self.owed });
        self.owed += scaled(quota, charge.units);
    }

    fn refund(&mut self, quota: &Quota, charge: Charge, now: Time) {
        self.drain_to(quota, now);
        let unused = scaled(quota, charge.units);
        let later = self.lows.partition_point(|low| low.number <= charge.number);
        let mut amount = self.lows.get(later).map_or(unused, |low| low.owed.min(unused));
        if self.first_number.is_some_and(|first| first <= charge.number) {
            // What cannot have drained yet is safe too, and may be more where lows were joined.
            let alone = Self::lone(quota, charge.units, charge.scheduled);
            amount = amount.max(alone.owed_at(quota, now));
        }
        self.owed = self.owed.saturating_sub(amount);
        for low in self.lows.split_off(later) {
            self.note_low(Low { owed: low.owed.saturating_sub(amount), ..low });
        }
    }

    fn renumber(&mut self, number: u64) {
        (self.first_number, self.lows) = (None, vec![Low { number, owed: 0 }]);
    }
}
