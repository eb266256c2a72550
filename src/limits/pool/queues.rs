//! Those who wait for a pool, and what is kept for them.
//!
//! Each waiter stands in one queue, and only the front of a queue is ever looked at. The front
//! earmarks what it needs, and whoever comes after it in the order must fit beside that.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use crate::limits::{BucketId, Claim};
use crate::model::{BlockerSet, LeaseId, LimitName, Time};
use crate::throttle::{FairQueue, Order, SLACK};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum WaiterId {
    Caller(LeaseId),
    Line { shard: u16, ask: u64 },
}

#[derive(Debug)]
pub struct Waiter {
    pub id: WaiterId,
    /// Never empty. After each grant the next one takes a new turn.
    pub claims: VecDeque<Claim>,
    pub since: Time,
    pub deadline: Time,
    pub spot: Option<Spot>,
    /// It has lost its place at the front of a lane to a partition of its own.
    pub bounced: bool,
    /// A bit for each demand that has blocked it.
    pub thwarted: u16,
    /// Since when it has lacked a concurrency slot.
    pub lacks_slot_since: Option<Time>,
    /// The longest that it has lacked one.
    pub slot_wait: Duration,
    /// What its line knows to block it.
    pub told: BlockerSet,
}

impl Waiter {
    pub fn new(id: WaiterId, claims: VecDeque<Claim>, since: Time, deadline: Time) -> Self {
        Self {
            id,
            claims,
            since,
            deadline,
            spot: None,
            bounced: false,
            thwarted: 0,
            lacks_slot_since: None,
            slot_wait: Duration::ZERO,
            told: Default::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Spot {
    /// All who need the same shared buckets. Keeping them together spares moving them all
    /// whenever another of those buckets becomes the scarce one.
    Lane(Vec<LimitName>),
    /// Those whom a partition, a pause or a cooldown holds up. They keep no shared bucket.
    Aside(BucketId),
    /// Lines of a shard that has as many grants as it can use.
    Busy(u16),
}

#[derive(Debug, Default)]
struct Queue {
    members: BTreeSet<Order>,
    front: Option<Front>,
}

/// What the first of a queue was found to be waiting for.
#[derive(Debug)]
pub struct Front {
    pub order: Order,
    pub due: Time,
    pub earmarks: Vec<(BucketId, u64)>,
}

#[derive(Debug, Default)]
pub struct Queues {
    waiters: FairQueue<Waiter>,
    orders: HashMap<WaiterId, Order>,
    queues: BTreeMap<Spot, Queue>,
    /// What those who stand aside for one partition have earmarked of another.
    kept_aside: BTreeMap<(BucketId, Order), u64>,
    timers: BTreeSet<(Time, Order)>,
    deadlines: BTreeSet<(Time, Order)>,
    /// Waiters to look at, each with the time from which it might have gone.
    stirred: BTreeMap<Order, Time>,
}

impl Queues {
    /// Only they have deadlines.
    pub fn callers(&self) -> usize {
        self.deadlines.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.waiters.iter().map(|(_, waiter)| waiter)
    }

    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    pub fn find(&self, id: &WaiterId) -> Option<(Order, &Waiter)> {
        let order = self.orders.get(id)?;
        Some((*order, self.waiters.get(*order)?))
    }

    /// Gives a new waiter its turn. It is yet to be looked at, and might have gone at `from`.
    pub fn add(&mut self, waiter: Waiter, from: Time) {
        let (id, deadline) = (waiter.id.clone(), waiter.deadline);
        let order = self.waiters.push(waiter.claims[0].priority, waiter);
        self.index(order, id, deadline);
        self.stirred.insert(order, from);
    }

    pub fn extend(&mut self, order: Order, deadline: Time) {
        if let Some(waiter) = self.waiters.get_mut(order).filter(|it| it.deadline < deadline) {
            self.deadlines.remove(&(std::mem::replace(&mut waiter.deadline, deadline), order));
            self.deadlines.insert((deadline, order));
        }
    }

    pub fn remove_lines_of(&mut self, shard: u16, now: Time) {
        let is_its = |id: &WaiterId| matches!(id, WaiterId::Line { shard: it, .. } if *it == shard);
        let orders = self.waiters.iter().filter(|(_, it)| is_its(&it.id)).map(|(order, _)| order);
        Vec::from_iter(orders).into_iter().for_each(|order| _ = self.remove(order, now));
    }

    /// Puts a waiter in a queue. `front` counts only if nobody is ahead of it there.
    pub fn park(&mut self, waiter: Waiter, spot: Spot, front: Front, now: Time) {
        let order = front.order;
        self.index(order, waiter.id.clone(), waiter.deadline);
        self.waiters.put_back(order, Waiter { spot: Some(spot.clone()), ..waiter });
        let own = if let Spot::Aside(bucket) = &spot { Some(bucket.clone()) } else { None };
        let queue = self.queues.entry(spot).or_default();
        queue.members.insert(order);
        if queue.members.first() == Some(&order) {
            self.timers.insert((front.due, order));
            let others =
                front.earmarks.iter().filter(|it| own.as_ref().is_some_and(|own| *own != it.0));
            self.kept_aside.extend(others.map(|(bucket, units)| ((bucket.clone(), order), *units)));
            if let Some(displaced) = queue.front.replace(front) {
                self.dismiss(&displaced, now);
            }
        }
    }

    /// Takes a waiter out. Those for whom it may have been in the way might go from `from`.
    pub fn remove(&mut self, order: Order, from: Time) -> Option<Waiter> {
        let waiter = self.waiters.remove(order)?;
        self.orders.remove(&waiter.id);
        self.deadlines.remove(&(waiter.deadline, order));
        self.stirred.remove(&order);
        if let Some(spot) = &waiter.spot
            && let Some(queue) = self.queues.get_mut(spot)
        {
            queue.members.remove(&order);
            let front = queue.front.take_if(|front| front.order == order);
            match queue.members.first() {
                Some(&next) if next > order => _ = self.stirred.entry(next).or_insert(from),
                Some(_) => {}
                None => _ = self.queues.remove(spot),
            }
            front.inspect(|front| self.dismiss(front, from));
        }
        Some(waiter)
    }

    /// Units of a bucket that are kept for those ahead of `order`.
    pub fn earmarked(&self, bucket: &BucketId, order: Order) -> u64 {
        let fronts = self.concerned(bucket).filter_map(|queue| queue.front.as_ref());
        let earmarks = fronts.filter(|front| front.order < order).flat_map(|front| &front.earmarks);
        let units = earmarks.filter(|(id, _)| id == bucket).map(|(_, units)| units);
        let ahead = (bucket.clone(), Order::first_of(i64::MAX))..(bucket.clone(), order);
        units.chain(self.kept_aside.range(ahead).map(|(_, units)| units)).sum()
    }

    /// Notes that a bucket may have more room than its waiters were told.
    pub fn stir(&mut self, bucket: &BucketId, now: Time) {
        self.stir_after(None, bucket, now);
    }

    /// Notes that a partition has less room, which may take a waiter from the front of its lane.
    pub fn stir_lanes_that_need(&mut self, partition: &BucketId, now: Time) {
        let needs_it = |order: &Order| {
            let demands = self.waiters.get(*order).map(|waiter| &waiter.claims[0].demands);
            demands.is_some_and(|all| all.iter().any(|it| it.bucket == *partition))
        };
        let fronts = self.lanes().filter_map(|queue| Some(queue.front.as_ref()?.order));
        for front in Vec::from_iter(fronts.filter(needs_it)) {
            self.stirred.entry(front).or_insert(now);
        }
    }

    pub fn stir_busy(&mut self, shard: u16, now: Time) {
        let first = self.queues.get(&Spot::Busy(shard)).and_then(|queue| queue.members.first());
        self.stirred.extend(first.map(|&first| (first, now - SLACK)));
    }

    pub fn stir_all(&mut self, now: Time) {
        let firsts = self.queues.values().filter_map(|queue| queue.members.first());
        self.stirred.extend(firsts.map(|&first| (first, now)));
    }

    pub fn ring_timers(&mut self, now: Time) {
        while let Some(&(due, order)) = self.timers.first().filter(|&&(due, _)| due <= now) {
            self.timers.pop_first();
            // A due time is rounded up. Charging at it would lose the remainder with every grant.
            self.stirred.insert(order, due - Duration::from_nanos(1));
        }
    }

    pub fn pop_stirred(&mut self) -> Option<(Order, Time)> {
        self.stirred.pop_first()
    }

    pub fn first_overdue(&self, now: Time) -> Option<Order> {
        self.deadlines.first().filter(|&&(deadline, _)| deadline <= now).map(|&(_, order)| order)
    }

    pub fn next_due(&self) -> Time {
        let firsts = [self.timers.first(), self.deadlines.first()].into_iter().flatten();
        firsts.map(|&(at, _)| at).min().unwrap_or(Time::NEVER)
    }

    fn index(&mut self, order: Order, id: WaiterId, deadline: Time) {
        if matches!(id, WaiterId::Caller(_)) {
            self.deadlines.insert((deadline, order));
        }
        self.orders.insert(id, order);
    }

    /// Only those later in the order are stirred, so a round of serving always comes to an end.
    fn dismiss(&mut self, front: &Front, from: Time) {
        self.timers.remove(&(front.due, front.order));
        for (bucket, _) in &front.earmarks {
            self.kept_aside.remove(&(bucket.clone(), front.order));
            self.stir_after(Some(front.order), bucket, from);
        }
    }

    fn stir_after(&mut self, order: Option<Order>, bucket: &BucketId, from: Time) {
        let firsts = self.concerned(bucket).filter_map(|queue| queue.members.first().copied());
        for first in Vec::from_iter(firsts.filter(|&first| Some(first) > order)) {
            self.stirred.entry(first).or_insert(from);
        }
    }

    /// The queues whose fronts may wait for this bucket, or have earmarked some of it.
    fn concerned(&self, bucket: &BucketId) -> impl Iterator<Item = &Queue> {
        let aside = (!self.queues.is_empty()).then(|| Spot::Aside(bucket.clone()));
        self.lanes().chain(aside.and_then(|spot| self.queues.get(&spot)))
    }

    fn lanes(&self) -> impl Iterator<Item = &Queue> {
        let lanes = self.queues.iter().take_while(|(spot, _)| matches!(spot, Spot::Lane(_)));
        lanes.map(|(_, queue)| queue)
    }
}
