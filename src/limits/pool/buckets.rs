//! A pool's buckets. One that is absent has nothing in use.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use crate::limits::bucket::Bucket;
use crate::limits::{BucketId, Quota};
use crate::model::{Key, LimitName, Time};

/// Looking at more than one for each that is added keeps most buckets from being blank ones.
const SWEPT_PER_NEW_BUCKET: usize = 3;

#[derive(Debug, Default)]
pub struct Buckets {
    all: BTreeMap<BucketId, Bucket>,
    swept: Option<BucketId>,
    /// Since the last record, if there is a journal.
    pub changed: Option<BTreeSet<BucketId>>,
}

impl Buckets {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: &BucketId) -> Option<&Bucket> {
        self.all.get(id)
    }

    pub fn get_mut(&mut self, id: &BucketId) -> Option<&mut Bucket> {
        self.touch(id);
        self.all.get_mut(id)
    }

    pub fn get_or_add(&mut self, id: &BucketId, quota: Quota, now: Time) -> &mut Bucket {
        if !self.all.contains_key(id) {
            self.sweep(now);
        }
        self.touch(id);
        self.all.entry(id.clone()).or_insert_with(|| Bucket::new(quota))
    }

    pub fn insert(&mut self, id: BucketId, bucket: Bucket) {
        self.touch(&id);
        self.all.insert(id, bucket);
    }

    pub fn remove(&mut self, id: &BucketId) {
        self.touch(id);
        self.all.remove(id);
    }

    pub fn redo(&mut self, id: BucketId, bucket: Option<Bucket>) {
        match bucket {
            Some(bucket) => self.all.insert(id, bucket),
            None => self.all.remove(&id),
        };
    }

    pub fn take_changes(&mut self) -> Vec<(BucketId, Option<Bucket>)> {
        let changed = self.changed.as_mut().map(std::mem::take).unwrap_or_default();
        changed.into_iter().map(|id| (id.clone(), self.all.get(&id).cloned())).collect()
    }

    fn touch(&mut self, id: &BucketId) {
        if let Some(changed) = self.changed.as_mut().filter(|changed| !changed.contains(id)) {
            changed.insert(id.clone());
        }
    }

    /// In order, from the one after `id`, or from the first.
    pub fn after(
        &self,
        id: Option<&BucketId>,
    ) -> impl Iterator<Item = (&BucketId, &Bucket)> + use<'_> {
        self.all.range((id.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    pub fn of(&self, limit: &LimitName) -> impl Iterator<Item = (&BucketId, &Bucket)> {
        self.starting_at(BucketId { limit: limit.clone(), partition: Key::empty() })
    }

    /// That bucket, and the later ones of its limit.
    pub fn starting_at(&self, first: BucketId) -> impl Iterator<Item = (&BucketId, &Bucket)> {
        let limit = first.limit.clone();
        self.all.range(first..).take_while(move |(id, _)| id.limit == limit)
    }

    /// Looks at a few more buckets, and forgets those that are blank.
    pub fn sweep(&mut self, now: Time) {
        for _ in 0..SWEPT_PER_NEW_BUCKET {
            let next = self.after(self.swept.as_ref()).next();
            let is_blank = next.is_some_and(|(_, bucket)| bucket.is_blank(now));
            self.swept = next.map(|(id, _)| id.clone());
            if let Some(id) = self.swept.clone().filter(|_| is_blank) {
                self.remove(&id);
            }
        }
    }
}
