//! What operators do to a pool, and what they see of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Pool;
use super::leases::Lease;
use crate::limits::bucket::Bucket;
use crate::limits::{BucketId, Demand, Limits, Refusal};
use crate::model::{Blocker, BlockerCode, Key, LimitName, Time};
use crate::throttle::{Control, Holds, Order};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum LimitState {
    Active,
    /// More is in use than its lowered limit allows.
    Decreasing,
    Cooldown,
    Paused,
    /// Disabled, exempt or of an unlimited tier.
    Unlimited,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PartitionStatus {
    pub partition: Key,
    /// The last tier that a granted claim named. It is forgotten after a period with nothing in use.
    pub tier: Key,
    pub state: LimitState,
    /// How many claims of weight 1 would be granted now. Absent if there is no end to them.
    pub remaining: Option<u64>,
    pub used: u64,
    /// When nothing is in use any more. Absent while slots are held.
    pub reset_at: Option<Time>,
    pub debt: u64,
    /// Of a claim of weight 1.
    pub blockers: Vec<Blocker>,
}

impl Pool {
    /// The new numbers govern at once. What is spent stays spent, and a limit that is gone keeps
    /// its buckets and holds, in case it comes back.
    pub fn configure(&mut self, limits: Arc<Limits>, now: Time) {
        (self.limits, self.now) = (limits, self.now.max(now));
        let changed = self.buckets.after(None).filter_map(|(id, bucket)| {
            let quota = self.present_quota(id).filter(|quota| quota != bucket.quota())?;
            Some((id.clone(), quota))
        });
        for (id, quota) in Vec::from_iter(changed) {
            if let Some(bucket) = self.buckets.get_mut(&id) {
                bucket.retune(quota, self.charges, self.now);
            }
        }
        // What a new algorithm carries over is a charge of its own, which no lease can give back.
        self.charges += 1;
        self.holds.retain(|_, holds| holds.is_active(now));
        self.renew_passes();
        self.retime_slots();
        self.queues.stir_all(self.now);
        self.advance(now);
    }

    /// Acts on one partition, or on all. Returns when the cooldown there ends.
    pub fn control(
        &mut self,
        name: &LimitName,
        partition: Option<&Key>,
        control: Control,
    ) -> Result<Time, Refusal> {
        let quota = self.limits.get(name)?.quota;
        let chosen = match partition {
            Some(partition) => vec![BucketId { limit: name.clone(), partition: partition.clone() }],
            None => {
                self.holds.entry(name.clone()).or_default().apply(control);
                let reached = self.buckets.of(name).filter(|(_, bucket)| match control {
                    Control::ResumeAll => bucket.holds != Holds::default(),
                    other => other == Control::Reset,
                });
                reached.map(|(id, _)| id.clone()).collect()
            }
        };
        let mut holds = self.holds.get(name).copied().unwrap_or_default();
        for id in &chosen {
            let bucket = self.buckets.get_or_add(id, quota, self.now);
            if bucket.is_blank(self.now) {
                // The same as if it had been forgotten by now.
                *bucket = Bucket::new(quota);
            }
            bucket.holds.apply(control);
            if control == Control::Reset {
                bucket.reset(self.now);
            }
            holds = holds.and(bucket.holds);
        }
        if control == Control::Reset && quota.is_concurrency() {
            self.take_slots_from_leases(name, partition);
        }
        self.queues.stir_all(self.now);
        self.serve();
        Ok(holds.cooldown_until)
    }

    /// Makes leases forget the slots that a reset has freed, or a move to another pool would count them.
    fn take_slots_from_leases(&mut self, name: &LimitName, partition: Option<&Key>) {
        let bits_of = |lease: &Lease| lease.slots & lease.bits_of(name, partition);
        let holders = self.leases.after(0).filter(|(_, lease)| bits_of(lease) != 0);
        for number in Vec::from_iter(holders.map(|(number, _)| number)) {
            if let Some(lease) = self.leases.remove(number) {
                self.keep(number, Lease { slots: lease.slots & !bits_of(&lease), ..lease });
            }
        }
    }

    /// The numbers of the oldest and the newest grant, of one partition or of any, whose run may
    /// still be sent. A pause cannot take such a grant back.
    pub fn open_grants(
        &self,
        name: &LimitName,
        partition: Option<&Key>,
    ) -> Result<Option<(u64, u64)>, Refusal> {
        self.limits.get(name)?;
        let mut numbers = self.leases.passes().map(|(number, _)| number).filter(|&number| {
            self.leases.get(number).is_some_and(|lease| lease.bits_of(name, partition) != 0)
        });
        Ok(numbers.next().map(|oldest| (oldest, numbers.last().unwrap_or(oldest))))
    }

    /// Without a tier, by the partition's present one.
    pub fn status(&self, id: &BucketId, tier: Option<&Key>) -> Result<PartitionStatus, Refusal> {
        self.limits.get(&id.limit)?;
        let stored = self.buckets.get(id).filter(|bucket| !bucket.is_blank(self.now));
        let tier = tier.or(self.present_tier(id)).cloned().unwrap_or_else(Key::empty);
        let demand = [Demand { bucket: id.clone(), tier: tier.clone(), weight: 1 }];
        let obstacles = self.obstacles(&demand, Order::last_of(0));
        let bucket = self.bucket(&demand[0]);
        let state = match obstacles.first().map(|obstacle| obstacle.code) {
            Some(BlockerCode::Paused) => LimitState::Paused,
            Some(BlockerCode::Cooldown) => LimitState::Cooldown,
            Some(BlockerCode::Decreasing) => LimitState::Decreasing,
            _ if bucket.is_none() => LimitState::Unlimited,
            _ => LimitState::Active,
        };
        let remaining = self.gauge(&demand[0], 0).map(|gauge| gauge.remaining);
        Ok(PartitionStatus {
            partition: id.partition.clone(),
            tier,
            state,
            remaining: remaining.or((!obstacles.is_empty()).then_some(0)),
            used: bucket.as_ref().map_or(0, |bucket| bucket.used(self.now)),
            reset_at: bucket.map_or(Some(self.now), |bucket| bucket.reset_at(self.now)),
            debt: stored.map_or(0, |bucket| bucket.debt),
            blockers: obstacles.iter().map(|obstacle| obstacle.blocker()).collect(),
        })
    }
}
