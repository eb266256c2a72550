//! Grants that are *booked* for a time, so that a limit with a small burst keeps its rate (G3).
//!
//! An ordinary grant may be used at any time, so its units are not repaid until it is reported.
//! With a burst of 1 that allows one run for each journey to a shard and back. A booked grant is
//! made ahead of its time and is good only then, so many of them can be on their way.
//!
//! Suppose a limit of 100 a second, and grants that take 60 ms to reach a run. At noon, the pool
//! books grants for 12:00:00.06, .07, .08 and so on, up to its lookahead.

use std::time::Duration;

use super::Pool;
use super::admit::Obstacle;
use crate::limits::{Algorithm, Demand};
use crate::model::{BlockerCode, Time};
use crate::throttle::{Lookahead, Order};

/// A waiter that a report will wake also looks again this often, should the report never come.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// Why a claim cannot be booked yet.
pub(super) struct NotYet<'a> {
    pub obstacles: Vec<Obstacle<'a>>,
    /// It waits for something else than time.
    pub is_held_up: bool,
}

impl Pool {
    /// How far ahead the pool's own commits call for.
    pub fn set_lookahead(&mut self, lookahead: Lookahead) {
        self.own_lookahead = lookahead;
    }

    /// All waiters have the lookahead of the most distant. If a near one booked less far ahead, the
    /// time in between would go unused.
    pub(super) fn update_lookahead(&mut self) {
        let waiting = self.sessions.values().filter(|session| session.is_waiting());
        self.lookahead = waiting.map(|it| it.offer.lookahead).fold(self.own_lookahead, Ord::max);
    }

    /// Whether the claim takes a rate whose burst is too small for the grants on their way.
    pub(super) fn needs_booking(&self, demands: &[Demand]) -> bool {
        let journey = 2 * self.lookahead.for_grants();
        demands.iter().any(|demand| self.is_tight(demand, journey))
    }

    /// The time for which a claim can be booked, no sooner than `earliest`.
    pub(super) fn booking_time<'a>(
        &self,
        demands: &'a [Demand],
        mut obstacles: Vec<Obstacle<'a>>,
        order: Order,
        earliest: Time,
    ) -> Result<Time, NotYet<'a>> {
        let (reach, mut is_held_up) = (self.lookahead.for_grants(), false);
        let is_rate =
            |demand: &Demand| self.spec_for(demand).is_some_and(|spec| spec.algorithm.drains());
        for demand in demands.iter().filter(|&demand| is_rate(demand)) {
            let own = obstacles
                .iter()
                .position(|it| it.demand == demand && it.code == BlockerCode::LimitReached);
            // A booking would push back the turn of a waiter ahead, again and again.
            let is_behind = self.queues.kept(&demand.bucket, order) > 0
                && (own.is_some() || self.is_tight(demand, 2 * reach));
            if is_behind || !self.fits_beside_unreported(demand) {
                is_held_up = true;
                let (code, until) = (BlockerCode::LimitReached, self.now + LOOK_AGAIN);
                obstacles.extend(own.is_none().then_some(Obstacle { demand, code, until }));
            }
        }
        let lifts_in_time =
            |it: &Obstacle| it.code == BlockerCode::LimitReached && is_rate(it.demand);
        let until = obstacles.iter().map(|obstacle| obstacle.until).fold(self.now, Time::max);
        if is_held_up || until > self.now + reach || !obstacles.iter().all(lifts_in_time) {
            return Err(NotYet { obstacles, is_held_up });
        }
        // A time that is not ahead would make it an ordinary grant.
        Ok(until.max(earliest).max(self.now + Duration::from_nanos(1)))
    }

    /// A booked grant that is not reported in good time may be stuck on its way. From then on it is
    /// treated like any unreported grant.
    pub(super) fn end_overdue_bookings(&mut self) {
        while let Some(number) = self.leases.first_overdue_booking(self.now) {
            self.update(number, |_, lease| lease.report_by = None);
        }
    }

    fn is_tight(&self, demand: &Demand, journey: Duration) -> bool {
        self.spec_for(demand).filter(|spec| spec.algorithm.drains()).is_some_and(|spec| {
            let is_leaky = spec.algorithm == Algorithm::LeakyBucket;
            let spare = if is_leaky { 0 } else { spec.capacity.saturating_sub(demand.weight) };
            spec.time_at_rate(spare) < journey
        })
    }

    /// The runs of unreported grants may be sent at the very time of a booking.
    fn fits_beside_unreported(&self, demand: &Demand) -> bool {
        let unreported = self.leases.unreported_units(&demand.bucket);
        self.spec_for(demand).is_none_or(|spec| match spec.algorithm {
            Algorithm::LeakyBucket => unreported == 0,
            _ => unreported + demand.weight <= spec.capacity,
        })
    }
}
