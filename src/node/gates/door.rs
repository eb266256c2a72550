//! One function's places on one node: who has them, who wants them, and who gets the next.
//!
//! Places that come free go to the highest priority that waits, and among equals to the waiting
//! shards in turn, so a busy one starves no other.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::model::BlockerCode;
use crate::throttle::Asked;

#[derive(Default)]
pub struct Door {
    pub places: u64,
    pub probe_interval: Duration,
    /// Set while nobody is known to subscribe.
    pub next_probe: Option<Instant>,
    pub shares: BTreeMap<u64, Share>,
    pub waiting: VecDeque<u64>,
}

/// Counts of places, by the least priority that may take them. No count is 0.
type ByPriority = BTreeMap<i64, u64>;

#[derive(Default)]
pub struct Share {
    pub wake: Arc<Notify>,
    pub running: u64,
    /// What its waiting lines could use, beyond what it has been offered.
    pub wanted: ByPriority,
    pub offered: ByPriority,
    /// The offered places that the shard has accepted for the round under way.
    pub claimed: ByPriority,
    /// The places that lines will need when their named limits answer. They are not taken yet, and
    /// a higher priority may still have them.
    pub asked: BTreeMap<i64, Asked>,
}

pub fn take(places: &mut ByPriority, priority: i64, count: u64) {
    if let Some(left) = places.get_mut(&priority) {
        *left = left.saturating_sub(count);
        if *left == 0 {
            places.remove(&priority);
        }
    }
}

impl Share {
    fn taken(&self) -> u64 {
        self.running + self.offered.values().chain(self.claimed.values()).sum::<u64>()
    }

    fn top_priority(&self) -> Option<i64> {
        self.wanted.last_key_value().map(|(&priority, _)| priority)
    }

    /// The priority of a claimed place that a run may take.
    pub fn claim_for(&self, priority: i64) -> Option<i64> {
        self.claimed.range(..=priority).next_back().map(|(&least, _)| least)
    }
}

impl Door {
    pub fn free(&self) -> u64 {
        self.places.saturating_sub(self.shares.values().map(Share::taken).sum())
    }

    /// The free places that lines of a higher priority, which wait for their limits, will not need.
    pub fn free_for(&self, priority: i64) -> u64 {
        let higher = self
            .shares
            .values()
            .flat_map(|it| it.asked.range((Bound::Excluded(priority), Bound::Unbounded)));
        self.free().saturating_sub(higher.map(|(_, asked)| asked.wanted).sum())
    }

    /// Whether a run may take a place that was not offered to it.
    pub fn has_room(&self) -> bool {
        self.free() > 0 && (self.next_probe.is_some() || self.waiting.is_empty())
    }

    pub fn share(&mut self, number: u64) -> &mut Share {
        self.shares.get_mut(&number).expect("a share lasts as long as its pass")
    }

    /// Nobody has probed for a while, so workers may be back, and nothing is shed on old news.
    pub fn forget_stale_verdict(&mut self) {
        self.next_probe.take_if(|at| *at + self.probe_interval < Instant::now());
    }

    /// Succeeds for all while workers subscribe, and otherwise for one in each interval.
    pub fn claim_probe(&mut self) -> Result<(), BlockerCode> {
        self.forget_stale_verdict();
        if self.next_probe.is_some_and(|at| at > Instant::now()) {
            return Err(BlockerCode::NoWorkers);
        }
        self.next_probe = self.next_probe.map(|_| Instant::now() + self.probe_interval);
        Ok(())
    }

    pub fn offer_free_places(&mut self) {
        while self.next_probe.is_none()
            && let Some(top) =
                self.waiting.iter().filter_map(|it| self.shares[it].top_priority()).max()
        {
            // Were these offered again, every waiting line would ask its limits for the same place.
            let asked =
                self.shares.values().filter_map(|share| Some(share.asked.get(&top)?.places));
            let mut free = self.free_for(top).saturating_sub(asked.sum());
            if free == 0 {
                return;
            }
            let is_top = |number: &u64| self.shares[number].top_priority() == Some(top);
            let (equals, others): (VecDeque<u64>, _) =
                self.waiting.iter().partition(|it| is_top(it));
            let (mut equals, mut served) = (equals, Vec::new());
            while free > 0
                && let Some(number) = equals.pop_front()
            {
                let share = self.share(number);
                let places = free.div_ceil(equals.len() as u64 + 1).min(share.wanted[&top]);
                *share.offered.entry(top).or_default() += places;
                take(&mut share.wanted, top, places);
                share.wake.notify_one();
                free -= places;
                served.extend((!share.wanted.is_empty()).then_some(number));
            }
            self.waiting = others;
            self.waiting.extend(equals.into_iter().chain(served));
        }
    }
}
