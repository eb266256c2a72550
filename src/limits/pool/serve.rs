//! Waiting for a pool: who is served next, and what is kept for those who are not.

use std::time::Duration;

use super::admit::Obstacle;
use super::queues::{Front, Order, Spot, Waiter};
use super::{Answer, Pool, WaiterId};
use crate::limits::exchange::News;
use crate::limits::{Claim, Decision, Demand, Refusal};
use crate::model::{BlockerCode, LeaseId, Time};
use crate::throttle::SLACK;

/// More callers than this cannot wait for one pool.
const MAX_CALLERS: usize = 100_000;

impl Pool {
    /// Like `reserve`, but the decision comes as an [`Answer`], a denial not before the deadline.
    /// A caller who is waiting already keeps its place, until the later of its deadlines.
    pub fn wait(&mut self, claim: Claim, deadline: Time) -> Result<(), Refusal> {
        let id = WaiterId::Caller(claim.lease.clone());
        match self.queues.find(&id) {
            Some((_, waiter)) if waiter.claims[0].demands != claim.demands => {
                return Err(Refusal::LeaseInUse(claim.lease));
            }
            Some((order, _)) => self.queues.extend(order, deadline),
            None if self.queues.callers() >= MAX_CALLERS => {
                return Err(Refusal::Full("waiters".into()));
            }
            None => {
                let order = self.queues.next_turn(claim.priority);
                self.queues.add(
                    order,
                    Waiter::new(id, [claim].into(), self.now, deadline),
                    self.now,
                );
                self.serve();
            }
        }
        Ok(())
    }

    /// Returns whether it was waiting.
    pub(super) fn withdraw(&mut self, id: &WaiterId) -> bool {
        let order = self.queues.find(id).map(|(order, _)| order);
        order.and_then(|order| self.queues.remove(order, self.now)).is_some()
    }

    /// Looks at each waiter that may be able to go, in order.
    pub(super) fn serve(&mut self) {
        while let Some((order, from)) = self.queues.pop_stirred() {
            let Some(waiter) = self.queues.remove(order, from) else { continue };
            match waiter.id.clone() {
                WaiterId::Caller(lease) => {
                    let outcome = self.serve_caller(order, waiter, from).transpose();
                    outcome.into_iter().for_each(|outcome| self.answer(lease.clone(), outcome));
                }
                WaiterId::Line { shard, ask } => {
                    let news =
                        self.serve_line(shard, order, waiter, from).unwrap_or(Some(News::Refused));
                    news.into_iter().for_each(|news| self.notify(shard, ask, news));
                }
            }
        }
    }

    fn serve_caller(
        &mut self,
        order: Order,
        waiter: Waiter,
        from: Time,
    ) -> Result<Option<Decision>, Refusal> {
        let claim = waiter.claims[0].clone();
        if let Some(repeated) = self.repeat(&claim)? {
            return Ok(Some(repeated));
        }
        self.prepare(&claim)?;
        let obstacles = self.obstacles(&claim.demands, order);
        if !obstacles.is_empty() {
            self.park(order, waiter, &obstacles);
            return Ok(None);
        }
        self.grant(&claim, self.scheduled(&waiter, from))?;
        Ok(Some(self.decision(&claim, &[])))
    }

    fn serve_line(
        &mut self,
        shard: u16,
        order: Order,
        mut waiter: Waiter,
        from: Time,
    ) -> Result<Option<News>, Refusal> {
        let claim = waiter.claims[0].clone();
        self.prepare(&claim)?;
        let obstacles = self.obstacles(&claim.demands, order);
        if !obstacles.is_empty() {
            let codes = obstacles.iter().map(|obstacle| obstacle.code).collect();
            let is_news = std::mem::replace(&mut waiter.told, codes) != codes;
            self.park(order, waiter, &obstacles);
            return Ok(
                is_news.then(|| News::Blocked(obstacles.iter().map(Obstacle::blocker).collect()))
            );
        }
        if !self.sessions.get(&shard).is_some_and(|session| session.has_credit()) {
            let front = Front { order, due: Time::NEVER, earmarks: Vec::new() };
            self.queues.park(waiter, Spot::Busy(shard), front, self.now);
            return Ok(None);
        }
        let lease = self.grant(&claim, self.scheduled(&waiter, from))?;
        waiter.claims.pop_front();
        if let Some(next) = waiter.claims.front() {
            let order = self.queues.next_turn(next.priority);
            self.queues.add(
                order,
                Waiter::new(waiter.id, waiter.claims, waiter.since, waiter.deadline),
                from,
            );
        }
        Ok(Some(News::Granted { lease, at: self.now }))
    }

    fn scheduled(&self, waiter: &Waiter, from: Time) -> Time {
        from.max(waiter.since).clamp(self.now - SLACK, self.now)
    }

    pub(super) fn expire_waiters(&mut self) {
        while let Some(order) = self.queues.first_overdue(self.now)
            && let Some(waiter) = self.queues.remove(order, self.now)
        {
            let claim = &waiter.claims[0];
            let outcome = match self.obstacles(&claim.demands, order).as_slice() {
                [] => self.reserve(claim),
                obstacles => Ok(self.decision(claim, obstacles)),
            };
            self.answer(claim.lease.clone(), outcome);
            self.serve();
        }
    }

    pub(super) fn answer(&mut self, lease: LeaseId, outcome: Result<Decision, Refusal>) {
        self.answers.push(Answer { lease, outcome });
    }

    /// A waiter keeps what blocks it, and what has blocked it and could take longer to come by.
    /// So it gathers its buckets from the slowest to the quickest, and no stream of lighter claims
    /// starves it, while a quick limit never stands idle for the sake of a slow one.
    fn park(&mut self, order: Order, mut waiter: Waiter, obstacles: &[Obstacle]) {
        let is_shared = |demand: &Demand| demand.bucket.partition.is_empty();
        let is_hold =
            |it: &Obstacle| matches!(it.code, BlockerCode::Paused | BlockerCode::Cooldown);
        let sets_aside = |obstacle: &Obstacle| !is_shared(obstacle.demand) || is_hold(obstacle);
        let longest_wait = |demand: &Demand| {
            let quota = self.limits.quota_for(demand);
            quota.map_or(Duration::ZERO, |quota| quota.longest_wait(demand.weight))
        };
        let worst = obstacles.iter().max_by_key(|it| (sets_aside(it), longest_wait(it.demand)));
        let Some(worst) = worst else { return };
        let demands = waiter.claims[0].demands.clone();
        for (index, demand) in demands.iter().enumerate() {
            waiter.thwarted |= u16::from(obstacles.iter().any(|it| it.demand == demand)) << index;
        }
        let is_counted = |(_, demand): &(usize, &Demand)| self.limits.quota_for(demand).is_some();
        let counted = demands.iter().enumerate().filter(is_counted);
        let thwarted = waiter.thwarted;
        let is_scarce = |&(index, demand): &(usize, &Demand)| {
            thwarted >> index & 1 == 1 && longest_wait(demand) >= longest_wait(worst.demand)
        };
        let earmark = |(_, demand): (usize, &Demand)| (demand.bucket.clone(), demand.weight);
        let (spot, earmarks) = if sets_aside(worst) {
            waiter.bounced |= matches!(waiter.spot, Some(Spot::Lane(_)));
            let is_held = obstacles.iter().any(is_hold);
            let kept = counted.filter(|it| {
                it.1 == worst.demand || (!is_held && !is_shared(it.1) && is_scarce(it))
            });
            (Spot::Aside(worst.demand.bucket.clone()), kept.map(earmark).collect())
        } else {
            let shared = counted.clone().filter(|(_, demand)| is_shared(demand));
            let mut lane = Vec::from_iter(shared.map(|(_, demand)| demand.bucket.limit.clone()));
            lane.sort();
            let kept = counted.filter(|it| is_scarce(it) || (waiter.bounced && !is_shared(it.1)));
            (Spot::Lane(lane), kept.map(earmark).collect())
        };
        self.queues.park(waiter, spot, Front { order, due: worst.until, earmarks }, self.now);
    }
}
