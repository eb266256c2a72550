//! A limit that moves to another pool takes its buckets, holds and open leases with it.
//!
//! The old pool keeps its copy, as it would for a limit that was removed. So a transfer can be
//! repeated, and of several copies the one that arrived in its pool last is the true one.

use serde::{Deserialize, Serialize};

use super::Pool;
use super::leases::Lease;
use crate::limits::bucket::Bucket;
use crate::limits::usage::Charge;
use crate::limits::{BucketId, Demand};
use crate::model::{Key, LimitName};
use crate::throttle::Holds;

/// An upper bound on the encoded size of a lease without its demands, and of one unit of [`Bucket::size`].
const ITEM_BYTES: usize = 400;

/// A part of what a pool has of one limit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Export {
    /// The revision of the configuration that moved the limit into that pool, if one did.
    pub arrived: Option<u64>,
    holds: Holds,
    buckets: Vec<(Key, Bucket)>,
    /// Each has only the bits of this limit.
    leases: Vec<Lease>,
    pub next: Option<ExportFrom>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExportFrom {
    Partition(Key),
    /// The lease after this number.
    Lease(u64),
}

impl Default for ExportFrom {
    fn default() -> Self {
        Self::Partition(Key::empty())
    }
}

impl Pool {
    /// The revision of the configuration that last moved the limit into this pool.
    pub fn arrived(&self, limit: &LimitName) -> Option<u64> {
        self.arrivals.get(limit).copied()
    }

    /// The next record is written even if nothing has changed. It names the configuration without
    /// the limit, so no later holder of this pool grants it by an earlier one.
    pub fn export(&mut self, limit: &LimitName, from: ExportFrom, room_bytes: usize) -> Export {
        self.written.is_outdated = true;
        let holds = self.holds.get(limit).copied().unwrap_or_default();
        let mut part = Export { arrived: self.arrived(limit), holds, ..Export::default() };
        let (mut bytes, mut last_lease) = (0, 0);
        match from {
            ExportFrom::Lease(number) => last_lease = number,
            ExportFrom::Partition(partition) => {
                let buckets =
                    self.buckets.starting_at(BucketId { limit: limit.clone(), partition });
                for (BucketId { partition, .. }, bucket) in buckets {
                    if bytes > room_bytes {
                        return Export {
                            next: Some(ExportFrom::Partition(partition.clone())),
                            ..part
                        };
                    }
                    let tier = bucket.tier(self.now).map_or(0, |tier| tier.as_str().len());
                    bytes += ITEM_BYTES * bucket.size() + partition.as_str().len() + tier;
                    part.buckets.push((partition.clone(), bucket.clone()));
                }
            }
        }
        for (number, lease) in self.leases.after(last_lease) {
            let bits = lease.bits_of(limit, None);
            let (slots, unsettled) = (lease.slots & bits, lease.unsettled & bits);
            // A pass stays one. The new pool counts it as used when its shard opens a session there.
            let copy = || Lease { slots, unsettled, ..lease.clone() };
            if bytes > room_bytes {
                return Export { next: Some(ExportFrom::Lease(number - 1)), ..part };
            }
            if let Some(copy) = (slots | unsettled != 0).then(copy).filter(Lease::is_needed) {
                bytes += ITEM_BYTES + copy.demands.iter().map(Demand::bytes).sum::<usize>();
                part.leases.push(copy);
            }
        }
        part
    }

    /// Notes that `revision` has moved the limit here. Unless `parts` is empty, they replace what
    /// this pool has of it. Call [`configure`](Self::configure) next.
    pub fn import(&mut self, limit: &LimitName, revision: u64, parts: Vec<Export>) {
        self.arrivals.insert(limit.clone(), revision);
        self.written.is_outdated = true;
        let Some(first) = parts.first() else { return };
        self.holds.insert(limit.clone(), first.holds);
        self.drop_copy(limit);

        let (buckets, leases): (Vec<_>, Vec<_>) =
            parts.into_iter().map(|part| (part.buckets, part.leases)).unzip();
        let spent = self.charges + leases.iter().map(Vec::len).sum::<usize>() as u64 + 1;
        for (partition, mut bucket) in buckets.into_iter().flatten() {
            bucket.renumber(spent);
            self.buckets.insert(BucketId { limit: limit.clone(), partition }, bucket);
        }
        leases.into_iter().flatten().for_each(|lease| self.adopt(lease));
        self.charges = spent;
    }

    /// What this pool kept from an earlier stay of the limit.
    fn drop_copy(&mut self, limit: &LimitName) {
        for id in Vec::from_iter(self.buckets.of(limit).map(|(id, _)| id.clone())) {
            self.buckets.remove(&id);
        }
        let concerned = self.leases.after(0).filter(|(_, lease)| lease.bits_of(limit, None) != 0);
        for number in Vec::from_iter(concerned.map(|(number, _)| number)) {
            let Some(mut lease) = self.leases.remove(number) else { continue };
            let others = !lease.bits_of(limit, None);
            (lease.slots, lease.unsettled) = (lease.slots & others, lease.unsettled & others);
            if lease.slots | lease.unsettled != 0 {
                self.leases.insert(number, lease);
            }
        }
    }

    fn adopt(&mut self, mut lease: Lease) {
        for (_, Demand { bucket, weight, .. }) in lease.chosen(lease.slots) {
            if let Some(bucket) =
                self.buckets.get_mut(bucket).filter(|it| it.quota().is_concurrency())
            {
                // Number 0 is before every lease, so each can give its slots back.
                bucket.charge(Charge::at(self.now, 0, *weight));
            }
        }
        // The lease is here already if another of its limits is.
        let is_same =
            |known: &Lease| known.scheduled == lease.scheduled && known.demands == lease.demands;
        let known = self.leases.find(&lease.id).filter(|(_, known)| is_same(known)).map(|it| it.0);
        let number = match known.and_then(|number| Some((number, self.leases.remove(number)?))) {
            Some((number, known)) => {
                let (slots, unsettled) =
                    (known.slots | lease.slots, known.unsettled | lease.unsettled);
                lease = Lease { slots, unsettled, due: known.due.min(lease.due), ..known };
                number
            }
            None => {
                self.charges += 1;
                lease.window_charge = self.charges;
                self.charges
            }
        };
        self.leases.insert(number, lease);
    }
}
