//! Whether a claim fits, and taking it if it does.

use std::borrow::Cow;
use std::time::Duration;

use super::Pool;
use super::leases::{Lease, PassHolder};
use super::queues::{Order, Queues};
use crate::limits::bucket::{Bucket, Holds};
use crate::limits::usage::Charge;
use crate::limits::{BucketId, Claim, Decision, Demand, Gauge, Holder, Quota, Refusal};
use crate::model::{Blocker, BlockerCode, Time};
use crate::throttle::SLACK;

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
        self.prepare(claim)?;
        let obstacles = self.obstacles(&claim.demands, Queues::last(claim.priority));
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
        Ok(self.decision(claim, &self.obstacles(&claim.demands, Queues::last(claim.priority))))
    }

    /// The grant that a caller has been given already.
    pub(super) fn repeat(&self, claim: &Claim) -> Result<Option<Decision>, Refusal> {
        match self.leases.find(&claim.lease).filter(|_| claim.holder == Holder::Caller) {
            None => Ok(None),
            Some((_, lease))
                if (lease.holder, lease.demands.len()) == (claim.holder, claim.demands.len())
                    && claim.demands.iter().all(|demand| lease.demands.contains(demand)) =>
            {
                Ok(Some(self.decision(claim, &[])))
            }
            Some(_) => Err(Refusal::LeaseInUse(claim.lease.clone())),
        }
    }

    /// Checks the claim, and moves its buckets to its tiers.
    pub(super) fn prepare(&mut self, claim: &Claim) -> Result<(), Refusal> {
        self.limits.check(&claim.demands)?;
        for demand in claim.demands.iter() {
            let Some(quota) = self.limits.quota_for(demand) else { continue };
            match self.buckets.get(&demand.bucket) {
                Some(bucket) if *bucket.quota() != quota => _ = self.bucket_mut(demand, quota),
                None if claim.holder == Holder::Caller && self.buckets.len() >= MAX_BUCKETS => {
                    self.buckets.sweep(self.now);
                    return Err(Refusal::Full("partitions".into()));
                }
                _ => {}
            }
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
            let holds = self.holds_on(&demand.bucket);
            note(BlockerCode::Paused, if holds.paused { Time::NEVER } else { Time::ZERO });
            note(BlockerCode::Cooldown, holds.cooldown_until);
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

    /// The bucket as a demand of that tier finds it, unless nothing is counted for it.
    pub(super) fn bucket(&self, demand: &Demand) -> Option<Cow<'_, Bucket>> {
        let quota = self.limits.quota_for(demand)?;
        let blank = || Cow::Owned(Bucket::new(quota, demand.tier.clone()));
        let mut bucket = self.buckets.get(&demand.bucket).map_or_else(blank, Cow::Borrowed);
        if *bucket.quota() != quota {
            bucket.to_mut().retune(quota, self.charges, self.now);
        }
        let unstarted = self.leases.unstarted(&demand.bucket);
        if bucket.owes_less_than(unstarted, self.now - SLACK) {
            bucket.to_mut().owe_at_least(unstarted, self.now - SLACK);
        }
        Some(bucket)
    }

    pub(super) fn bucket_mut(&mut self, demand: &Demand, quota: Quota) -> &mut Bucket {
        let bucket = self.buckets.get_or_add(&demand.bucket, quota, self.now);
        bucket.retune(quota, self.charges, self.now);
        let unstarted = self.leases.unstarted(&demand.bucket);
        if bucket.owes_less_than(unstarted, self.now - SLACK) {
            bucket.owe_at_least(unstarted, self.now - SLACK);
        }
        if bucket.tier != demand.tier {
            bucket.tier = demand.tier.clone();
        }
        bucket
    }

    /// Charges a claim that nothing blocks, and returns the number of its lease.
    pub(super) fn grant(
        &mut self,
        claim: &Claim,
        scheduled: Time,
        pass: Option<PassHolder>,
    ) -> Result<u64, Refusal> {
        if !self.leases.make_room() {
            return Err(Refusal::Full("leases".into()));
        }
        let (number, now) = (self.charges + 1, self.now);
        let (mut slots, mut unsettled) = (0, 0);
        for (index, demand) in claim.demands.iter().enumerate() {
            let Some(quota) = self.limits.quota_for(demand) else { continue };
            let charge = Charge { scheduled, ..Charge::at(now, number, demand.weight) };
            self.bucket_mut(demand, quota).charge(charge);
            self.note_charge(demand);
            *if quota.is_concurrency() { &mut slots } else { &mut unsettled } |= 1 << index;
        }
        self.charges = number;
        let (id, holder, demands) = (claim.lease.clone(), claim.holder, claim.demands.clone());
        let (completed, renewed, due) = (false, now, now);
        let window_charge = number;
        let lease = Lease {
            id,
            holder,
            demands,
            slots,
            unsettled,
            completed,
            scheduled,
            window_charge,
            renewed,
            due,
            pass,
        };
        if pass.is_some() {
            self.plan_to_carry(&lease);
        }
        self.keep(number, lease);
        Ok(number)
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
        let mut quotas = claim.demands.iter().filter_map(|demand| self.limits.quota_for(demand));
        Decision {
            blockers: obstacles.iter().map(Obstacle::blocker).collect(),
            retry_after: longest.map_or(Duration::ZERO, wait),
            holds_slots: obstacles.is_empty() && quotas.any(|quota| quota.is_concurrency()),
            strictest: blocking.or_else(|| gauges.min_by_key(|gauge| gauge.remaining)),
        }
    }

    pub(super) fn gauge(&self, demand: &Demand, priority: i64) -> Option<Gauge> {
        let (bucket, holds) = (self.bucket(demand)?, self.holds_on(&demand.bucket));
        let ahead = self.queues.earmarked(&demand.bucket, Queues::last(priority));
        let is_held = holds.paused || holds.cooldown_until > self.now;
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
