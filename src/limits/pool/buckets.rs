//! A pool's buckets, and which numbers govern each. A bucket that is absent has nothing in use.
//!
//! A partition has the tier that its last granted claim named. A claim of another tier is judged on
//! a copy of the bucket, so only its grant changes anything.

use std::borrow::Cow;

use super::Pool;
use crate::limits::bucket::Bucket;
use crate::limits::{BucketId, BucketSpec, Demand, Limit};
use crate::model::{Key, LimitName};
use crate::throttle::SLACK;

/// With 3 looked at for each new bucket, at most about a third of all buckets are blank.
const SWEPT_PER_NEW_BUCKET: usize = 3;

impl Pool {
    /// The bucket's limit, unless that is gone, disabled or exempts the partition.
    pub(super) fn governing(&self, id: &BucketId) -> Option<&Limit> {
        self.limits.0.get(&id.limit).filter(|limit| limit.governs(&id.partition))
    }

    pub(super) fn present_tier(&self, id: &BucketId) -> Option<&Key> {
        self.buckets.get(id)?.tier(self.now)
    }

    /// The numbers that a demand is judged by, or `None` if nothing is counted for it.
    pub(super) fn spec_for(&self, Demand { bucket, tier, .. }: &Demand) -> Option<BucketSpec> {
        let limit = self.governing(bucket)?;
        let takes_present = tier.is_empty() && !limit.tiers.is_empty();
        let present = takes_present.then(|| self.present_tier(bucket)).flatten();
        limit.spec_for(&bucket.partition, present.unwrap_or(tier))
    }

    /// The numbers by which a stored bucket drains. Under an unlimited tier they are the limit's
    /// own.
    pub(super) fn present_spec(&self, id: &BucketId) -> Option<BucketSpec> {
        let limit = self.limits.0.get(&id.limit)?;
        let of_tier = self.present_tier(id).and_then(|tier| *limit.tiers.get(tier)?);
        Some(of_tier.unwrap_or(limit.spec))
    }

    /// The bucket as the demand finds it, or `None` if nothing is counted for the demand.
    pub(super) fn bucket(&self, demand: &Demand) -> Option<Cow<'_, Bucket>> {
        let spec = self.spec_for(demand)?;
        let blank = || Cow::Owned(Bucket::new(spec));
        let mut bucket = self.buckets.get(&demand.bucket).map_or_else(blank, Cow::Borrowed);
        let (unreported, at) = (self.leases.unreported_units(&demand.bucket), self.now - SLACK);
        if bucket.spec != spec || bucket.owes_less_than(unreported, at) {
            bucket.to_mut().switch_to(spec, self.charges, self.now);
            bucket.to_mut().owe_at_least(unreported, at);
        }
        Some(bucket)
    }

    /// Makes the stored bucket what [`bucket`](Self::bucket) shows, and returns it.
    pub(super) fn bucket_mut(&mut self, id: &BucketId, spec: BucketSpec) -> &mut Bucket {
        let (unreported, charges, now) = (self.leases.unreported_units(id), self.charges, self.now);
        let bucket = self.bucket_or_new(id, spec);
        bucket.switch_to(spec, charges, now);
        bucket.owe_at_least(unreported, now - SLACK);
        bucket
    }

    pub(super) fn bucket_or_new(&mut self, id: &BucketId, spec: BucketSpec) -> &mut Bucket {
        if !self.buckets.contains_key(id) {
            self.sweep();
            self.buckets.insert(id.clone(), Bucket::new(spec));
        }
        self.buckets.get_mut(id).expect("a missing bucket was just added")
    }

    /// The buckets of a limit, from the partition `first` on.
    pub(super) fn buckets_of(
        &self,
        limit: &LimitName,
        first: Key,
    ) -> impl Iterator<Item = (&BucketId, &Bucket)> {
        let buckets = self.buckets.range(BucketId { limit: limit.clone(), partition: first }..);
        buckets.take_while(move |(id, _)| id.limit == *limit)
    }

    /// Looks at the next few buckets, and forgets the blank ones.
    pub(super) fn sweep(&mut self) {
        for _ in 0..SWEPT_PER_NEW_BUCKET {
            let next = self.buckets.after(self.last_swept.as_ref()).next();
            let is_blank = next.is_some_and(|(_, bucket)| bucket.is_blank(self.now));
            self.last_swept = next.map(|(id, _)| id.clone());
            if let Some(id) = self.last_swept.as_ref().filter(|_| is_blank) {
                self.buckets.remove(id);
            }
        }
    }
}
