//! The fixed window, and concurrency, which is a window that never ends.

use std::time::Duration;

use super::{Charge, Counter};
use crate::limits::{Algorithm, Alignment, Quota};
use crate::model::Time;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// The first charge of the present window.
    pub first_number: u64,
    pub ends: Time,
    pub units: u64,
}

impl Tally {
    /// The end of the window that a charge at `now` falls in.
    fn end(&self, quota: &Quota, now: Time) -> Time {
        match quota.algorithm {
            _ if self.used(quota, now) > 0 => self.ends,
            Algorithm::FixedWindow(Alignment::Utc) => {
                let elapsed = now.as_nanos() % quota.period.as_nanos() as u64;
                now - Duration::from_nanos(elapsed) + quota.period
            }
            Algorithm::FixedWindow(Alignment::FirstUse) => now + quota.period,
            _ => Time::NEVER,
        }
    }
}

impl Counter for Tally {
    fn used(&self, _: &Quota, now: Time) -> u64 {
        if now < self.ends { self.units } else { 0 }
    }

    fn room_at(&self, quota: &Quota, kept: u64, weight: u64, now: Time) -> Time {
        let fits = self.used(quota, now) + kept + weight <= quota.capacity;
        if fits { now } else { self.end(quota, now) }
    }

    fn empty_at(&self, _: &Quota) -> Time {
        if self.units > 0 { self.ends } else { Time::ZERO }
    }

    fn charge(&mut self, quota: &Quota, Charge { number, units, at, .. }: Charge) {
        if self.used(quota, at) == 0 {
            *self = Self { first_number: number, ends: self.end(quota, at), units: 0 };
        }
        self.units += units;
    }

    fn refund(&mut self, _: &Quota, Charge { number, units, .. }: Charge, _: Time) {
        if number >= self.first_number {
            self.units = self.units.saturating_sub(units);
        }
    }

    fn renumber(&mut self, number: u64) {
        self.first_number = number;
    }
}
