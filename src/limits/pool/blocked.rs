//! Which queue a blocked waiter joins, and what is kept for it.
//!
//! Its weight is kept in the slowest bucket that blocks it, and in any slower one that has blocked
//! it before, so that lighter claims cannot starve it. Suppose a run needs `daily` and `rpm`, and
//! both are spent. Only `daily` is kept for it, so other runs can use `rpm` until midnight. If
//! `rpm` blocks the run then, both are kept, and the run has both within a minute.

use std::time::Duration;

use super::Pool;
use super::admit::Obstacle;
use super::queues::{Head, QueueId, Waiter};
use crate::limits::Demand;
use crate::model::{BlockerCode, Time};
use crate::throttle::Order;

/// The resolution of timers, by which one wait must exceed another to be seen as longer.
const TICK: Duration = Duration::from_millis(1);

impl Obstacle<'_> {
    fn is_hold(&self) -> bool {
        matches!(self.code, BlockerCode::Paused | BlockerCode::Cooldown)
    }

    /// Whether the waiter lacks room in a shared bucket, for which all waiters compete.
    fn is_shared(&self) -> bool {
        self.demand.is_shared() && !self.is_hold()
    }

    fn is_slot(&self) -> bool {
        self.until == Time::NEVER && !self.is_hold()
    }
}

/// What has blocked a waiting claim so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct History {
    /// A bit for each demand that has blocked the claim.
    blocked_by: u16,
    /// A partition or a hold has once taken the claim out of its shared queue.
    was_displaced: bool,
    lacks_slot_since: Option<Time>,
    longest_slot_wait: Duration,
}

impl History {
    fn add(&mut self, demands: &[Demand], obstacles: &[Obstacle], now: Time) {
        for (index, demand) in demands.iter().enumerate() {
            self.blocked_by |= u16::from(obstacles.iter().any(|it| it.demand == demand)) << index;
        }
        let since = self.lacks_slot_since.unwrap_or(now);
        self.longest_slot_wait = self.longest_slot_wait.max(now.since(since));
        self.lacks_slot_since = obstacles.iter().any(Obstacle::is_slot).then_some(since);
    }
}

impl Pool {
    /// The waiter is woken `early` by so much, to be booked for the time when its obstacles lift.
    pub(super) fn block(
        &mut self,
        order: Order,
        mut waiter: Waiter,
        obstacles: &[Obstacle],
        early: Duration,
    ) {
        let (history, demands) = (&mut waiter.history, &waiter.claims[0].0.demands);
        history.add(demands, obstacles, self.now);
        // Nobody can foresee when a slot comes free, so it counts as slow as this waiter has found
        // it.
        let slot_wait = history.longest_slot_wait;
        let longest_wait = |demand: &Demand| match self.spec_for(demand) {
            Some(spec) if spec.is_concurrency() => spec.longest_wait(1).max(slot_wait),
            spec => spec.map_or(Duration::ZERO, |spec| spec.longest_wait(demand.weight)),
        };
        let worst = obstacles.iter().max_by_key(|it| (!it.is_shared(), longest_wait(it.demand)));
        let worst = worst.expect("a blocked waiter has an obstacle");
        let is_held = obstacles.iter().any(Obstacle::is_hold);
        history.was_displaced |=
            !worst.is_shared() && matches!(waiter.queue, Some(QueueId::Shared(_)));

        let is_bookable = self.spec_for(worst.demand).is_some_and(|spec| self.can_be_booked(&spec));
        let may_be_booked = is_bookable && worst.code == BlockerCode::LimitReached;
        let due = Some(worst.until - early).filter(|&at| may_be_booked && at > self.now);
        let mut head = Head { order, due: due.unwrap_or(worst.until), kept: Vec::new() };
        let mut wake_at =
            |at: Time| head.due = if at > self.now { head.due.min(at) } else { head.due };
        let counted = demands.iter().enumerate().filter(|(_, it)| self.spec_for(it).is_some());
        for (index, demand) in counted.clone() {
            let wait = longest_wait(demand);
            let is_kept = if demand == worst.demand {
                true
            } else if is_held || (!worst.is_shared() && demand.is_shared()) {
                false
            } else if history.blocked_by >> index & 1 == 1 && wait >= longest_wait(worst.demand) {
                // If the waiter lacks a slot for longer than `wait`, this bucket is kept no more.
                history.lacks_slot_since.inspect(|&since| wake_at(since + wait + TICK));
                true
            } else if history.was_displaced && worst.is_shared() && !demand.is_shared() {
                // The partition is kept just early enough to have room when the shared bucket does.
                let from = if worst.is_slot() { self.now } else { worst.until - wait };
                wake_at(from);
                from <= self.now
            } else {
                false
            };
            head.kept.extend(is_kept.then(|| (demand.bucket.clone(), demand.weight)));
        }

        let queue = if worst.is_shared() {
            let shared = counted.filter(|(_, demand)| demand.is_shared());
            let mut limits = Vec::from_iter(shared.map(|(_, demand)| demand.bucket.limit.clone()));
            limits.sort();
            QueueId::Shared(limits)
        } else {
            QueueId::Bucket(worst.demand.bucket.clone())
        };
        self.queues.put_back(waiter, queue, head, self.now);
    }
}
