//! Whether a claim fits, and taking it if it does.

use std::time::Duration;

use super::Pool;
use super::leases::{Lease, PassHolder};
use crate::limits::usage::Charge;
use crate::limits::{BucketId, Claim, Decision, Demand, Gauge, Holder, Refusal};
use crate::model::{Blocker, BlockerCode, Time};
use crate::throttle::{Holds, Order};

/// Callers cannot add partitions to a pool that has this many in use.
const MAX_BUCKETS: usize = 1_000_000;
/// When to try again for a slot or a paused limit, which time alone does not bring.
const RETRY_HINT: Duration = Duration::from_secs(1);

/// What keeps one demand from being met.
#[derive(Clone, Copy, Debug)]
pub(super) struct Obstacle<'a> {
    pub demand: &'a Demand,
    pub code: BlockerCode,
    pub until: Time,
}

impl Obstacle<'_> {
    pub fn blocker(&self) -> Blocker {
        let BucketId { limit, partition } = self.demand.bucket.clone();
        Blocker {
            code: self.code,
            retry_at: Some(self.until).filter(|&until| until != Time::NEVER),
            name: Some(limit),
            partition: Some(partition).filter(|partition| !partition.is_empty()),
        }
    }
}

impl Pool {
    /// Grants the claim now or denies it. A denial spends nothing.
    pub fn reserve(&mut self, claim: &Claim) -> Result<Decision, Refusal> {
        if let Some(repeated) = self.repeat(claim)? {
            return Ok(repeated);
        }
        self.check(claim)?;
        let obstacles = self.obstacles(&claim.demands, Order::last_of(claim.priority));
        if obstacles.is_empty() {
            self.grant(claim, self.now, None)?;
        }
        Ok(self.decision(claim, &obstacles))
    }

    /// What `reserve` would decide.
    pub fn evaluate(&self, claim: &Claim) -> Result<Decision, Refusal> {
        if let Some(repeated) = self.repeat(claim)? {
            return Ok(repeated);
        }
        self.limits.check(&claim.demands)?;
        self.check_tiers(&claim.demands)?;
        Ok(self.decision(claim, &self.obstacles(&claim.demands, Order::last_of(claim.priority))))
    }

    /// The grant that a caller has been given already, while its lease is open.
    pub(super) fn repeat(&self, claim: &Claim) -> Result<Option<Decision>, Refusal> {
        let known = self.leases.find(&claim.lease).filter(|_| claim.holder.is_caller());
        match known.filter(|(_, lease)| self.is_open(lease)) {
            None => Ok(None),
            Some((_, lease))
                if lease.holder.is_caller()
                    && lease.demands.len() == claim.demands.len()
                    && claim.demands.iter().all(|demand| lease.demands.contains(demand)) =>
            {
                Ok(Some(self.decision(claim, &[])))
            }
            Some(_) => Err(Refusal::LeaseInUse(claim.lease.clone())),
        }
    }

    /// A lease that has lost a slot can still be settled, but it no longer stands for its grant.
    fn is_open(&self, lease: &Lease) -> bool {
        let needs_slot = |demand| self.quota_for(demand).is_some_and(|it| it.is_concurrency());
        !lease.completed && !lease.chosen(!lease.slots).any(|(_, demand)| needs_slot(demand))
    }

    /// Refuses a claim that no wait would help, or for which the pool has no room.
    pub(super) fn check(&mut self, claim: &Claim) -> Result<(), Refusal> {
        self.limits.check(&claim.demands)?;
        self.check_tiers(&claim.demands)?;
        let is_new = |demand: &Demand| {
            self.governing(&demand.bucket).is_some() && self.buckets.get(&demand.bucket).is_none()
        };
        if claim.holder.is_caller()
            && self.buckets.len() >= MAX_BUCKETS
            && claim.demands.iter().any(is_new)
        {
            self.buckets.sweep(self.now);
            return Err(Refusal::Full("partitions".into()));
        }
        Ok(())
    }

    /// Admission and every report read this one list, so they cannot disagree.
    pub(super) fn obstacles<'a>(&self, demands: &'a [Demand], order: Order) -> Vec<Obstacle<'a>> {
        let mut obstacles = Vec::new();
        for demand in demands {
            let mut note = |code, until| {
                obstacles.extend((until > self.now).then_some(Obstacle { demand, code, until }));
            };
            for hold in self.holds_on(&demand.bucket).blockers(self.now) {
                note(hold.code, hold.retry_at.unwrap_or(Time::NEVER));
            }
            let Some(bucket) = self.bucket(demand) else { continue };
            let code = match bucket.quota() {
                _ if bucket.is_decreasing(self.now) => BlockerCode::Decreasing,
                quota if quota.is_concurrency() => BlockerCode::Concurrency,
                _ => BlockerCode::LimitReached,
            };
            let ahead = self.queues.earmarked(&demand.bucket, order);
            note(code, bucket.room_at(ahead, demand.weight, self.now));
        }
        obstacles
    }

    pub(super) fn holds_on(&self, id: &BucketId) -> Holds {
        let Some(limit) = self.limits.0.get(&id.limit).filter(|limit| limit.enabled) else {
            return Holds::default();
        };
        let own = self.buckets.get(id).map(|bucket| bucket.holds).unwrap_or_default();
        // An exempt partition is held only if it is named.
        let whole = self.holds.get(&id.limit).filter(|_| limit.governs(&id.partition));
        own.and(whole.copied().unwrap_or_default())
    }

    /// Charges a claim that nothing blocks, and returns the number of its lease.
    pub(super) fn grant(
        &mut self,
        claim: &Claim,
        scheduled: Time,
        pass: Option<PassHolder>,
    ) -> Result<u64, Refusal> {
        let is_needed = claim.holder != Holder::Check || self.takes_slots(claim);
        let has_room = self.leases.make_room(is_needed);
        if is_needed && !has_room {
            return Err(Refusal::Full("leases".into()));
        }
        let (number, now) = (self.charges + 1, self.now);
        let (mut slots, mut unsettled) = (0, 0);
        for (index, demand) in claim.demands.iter().enumerate() {
            let charge = Charge { scheduled, ..Charge::at(now, number, demand.weight) };
            let Some(quota) = self.take(demand, charge) else { continue };
            *if quota.is_concurrency() { &mut slots } else { &mut unsettled } |= 1 << index;
        }
        self.charges = number;
        let lease = Lease {
            id: claim.lease.clone(),
            holder: claim.holder,
            demands: claim.demands.clone(),
            slots,
            unsettled,
            completed: false,
            scheduled,
            window_charge: number,
            renewed: now,
            due: now,
            pass,
        };
        if pass.is_some() {
            self.plan_to_carry(&lease);
        }
        if has_room {
            self.keep(number, lease);
        }
        Ok(number)
    }

    fn takes_slots(&self, claim: &Claim) -> bool {
        claim.demands.iter().filter_map(|it| self.quota_for(it)).any(|it| it.is_concurrency())
    }

    /// A waiter that this charge blocks in its own partition must let go of the shared buckets.
    pub(super) fn note_charge(&mut self, demand: &Demand) {
        if !demand.is_shared() {
            self.queues.stir_lanes_that_need(&demand.bucket, self.now);
        }
    }

    pub(super) fn decision(&self, claim: &Claim, obstacles: &[Obstacle]) -> Decision {
        let wait = |obstacle: &Obstacle| match obstacle.until {
            Time::NEVER => RETRY_HINT,
            until => until.since(self.now),
        };
        let longest = obstacles.iter().max_by_key(|obstacle| wait(obstacle));
        let gauges = claim.demands.iter().filter_map(|demand| self.gauge(demand, claim.priority));
        let blocking = longest.and_then(|obstacle| self.gauge(obstacle.demand, claim.priority));
        Decision {
            blockers: obstacles.iter().map(Obstacle::blocker).collect(),
            retry_after: longest.map_or(Duration::ZERO, wait),
            holds_slots: obstacles.is_empty() && self.takes_slots(claim),
            strictest: blocking.or_else(|| gauges.min_by_key(|gauge| gauge.remaining)),
        }
    }

    pub(super) fn gauge(&self, demand: &Demand, priority: i64) -> Option<Gauge> {
        let (bucket, holds) = (self.bucket(demand)?, self.holds_on(&demand.bucket));
        let ahead = self.queues.earmarked(&demand.bucket, Order::last_of(priority));
        let is_held = holds.is_active(self.now);
        let reset_at = bucket.reset_at(self.now).unwrap_or(self.now).max(holds.cooldown_until);
        let remaining = if is_held { 0 } else { bucket.remaining(ahead, self.now) };
        Some(Gauge::of(
            &demand.bucket.limit,
            bucket.quota(),
            remaining,
            Gauge::millis(self.now, reset_at),
        ))
    }
}
