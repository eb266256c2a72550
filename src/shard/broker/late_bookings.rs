//! Falls back to ordinary grants while booked ones keep arriving too late to be used.
//!
//! A booking cannot be made to last longer, as an ordinary grant can. So without this, a pool that
//! is slower or further away than any commit shows would stop its lines for good.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::model::Time;

/// Longer than one stall and the bookings that were made before it.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a shard takes ordinary grants before it tries bookings again. The time starts short,
/// for a delay that soon passes. It doubles while they stay late, since each try costs `PATIENCE`.
const FALLBACK: RangeInclusive<Duration> = Duration::from_secs(4)..=Duration::from_secs(32);

#[derive(Debug, Default)]
pub struct LateBookings {
    /// All that have arrived since then were late.
    since: Option<Time>,
    refused_until: Time,
    /// How long the last refusal was.
    fallback: Duration,
}

impl LateBookings {
    pub fn note(&mut self, is_late: bool, now: Time) {
        self.since = is_late.then(|| self.since.unwrap_or(now));
        if self.since.take_if(|since| *since + PATIENCE <= now).is_some() {
            let has_come_back = now < self.refused_until + 2 * PATIENCE;
            self.fallback = match has_come_back {
                true => (2 * self.fallback).clamp(*FALLBACK.start(), *FALLBACK.end()),
                false => *FALLBACK.start(),
            };
            self.refused_until = now + self.fallback;
        }
    }

    pub fn are_refused(&self, now: Time) -> bool {
        now < self.refused_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::throttle::testing::at;

    #[test]
    fn only_an_unbroken_row_of_late_bookings_is_refused_and_not_for_ever() {
        let mut bookings = LateBookings::default();
        [(true, 0), (true, 1), (false, 2), (true, 3), (true, 4)]
            .into_iter()
            .for_each(|(is_late, second)| bookings.note(is_late, at(second)));
        assert!(!bookings.are_refused(at(4)));
        bookings.note(true, at(5));
        assert!(bookings.are_refused(at(8)) && !bookings.are_refused(at(9)));
        for (from, until) in [(9, 19), (19, 37), (37, 71), (71, 105), (200, 206)] {
            [from, from + 2].into_iter().for_each(|second| bookings.note(true, at(second)));
            assert!(bookings.are_refused(at(until - 1)) && !bookings.are_refused(at(until)));
        }
    }
}
