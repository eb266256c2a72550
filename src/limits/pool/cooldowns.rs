//! A worker's 429 for a named limit.

use std::collections::BTreeMap;

use super::Pool;
use crate::limits::exchange::Cooldown;
use crate::limits::{BucketId, Demand};
use crate::model::{Key, Time};
use crate::throttle::{Control, doubled};

/// With more than this, all are forgotten. Each run's own pauses still grow.
const MAX_STREAKS: usize = 10_000;

/// How often in a row the provider behind each bucket has answered 429 and named no time.
///
/// Keys take turns at a limit, so each 429 may be the first of its run. If only runs counted, a
/// provider that refuses everything would be called at a constant pace. None of it is stored.
#[derive(Debug, Default)]
pub(super) struct Streaks(BTreeMap<BucketId, Streak>);

#[derive(Debug, Default)]
struct Streak {
    length: u32,
    /// The attempts up to this charge were under way together, and count as one.
    through_charge: u64,
}

impl Streaks {
    /// For a lease that ends. One that was granted after the last 429 ends its buckets' streaks.
    pub fn end(&mut self, lease: u64, demands: &[Demand]) {
        for Demand { bucket, .. } in demands {
            if self.0.get(bucket).is_some_and(|streak| lease > streak.through_charge) {
                self.0.remove(bucket);
            }
        }
    }

    /// Counts a 429 for that lease, and returns the length of the streak.
    fn lengthen(&mut self, bucket: &BucketId, lease: u64, last_charge: u64) -> u32 {
        if self.0.len() >= MAX_STREAKS {
            self.0.clear();
        }
        let streak = self.0.entry(bucket.clone()).or_default();
        if lease > streak.through_charge {
            (streak.length, streak.through_charge) = (streak.length.saturating_add(1), last_charge);
        }
        streak.length
    }
}

impl Pool {
    pub(super) fn cool(&mut self, Cooldown { lease, limit, until, backoff }: Cooldown) {
        let Some(lease) = lease else {
            return drop(self.control(&limit, None, Control::Cooldown { until }));
        };
        let Some((number, lease)) = self.leases.find(&lease) else {
            // Without the lease, only the shared bucket is known to be meant.
            return drop(self.control(&limit, Some(&Key::empty()), Control::Cooldown { until }));
        };
        let taken = lease.chosen(lease.bits_of(&limit)).map(|(_, demand)| demand.bucket.clone());
        for bucket in Vec::from_iter(taken) {
            let grown = backoff.map_or(Time::ZERO, |backoff| {
                self.now + doubled(backoff, self.streaks.lengthen(&bucket, number, self.charges))
            });
            let cooldown = Control::Cooldown { until: until.max(grown) };
            let _ = self.control(&limit, Some(&bucket.partition), cooldown);
        }
    }
}
