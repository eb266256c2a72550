//! From a pool's state to its journal, and back.
//!
//! As in a shard, a record states results, the last word wins, and a snapshot is taken a piece at
//! a time. Waiters are not stored: they ask again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Pool;
use super::leases::Lease;
use crate::limits::BucketId;
use crate::limits::bucket::Bucket;
use crate::model::{LimitName, Time};
use crate::throttle::{Holds, Piece};

// Sizes are in leases: what it costs to replay something, against one lease.
const RECORD_SIZE: usize = 16;
const PIECE_SIZE: usize = 1024;
/// A journal this short is not worth a snapshot.
const SPARE_SIZE: usize = 8192;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolRecord {
    pub at: Time,
    charges: u64,
    holds: BTreeMap<LimitName, Holds>,
    /// `None` strikes one out.
    buckets: Vec<(BucketId, Option<Bucket>)>,
    leases: Vec<(u64, Option<Lease>)>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    arrivals: BTreeMap<LimitName, u64>,
}

impl PoolRecord {
    fn size(&self) -> usize {
        let buckets =
            self.buckets.iter().map(|(_, bucket)| bucket.as_ref().map_or(1, Bucket::size));
        RECORD_SIZE + self.leases.len() + buckets.sum::<usize>()
    }
}

#[derive(Debug, Default)]
pub(super) struct Written {
    /// The next record is needed even if no bucket, lease or hold has changed.
    pub is_outdated: bool,
    holds: BTreeMap<LimitName, Holds>,
    journal_size: usize,
    /// What the last snapshot restated of buckets, whose sizes differ.
    bucket_size: usize,
    snapshot: Option<Snapshot>,
}

#[derive(Debug, Default)]
struct Snapshot {
    last_bucket: Option<BucketId>,
    last_lease: u64,
    /// Later leases are in the records since the first piece.
    through_lease: u64,
    journal_size: usize,
    bucket_size: usize,
}

impl Pool {
    /// Replays one record.
    pub fn redo(&mut self, record: PoolRecord) {
        self.written.journal_size += record.size();
        (self.now, self.charges, self.arrivals) = (record.at, record.charges, record.arrivals);
        (self.written.holds, self.holds) = (record.holds.clone(), record.holds);
        record.buckets.into_iter().for_each(|(id, bucket)| self.buckets.redo(id, bucket));
        for (number, lease) in record.leases {
            self.leases.remove(number);
            lease.into_iter().for_each(|lease| self.leases.insert(number, lease));
        }
    }

    /// Ends the replay. From here on the pool notes its changes for `seal`.
    pub fn open(&mut self) {
        self.written.bucket_size = self.buckets.after(None).map(|(_, bucket)| bucket.size()).sum();
        (self.buckets.changed, self.leases.changed) =
            (Some(Default::default()), Some(Default::default()));
    }

    /// Gathers what has changed since the last record, if anything has.
    pub fn seal(&mut self) -> Option<(PoolRecord, Piece)> {
        let (buckets, leases) = (self.buckets.take_changes(), self.leases.take_changes());
        let is_outdated = std::mem::take(&mut self.written.is_outdated);
        if !is_outdated
            && buckets.is_empty()
            && leases.is_empty()
            && self.holds == self.written.holds
        {
            return None;
        }
        self.written.holds = self.holds.clone();
        let (at, charges, holds) = (self.now, self.charges, self.holds.clone());
        let mut record =
            PoolRecord { at, charges, holds, buckets, leases, arrivals: self.arrivals.clone() };
        let state_size = self.leases.len() + self.written.bucket_size.max(self.buckets.len());
        let first = self.written.snapshot.is_none()
            && self.written.journal_size > 2 * state_size + SPARE_SIZE;
        let fresh = first.then(|| Snapshot { through_lease: self.charges, ..Snapshot::default() });
        let mut snapshot = self.written.snapshot.take().or(fresh);
        let last = snapshot.as_mut().is_some_and(|snapshot| self.restate(snapshot, &mut record));
        self.written.journal_size += record.size();
        if let Some(Snapshot { journal_size, bucket_size, .. }) = snapshot.take_if(|_| last) {
            (self.written.journal_size, self.written.bucket_size) = (journal_size, bucket_size);
        }
        self.written.snapshot = snapshot;
        Some((record, Piece { first, last }))
    }

    /// Adds the next piece to `record`, and returns whether it is the last.
    fn restate(&self, snapshot: &mut Snapshot, record: &mut PoolRecord) -> bool {
        // The piece outgrows the record's own changes, or a busy pool might never finish.
        let mut room = PIECE_SIZE + record.size();
        let mut buckets = self.buckets.after(snapshot.last_bucket.as_ref());
        while room > 0
            && let Some((id, bucket)) = buckets.next()
        {
            room = room.saturating_sub(bucket.size());
            snapshot.bucket_size += bucket.size();
            snapshot.last_bucket = Some(id.clone());
            record.buckets.push((id.clone(), Some(bucket.clone())));
        }
        let through = snapshot.through_lease;
        let leases = self.leases.after(snapshot.last_lease).take_while(|&(it, _)| it <= through);
        for (number, lease) in leases.take(room) {
            (snapshot.last_lease, room) = (number, room - 1);
            record.leases.push((number, Some(lease.clone())));
        }
        snapshot.journal_size += record.size();
        room > 0
    }
}
