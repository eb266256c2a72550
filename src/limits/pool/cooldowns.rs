//! A worker's 429 for a named limit.

use std::collections::BTreeMap;

use super::Pool;
use crate::limits::exchange::Cooldown;
use crate::limits::{BucketId, Demand};
use crate::model::{Key, Time};
use crate::throttle::Control;

/// Past this many buckets, about 1 MB, all streaks are forgotten. Each run's own backoff still
/// grows.
const MAX_STREAKS: usize = 10_000;

/// How often in a row the provider behind each bucket has answered 429 and named no time.
///
/// Keys take turns at a limit, so each 429 may be the first of its run. If only runs counted, a
/// provider that refuses everything would be called at a constant pace. Streaks are not stored.
#[derive(Debug, Default)]
pub(super) struct Streaks {
    by_bucket: BTreeMap<BucketId, Streak>,
    /// The lease of the latest 429, which is settled next.
    last_limited: u64,
}

#[derive(Debug, Default)]
struct Streak {
    length: u32,
    /// The attempts up to this charge were under way together, and count as one.
    through_charge: u64,
}

impl Streaks {
    /// Ends the streaks of a completed lease's buckets, unless that lease had a 429.
    pub fn end(&mut self, lease: u64, demands: &[Demand]) {
        if lease != self.last_limited {
            demands.iter().for_each(|demand| _ = self.by_bucket.remove(&demand.bucket));
        }
    }

    /// Counts a 429 for that lease, and returns the length of the streak.
    fn lengthen(&mut self, bucket: &BucketId, lease: u64, last_charge: u64) -> u32 {
        if self.by_bucket.len() >= MAX_STREAKS {
            self.by_bucket.clear();
        }
        let streak = self.by_bucket.entry(bucket.clone()).or_default();
        if lease > streak.through_charge {
            (streak.length, streak.through_charge) = (streak.length.saturating_add(1), last_charge);
        }
        streak.length
    }
}

impl Pool {
    pub(super) fn cool_down(&mut self, Cooldown { lease, limit, since, until, backoff }: Cooldown) {
        let Some(lease) = lease else {
            self.slow_down(&BucketId { limit: limit.clone(), partition: Key::empty() }, since);
            return drop(self.control(&limit, None, Control::Cooldown { until }));
        };
        // If the lease is gone, it was settled, and this message is a repeat.
        let Some((number, lease)) = self.leases.find(&lease) else { return };
        self.streaks.last_limited = number;
        let taken = lease.chosen(lease.bits_of(&limit, None)).map(|it| it.bucket.clone());
        for bucket in Vec::from_iter(taken) {
            let grown = backoff.map_or(Time::ZERO, |backoff| {
                self.now + backoff.pause(self.streaks.lengthen(&bucket, number, self.charges))
            });
            let cooldown = Control::Cooldown { until: until.max(grown) };
            let _ = self.control(&limit, Some(&bucket.partition), cooldown);
        }
    }
}
