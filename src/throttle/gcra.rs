//! GCRA, counted in units earned instead of in time.
//!
//! A function's [`Meter`] says how many units each of its keys has earned so far. A key's
//! [`Bucket`] is the reading at which all that it has spent is repaid. A new rate therefore bends
//! the meter and touches no bucket: what was spent stays spent, and is repaid at the new rate.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{Rate, Time};

/// How late a run may leave and still be charged at its scheduled time. The promise is 25 ms; the
/// rest is left for the difference between the clocks of one owner and the next.
pub const SLACK: Duration = Duration::from_millis(23);

/// Finer than a nanosecond at the slowest rate, so rounding never moves a start.
const SCALE: u128 = 1_000_000_000_000_000_000;

/// A fixed-point count of units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Units(u128);

impl Units {
    pub fn whole(count: impl Into<u64>) -> Self {
        Self(u128::from(count.into()) * SCALE)
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    fn minus(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// Units earned as a function of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meter {
    rate: Rate,
    since: Time,
    base: Units,
}

impl Meter {
    /// Reads `base` at `since`, and rises at `rate` from there.
    pub fn new(rate: Rate, since: Time, base: Units) -> Self {
        Self { rate, since, base }
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    pub fn since(&self) -> Time {
        self.since
    }

    pub fn retuned(self, rate: Rate, at: Time) -> Self {
        if rate == self.rate { self } else { Self::new(rate, at, self.reading(at)) }
    }

    pub fn advanced(self, by: Units) -> Self {
        Self { base: self.base.plus(by), ..self }
    }

    pub fn reading(&self, at: Time) -> Units {
        let period = self.rate.period.as_nanos();
        let earned = at.since(self.since).as_nanos() * u128::from(self.rate.limit);
        let whole = (earned / period).saturating_mul(SCALE);
        self.base.plus(Units(whole)).plus(Units(earned % period * SCALE / period))
    }

    /// How far it had come ahead of the meter that it replaces, at `at`.
    pub fn lead_over(&self, old: &Self, at: Time) -> Units {
        if at > self.since { self.reading(at).minus(old.reading(at)) } else { Units::default() }
    }

    /// When a key whose bucket is empty at `now` has a full one again.
    pub fn repays_a_burst_at(&self, now: Time) -> Time {
        self.time_of(self.reading(now).plus(self.burst()))
    }

    /// The first moment at which the meter reads `target` or more.
    fn time_of(&self, target: Units) -> Time {
        let Units(lacking) = target.minus(self.base);
        if lacking == 0 {
            return Time::ZERO;
        }
        let period = self.rate.period.as_nanos();
        let earned = (lacking / SCALE).saturating_mul(period);
        let earned = earned.saturating_add((lacking % SCALE * period).div_ceil(SCALE));
        let nanos = earned.div_ceil(self.rate.limit.into());
        self.since + Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }

    fn burst(&self) -> Units {
        Units::whole(self.rate.burst)
    }
}

/// One key's spending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    repaid_at: Units,
}

impl Bucket {
    /// When `weight` fits. The caller has ruled out a weight above the burst, which never does.
    pub fn due(&self, meter: &Meter, weight: u32) -> Time {
        meter.time_of(self.repaid_at.plus(Units::whole(weight)).minus(meter.burst()))
    }

    /// Charges a run that is due, at its scheduled time but not before `earliest`.
    ///
    /// Charging at the time when a timer happened to fire would let the rate sag.
    pub fn charge(&mut self, meter: &Meter, weight: u32, earliest: Time) {
        self.repaid_at = self.repaid_at.max(meter.reading(earliest)).plus(Units::whole(weight));
    }

    /// The bucket once `spent` units, already charged, turn out to have left only at `left_at`.
    ///
    /// A stall past the slack is charged to the key, or the runs that follow would make it up.
    pub fn after_leaving(self, meter: &Meter, spent: u64, left_at: Time) -> Self {
        let late = meter.reading(left_at - SLACK).plus(Units::whole(spent));
        Self { repaid_at: self.repaid_at.max(late) }
    }

    /// Gives back what a run that was admitted at `admitted` took and did not use.
    ///
    /// What it repaid before a later charge is not given back: without it the bucket might have
    /// been full by then, and the next run would start on the heels of the later one.
    pub fn refund(&mut self, meter: &Meter, weight: u32, admitted: Time, last_charge: Time) {
        let mut unused = Units::whole(weight);
        if last_charge > admitted {
            unused =
                unused.minus(meter.reading(last_charge).minus(meter.reading(admitted - SLACK)));
        }
        self.repaid_at = self.repaid_at.minus(unused);
    }

    pub fn postpone(&mut self, by: Units) {
        self.repaid_at = self.repaid_at.plus(by);
    }

    pub fn full_at(&self, meter: &Meter) -> Time {
        meter.time_of(self.repaid_at)
    }

    /// Whole units that could start now.
    pub fn remaining(&self, meter: &Meter, now: Time) -> u64 {
        let owed = self.repaid_at.minus(meter.reading(now));
        (meter.burst().minus(owed).0 / SCALE) as u64
    }

    /// When the last of `queued` units starts, if the line is served without a break from `from`.
    pub fn forecast(&self, meter: &Meter, queued: u64, from: Time) -> Time {
        let owed = self.repaid_at.max(meter.reading(from)).plus(Units::whole(queued));
        meter.time_of(owed.minus(meter.burst())).max(from)
    }
}
