//! Waiting for a pool: who is served next.

use std::time::Duration;

use super::admit::Obstacle;
use super::booking::NotYet;
use super::queues::{Head, QueueId, Waiter, WaiterId};
use super::{Answer, Pool};
use crate::limits::exchange::{Booking, ClaimStatus};
use crate::limits::{Claim, Refusal};
use crate::model::Time;
use crate::throttle::{Order, SLACK, Timing};

/// A waiting caller takes about 500 bytes, so this bounds a pool's waiters to some 50 MB.
const MAX_CALLERS: usize = 100_000;

impl Pool {
    /// Like `reserve`, but the decision comes as an [`Answer`], and a denial only at the deadline.
    /// A caller that is waiting already keeps its turn, until the later of its deadlines.
    pub fn wait(&mut self, claim: Claim, deadline: Time) -> Result<(), Refusal> {
        let id = WaiterId::Caller(claim.lease.clone());
        let differs = |waiter: &Waiter| waiter.claim().demands != claim.demands;
        match self.queues.find(&id) {
            Some(order) if self.queues.waiters().get(order).is_some_and(differs) => {
                return Err(Refusal::LeaseInUse(claim.lease));
            }
            Some(order) => self.queues.extend_deadline(order, deadline),
            None if self.queues.callers() >= MAX_CALLERS => {
                return Err(Refusal::Full("waiters".into()));
            }
            None => {
                self.queues.add(
                    id,
                    [(claim, Timing::default())].into(),
                    self.now,
                    deadline,
                    self.now,
                );
                self.serve();
            }
        }
        Ok(())
    }

    /// Returns whether there was such a waiter.
    pub(super) fn withdraw(&mut self, id: &WaiterId) -> bool {
        self.queues.find(id).and_then(|order| self.queues.remove(order, self.now)).is_some()
    }

    /// Examines the woken waiters, in order.
    pub(super) fn serve(&mut self) {
        while let Some((order, from)) = self.queues.pop_woken() {
            let Some(waiter) = self.queues.remove(order, from) else { continue };
            match waiter.id.clone() {
                WaiterId::Caller(_) => self.serve_caller(order, waiter, from),
                WaiterId::Line { shard, request } => {
                    let status = self.serve_line(shard, request, order, waiter, from);
                    if let Some(status) = status.unwrap_or(Some(ClaimStatus::Refused)) {
                        self.notify(shard, request, status);
                    }
                }
            }
        }
    }

    fn serve_caller(&mut self, order: Order, waiter: Waiter, from: Time) {
        let (claim, scheduled) = (waiter.claim().clone(), self.scheduled(&waiter, from));
        let mut outcome = self.try_grant(&claim, order, scheduled);
        let mut early = Duration::ZERO;
        if let Ok(obstacles) = &mut outcome
            && !obstacles.is_empty()
            && self.needs_booking(&claim.demands)
        {
            let earliest = self.now + self.own_lookahead.grant_reaches_caller();
            match self.booking_time(&claim.demands, obstacles.clone(), order, earliest) {
                Ok(at) if at <= waiter.deadline => {
                    outcome = self.grant(&claim, at, None).map(|_| Vec::new())
                }
                Ok(_) => {}
                Err(_) => early = self.lookahead.for_grants(),
            }
        }
        let outcome = match outcome {
            Ok(obstacles) if !obstacles.is_empty() => {
                return self.block(order, waiter, &obstacles, early);
            }
            outcome => outcome.map(|_| self.decision(&claim, &[])),
        };
        let lease = self.leases.find(&claim.lease).filter(|_| outcome.is_ok());
        let at = lease.map_or(self.now, |(_, lease)| lease.scheduled.max(self.now));
        self.answers.push(Answer { lease: claim.lease, outcome, at });
    }

    /// Returns `None` if the line goes on waiting, and knows why.
    fn serve_line(
        &mut self,
        shard: u16,
        request: u64,
        order: Order,
        mut waiter: Waiter,
        from: Time,
    ) -> Result<Option<ClaimStatus>, Refusal> {
        let (claim, timing) = waiter.claims[0].clone();
        if let Some(status) = self.unfit(&claim)? {
            self.add_next_claim(waiter, from);
            return Ok(Some(status));
        }
        let Some(session) = self.sessions.get(&shard) else { return Ok(None) };
        let (grantee, has_credit) = (session.grantee(), session.has_credit());
        let (lookahead, not_before) = (self.lookahead, session.not_before(request, timing));
        let reach = lookahead.for_grants();
        if not_before > self.now + reach {
            let head = Head { order, due: not_before - reach, kept: Vec::new() };
            self.queues.put_back(waiter, QueueId::Early(order), head, self.now);
            return Ok(None);
        }

        let obstacles = self.obstacles(&claim.demands, order);
        // A lone run that fits gets an ordinary grant, which it can use the moment that it has it.
        let is_lone = waiter.claims.len() == 1 && !waiter.must_be_booked && not_before <= self.now;
        let books = (!is_lone || !obstacles.is_empty())
            && session.offer.lookahead.is_on()
            && self.needs_booking(&claim.demands);
        let booked = match books {
            true => {
                let earliest = not_before.max(self.now + lookahead.grant_reaches_run());
                self.booking_time(&claim.demands, obstacles, order, earliest).map(Some)
            }
            false if obstacles.is_empty() => Ok(None),
            false => Err(NotYet { obstacles, is_held_up: false }),
        };
        let booked = match booked {
            Ok(booked) => booked,
            Err(NotYet { obstacles, is_held_up }) => {
                let codes = obstacles.iter().map(|obstacle| obstacle.code).collect();
                let is_new = std::mem::replace(&mut waiter.reported, codes) != codes;
                waiter.must_be_booked |= is_held_up;
                self.block(order, waiter, &obstacles, if books { reach } else { Duration::ZERO });
                return Ok(is_new.then(|| ClaimStatus::Blocked(Obstacle::blockers(&obstacles))));
            }
        };
        if booked.is_none() && !has_credit {
            let head = Head { order, due: Time::NEVER, kept: Vec::new() };
            self.queues.put_back(waiter, QueueId::NoCredit(shard), head, self.now);
            return Ok(None);
        }
        let scheduled = booked.unwrap_or(self.scheduled(&waiter, from));
        let lease = self.grant(&claim, scheduled, Some(grantee))?;
        self.add_next_claim(waiter, from);
        let booked =
            booked.map(|from| Booking { from, until: self.end_of_booking(&claim.demands, from) });
        Ok(Some(ClaimStatus::Granted { lease, at: self.now, booked }))
    }

    /// Reports a run that can never fit its partition's tier, which its shard cannot know.
    pub(super) fn unfit(&self, claim: &Claim) -> Result<Option<ClaimStatus>, Refusal> {
        self.limits.check(&claim.demands)?;
        Ok(self
            .check_weights(&claim.demands)
            .err()
            .map(|cause| ClaimStatus::Unfit(cause.to_string())))
    }

    fn add_next_claim(&mut self, mut waiter: Waiter, from: Time) {
        waiter.claims.pop_front();
        self.queues.add(waiter.id, waiter.claims, waiter.since, waiter.deadline, from);
    }

    /// When a grant was due, but no further back than the slack.
    fn scheduled(&self, waiter: &Waiter, from: Time) -> Time {
        from.max(waiter.since).clamp(self.now - SLACK, self.now)
    }

    pub(super) fn expire_waiters(&mut self) {
        while let Some(order) = self.queues.first_overdue(self.now)
            && let Some(waiter) = self.queues.remove(order, self.now)
        {
            let claim = waiter.claim();
            let outcome = match self.obstacles(&claim.demands, order).as_slice() {
                [] => self.reserve(claim),
                obstacles => Ok(self.decision(claim, obstacles)),
            };
            self.answers.push(Answer { lease: claim.lease.clone(), outcome, at: self.now });
            self.serve();
        }
    }
}
