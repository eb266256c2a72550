//! Waiting for a pool: who is served next.

use super::admit::Obstacle;
use super::queues::{Front, Spot, Waiter};
use super::{Answer, Pool, WaiterId};
use crate::limits::exchange::News;
use crate::limits::{Claim, Decision, Refusal};
use crate::model::{LeaseId, Time};
use crate::throttle::{Order, SLACK};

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
                self.queues.add(Waiter::new(id, [claim].into(), self.now, deadline), self.now);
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
        self.check(&claim)?;
        let obstacles = self.obstacles(&claim.demands, order);
        if !obstacles.is_empty() {
            self.park(order, waiter, &obstacles);
            return Ok(None);
        }
        self.grant(&claim, self.scheduled(&waiter, from), None)?;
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
        if let Some(news) = self.unfit(&claim)? {
            self.queue_next(waiter, from);
            return Ok(Some(news));
        }
        let obstacles = self.obstacles(&claim.demands, order);
        if !obstacles.is_empty() {
            let codes = obstacles.iter().map(|obstacle| obstacle.code).collect();
            let is_news = std::mem::replace(&mut waiter.told, codes) != codes;
            self.park(order, waiter, &obstacles);
            return Ok(
                is_news.then(|| News::Blocked(obstacles.iter().map(Obstacle::blocker).collect()))
            );
        }
        let Some(session) = self.sessions.get(&shard).filter(|session| session.has_credit()) else {
            let front = Front { order, due: Time::NEVER, earmarks: Vec::new() };
            self.queues.park(waiter, Spot::Busy(shard), front, self.now);
            return Ok(None);
        };
        let lease = self.grant(&claim, self.scheduled(&waiter, from), Some(session.owner()))?;
        self.queue_next(waiter, from);
        Ok(Some(News::Granted { lease, at: self.now }))
    }

    /// What to tell a run that can never fit its partition's tier, which its shard cannot know.
    pub(super) fn unfit(&self, claim: &Claim) -> Result<Option<News>, Refusal> {
        self.limits.check(&claim.demands)?;
        Ok(self.check_tiers(&claim.demands).err().map(|cause| News::Unfit(cause.to_string())))
    }

    /// Gives a line's next run, if it has asked for one, a turn of its own.
    fn queue_next(&mut self, mut waiter: Waiter, from: Time) {
        waiter.claims.pop_front();
        if !waiter.claims.is_empty() {
            let Waiter { id, claims, since, deadline, .. } = waiter;
            self.queues.add(Waiter::new(id, claims, since, deadline), from);
        }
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
}
