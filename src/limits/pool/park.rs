//! Where a blocked waiter stands, and what is kept for it.
//!
//! It keeps what blocks it, and what has blocked it and could take longer to come by. So it gathers
//! its buckets from the slowest to the quickest, and no stream of lighter claims starves it, while
//! a quick limit never stands idle for the sake of a slow one.

use std::time::Duration;

use super::Pool;
use super::admit::Obstacle;
use super::queues::{Front, Spot, Waiter};
use crate::limits::Demand;
use crate::model::{BlockerCode, Time};
use crate::throttle::Order;

const TICK: Duration = Duration::from_millis(1);

impl Obstacle<'_> {
    fn is_hold(&self) -> bool {
        matches!(self.code, BlockerCode::Paused | BlockerCode::Cooldown)
    }

    fn sets_aside(&self) -> bool {
        !self.demand.is_shared() || self.is_hold()
    }

    fn is_slot(&self) -> bool {
        self.until == Time::NEVER && !self.is_hold()
    }
}

impl Waiter {
    fn meet(&mut self, obstacles: &[Obstacle], now: Time) {
        for (index, demand) in self.claims[0].demands.iter().enumerate() {
            self.thwarted |= u16::from(obstacles.iter().any(|it| it.demand == demand)) << index;
        }
        let since = self.lacks_slot_since.unwrap_or(now);
        self.slot_wait = self.slot_wait.max(now.since(since));
        self.lacks_slot_since = obstacles.iter().any(Obstacle::is_slot).then_some(since);
    }
}

impl Pool {
    pub(super) fn park(&mut self, order: Order, mut waiter: Waiter, obstacles: &[Obstacle]) {
        waiter.meet(obstacles, self.now);
        let Waiter { thwarted, slot_wait, lacks_slot_since, .. } = waiter;
        // Nobody can foresee a slot, so it counts as slow as this waiter has found it.
        let longest_wait = |demand: &Demand| match self.quota_for(demand) {
            Some(quota) if quota.is_concurrency() => quota.longest_wait(1).max(slot_wait),
            quota => quota.map_or(Duration::ZERO, |quota| quota.longest_wait(demand.weight)),
        };
        let worst = obstacles.iter().max_by_key(|it| (it.sets_aside(), longest_wait(it.demand)));
        let Some(worst) = worst else { return };
        let is_held = obstacles.iter().any(Obstacle::is_hold);
        waiter.bounced |= worst.sets_aside() && matches!(waiter.spot, Some(Spot::Lane(_)));

        let mut front = Front { order, due: worst.until, earmarks: Vec::new() };
        let demands = waiter.claims[0].demands.iter().enumerate();
        let counted = demands.filter(|(_, demand)| self.quota_for(demand).is_some());
        for (index, demand) in counted.clone() {
            let wait = longest_wait(demand);
            let is_scarce = thwarted >> index & 1 == 1 && wait >= longest_wait(worst.demand);
            let is_kept = if demand == worst.demand {
                true
            } else if worst.sets_aside() && (is_held || demand.is_shared()) {
                false
            } else if is_scarce {
                // Until the slot has proved to be the slower of the two.
                let outlasted = lacks_slot_since.map(|since| since + wait + TICK);
                front.due =
                    outlasted.filter(|&at| at > self.now).unwrap_or(Time::NEVER).min(front.due);
                true
            } else if waiter.bounced && !worst.sets_aside() && !demand.is_shared() {
                // Early enough to have it back when the shared bucket has room.
                let from = if worst.is_slot() { self.now } else { worst.until - wait };
                front.due = if from > self.now { from.min(front.due) } else { front.due };
                from <= self.now
            } else {
                false
            };
            front.earmarks.extend(is_kept.then(|| (demand.bucket.clone(), demand.weight)));
        }

        let spot = if worst.sets_aside() {
            Spot::Aside(worst.demand.bucket.clone())
        } else {
            let shared = counted.filter(|(_, demand)| demand.is_shared());
            let mut lane = Vec::from_iter(shared.map(|(_, demand)| demand.bucket.limit.clone()));
            lane.sort();
            Spot::Lane(lane)
        };
        self.queues.park(waiter, spot, front, self.now);
    }
}
