//! Which numbers govern a demand, and the bucket as those numbers show it.
//!
//! A partition has the tier that its last granted claim named. A claim of another tier is judged on
//! a copy of the bucket, so only its grant changes anything.

use std::borrow::Cow;

use super::Pool;
use crate::limits::bucket::Bucket;
use crate::limits::usage::Charge;
use crate::limits::{BucketId, Demand, Limit, Quota, Refusal};
use crate::model::Key;
use crate::throttle::SLACK;

impl Pool {
    /// The bucket's limit, unless that is gone, disabled or exempts the partition.
    pub(super) fn governing(&self, id: &BucketId) -> Option<&Limit> {
        self.limits.0.get(&id.limit).filter(|limit| limit.governs(&id.partition))
    }

    pub(super) fn present_tier(&self, id: &BucketId) -> Option<&Key> {
        self.buckets.get(id)?.tier(self.now)
    }

    /// `None` where nothing is counted.
    pub(super) fn quota_for(&self, Demand { bucket, tier, .. }: &Demand) -> Option<Quota> {
        let limit = self.governing(bucket)?;
        let takes_present = tier.is_empty() && !limit.tiers.is_empty();
        let present = takes_present.then(|| self.present_tier(bucket)).flatten();
        limit.quota_for(&bucket.partition, present.unwrap_or(tier))
    }

    /// The numbers by which a stored bucket drains. Under an unlimited tier they are the limit's own.
    pub(super) fn present_quota(&self, id: &BucketId) -> Option<Quota> {
        let limit = self.limits.0.get(&id.limit)?;
        let of_tier = self.present_tier(id).and_then(|tier| *limit.tiers.get(tier)?);
        Some(of_tier.unwrap_or(limit.quota))
    }

    /// Refuses a demand that names no tier, and is too heavy for its partition's present one.
    pub(super) fn check_tiers(&self, demands: &[Demand]) -> Result<(), Refusal> {
        for demand @ Demand { bucket, weight, .. } in demands.iter().filter(|it| it.tier.is_empty())
        {
            if let Some(Quota { capacity, .. }) = self.quota_for(demand)
                && *weight > capacity
            {
                let (name, weight) = (bucket.limit.clone(), *weight);
                return Err(Refusal::Overweight { name, weight, capacity });
            }
        }
        Ok(())
    }

    /// The bucket as the demand finds it, unless nothing is counted for it.
    pub(super) fn bucket(&self, demand: &Demand) -> Option<Cow<'_, Bucket>> {
        let quota = self.quota_for(demand)?;
        let blank = || Cow::Owned(Bucket::new(quota));
        let mut bucket = self.buckets.get(&demand.bucket).map_or_else(blank, Cow::Borrowed);
        if *bucket.quota() != quota {
            bucket.to_mut().switch_to(quota, self.charges, self.now);
        }
        let unstarted = self.leases.unstarted(&demand.bucket);
        if bucket.owes_less_than(unstarted, self.now - SLACK) {
            bucket.to_mut().owe_at_least(unstarted, self.now - SLACK);
        }
        Some(bucket)
    }

    pub(super) fn bucket_mut(&mut self, id: &BucketId, quota: Quota) -> &mut Bucket {
        let bucket = self.buckets.get_or_add(id, quota, self.now);
        bucket.switch_to(quota, self.charges, self.now);
        let unstarted = self.leases.unstarted(id);
        if bucket.owes_less_than(unstarted, self.now - SLACK) {
            bucket.owe_at_least(unstarted, self.now - SLACK);
        }
        bucket
    }

    /// Charges a granted demand, and gives its partition its tier. Returns the numbers that it was
    /// charged by, unless nothing is counted for it.
    pub(super) fn take(&mut self, demand: &Demand, charge: Charge) -> Option<Quota> {
        let Demand { bucket: id, tier, .. } = demand;
        let (own, quota, now) = (self.governing(id)?.quota, self.quota_for(demand), self.now);
        if !tier.is_empty() && self.present_tier(id) != Some(tier) {
            // Waiters that name no tier are judged by the new one.
            self.queues.stir(id, now);
        }
        let bucket = self.bucket_mut(id, quota.unwrap_or(own));
        bucket.note_grant(tier, now);
        if quota.is_some() {
            bucket.charge(charge);
            self.note_charge(demand);
        }
        quota
    }
}
