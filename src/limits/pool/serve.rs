//! Waiting for a pool: who is served next, and what is kept for those who are not.

use std::time::Duration;

use super::admit::Obstacle;
use super::queues::{Front, Order, Spot, Waiter};
use super::{Answer, Pool, WaiterId};
use crate::limits::{Claim, Decision, Demand, Refusal};
use crate::model::{BlockerCode, Time};
use crate::throttle::SLACK;

/// Callers cannot join a pool that has this many waiters.
const MAX_WAITERS: usize = 100_000;

impl Pool {
    /// Like `reserve`, but the decision comes as an [`Answer`], a denial not before the deadline.
    /// A caller who is waiting already keeps its place, and takes the new deadline.
    pub fn wait(&mut self, claim: Claim, deadline: Time) -> Result<(), Refusal> {
        let id = WaiterId::Caller(claim.lease.clone());
        let (order, waiter) = match self.queues.find(&id) {
            Some((_, waiter)) if waiter.claims[0].demands != claim.demands => {
                return Err(Refusal::LeaseInUse(claim.lease));
            }
            Some((order, _)) => (order, self.queues.remove(order, self.now)),
            None if self.queues.len() >= MAX_WAITERS => {
                return Err(Refusal::Full("waiters".into()));
            }
            None => (self.queues.next_turn(claim.priority), None),
        };
        let (claims, since) = ([claim].into(), self.now);
        let new = Waiter { id, claims, since, deadline, spot: None, bounced: false };
        self.queues.add(order, Waiter { deadline, ..waiter.unwrap_or(new) }, self.now);
        self.serve();
        Ok(())
    }

    /// Returns whether it was waiting. It gets no answer.
    pub fn withdraw(&mut self, id: &WaiterId) -> bool {
        let order = self.queues.find(id).map(|(order, _)| order);
        let waiter = order.and_then(|order| self.queues.remove(order, self.now));
        self.serve();
        waiter.is_some()
    }

    /// Looks at each waiter that may be able to go, in order.
    pub(super) fn serve(&mut self) {
        while let Some((order, from)) = self.queues.pop_stirred() {
            let Some(waiter) = self.queues.remove(order, from) else { continue };
            let claim = waiter.claims[0].clone();
            let outcome =
                match self.repeat(&claim).and_then(|old| self.prepare(&claim).map(|()| old)) {
                    Err(refusal) => Err(refusal),
                    Ok(Some(repeated)) => Ok(repeated),
                    Ok(None) => {
                        let obstacles = self.obstacles(&claim.demands, order);
                        if !obstacles.is_empty() {
                            self.park(order, waiter, &obstacles);
                            continue;
                        }
                        let scheduled = from.max(waiter.since).clamp(self.now - SLACK, self.now);
                        self.grant(&claim, scheduled).map(|_| self.decision(&claim, &[]))
                    }
                };
            self.answer(waiter, outcome);
        }
    }

    pub(super) fn expire_waiters(&mut self) {
        while let Some(order) = self.queues.first_overdue(self.now)
            && let Some(waiter) = self.queues.remove(order, self.now)
        {
            let claim = &waiter.claims[0];
            let obstacles = self.obstacles(&claim.demands, order);
            let outcome = if obstacles.is_empty() {
                self.reserve(claim)
            } else {
                Ok(self.decision(claim, &obstacles))
            };
            self.answer(waiter, outcome);
            self.serve();
        }
    }

    fn answer(&mut self, waiter: Waiter, outcome: Result<Decision, Refusal>) {
        self.answers.push(Answer { waiter: waiter.id, outcome });
    }

    /// A waiter in a lane keeps what blocks it, and whatever else could take longer to come by.
    /// So it gathers its buckets from the slowest to the quickest, and no stream of lighter claims
    /// starves it, while a quick limit never stands idle for the sake of a slow one.
    fn park(&mut self, order: Order, mut waiter: Waiter, obstacles: &[Obstacle]) {
        let is_shared = |demand: &Demand| demand.bucket.partition.is_empty();
        let sets_aside = |obstacle: &Obstacle| {
            !is_shared(obstacle.demand)
                || matches!(obstacle.code, BlockerCode::Paused | BlockerCode::Cooldown)
        };
        let longest_wait = |demand: &Demand| {
            let quota = self.limits.quota_for(demand);
            quota.map_or(Duration::ZERO, |quota| quota.longest_wait(demand.weight))
        };
        let worst = obstacles.iter().max_by_key(|it| (sets_aside(it), longest_wait(it.demand)));
        let Some(worst) = worst else { return };
        let demands = waiter.claims[0].demands.clone();
        let counted = demands.iter().filter(|demand| self.limits.quota_for(demand).is_some());
        let earmark = |demand: &Demand| (demand.bucket.clone(), demand.weight);
        let (spot, earmarks) = if sets_aside(worst) {
            waiter.bounced |= matches!(waiter.spot, Some(Spot::Lane(_)));
            (Spot::Aside(worst.demand.bucket.clone()), vec![earmark(worst.demand)])
        } else {
            let shared = counted.clone().filter(|demand| is_shared(demand));
            let mut lane = Vec::from_iter(shared.map(|demand| demand.bucket.limit.clone()));
            lane.sort();
            let kept = counted.filter(|demand| {
                longest_wait(demand) >= longest_wait(worst.demand)
                    || (waiter.bounced && !is_shared(demand))
            });
            (Spot::Lane(lane), kept.map(earmark).collect())
        };
        self.queues.park(waiter, spot, Front { order, due: worst.until, earmarks }, self.now);
    }
}
