//! A pool's waiters, and the units that are kept for them.
//!
//! All waiters have one order, that of a [`FairQueue`]. Waiters that are blocked alike form a
//! queue, and only its head is ever examined. Units are *kept* for a head: every claim that is
//! later in the order must fit beside them. To *wake* a waiter is to have the pool examine it
//! again.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use super::blocked::History;
use crate::limits::{BucketId, Claim};
use crate::model::{BlockerSet, LeaseId, LimitName, Time};
use crate::throttle::{FairQueue, Order, SLACK, Timing};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum WaiterId {
    Caller(LeaseId),
    Line { shard: u16, request: u64 },
}

#[derive(Debug)]
pub struct Waiter {
    pub id: WaiterId,
    /// Only the first claim waits. Once it is granted, the next one takes a turn of its own.
    pub claims: VecDeque<(Claim, Timing)>,
    /// An ordinary grant would keep the next one waiting for its report in turn, and so on.
    pub must_be_booked: bool,
    pub since: Time,
    pub deadline: Time,
    pub queue: Option<QueueId>,
    pub history: History,
    /// The blockers that the waiter's line was last told of.
    pub reported: BlockerSet,
}

impl Waiter {
    pub fn claim(&self) -> &Claim {
        &self.claims[0].0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QueueId {
    /// The waiters that need these shared buckets. They stay together whichever of those is scarce.
    Shared(Vec<LimitName>),
    /// The waiters that this partition, or a pause or cooldown of this bucket, holds up.
    Bucket(BucketId),
    /// The lines of this shard, while it has as many grants as it can use.
    NoCredit(u16),
    /// One line, whose throttle will not let it use a grant for a while.
    Early(Order),
}

#[derive(Debug, Default)]
struct Queue {
    members: BTreeSet<Order>,
    head: Option<Head>,
}

/// When to wake the first waiter of a queue, and what is kept for it until then.
#[derive(Debug)]
pub struct Head {
    pub order: Order,
    pub due: Time,
    pub kept: Vec<(BucketId, u64)>,
}

#[derive(Debug, Default)]
pub struct Queues {
    waiters: FairQueue<Waiter>,
    orders: HashMap<WaiterId, Order>,
    queues: BTreeMap<QueueId, Queue>,
    /// What is kept of other partitions for the heads of [`QueueId::Bucket`] queues.
    kept_elsewhere: BTreeMap<(BucketId, Order), u64>,
    timers: BTreeSet<(Time, Order)>,
    /// Only callers have deadlines.
    deadlines: BTreeSet<(Time, Order)>,
    /// Waiters to examine, each with the earliest time at which it might have been granted.
    woken: BTreeMap<Order, Time>,
}

impl Queues {
    pub fn callers(&self) -> usize {
        self.deadlines.len()
    }

    pub fn waiters(&self) -> &FairQueue<Waiter> {
        &self.waiters
    }

    pub fn find(&self, id: &WaiterId) -> Option<Order> {
        self.orders.get(id).copied()
    }

    /// Gives the first claim a turn, and wakes it. Without claims there is no waiter. The claims of
    /// a line that is waiting already go behind its others.
    pub fn add(
        &mut self,
        id: WaiterId,
        mut claims: VecDeque<(Claim, Timing)>,
        since: Time,
        deadline: Time,
        from: Time,
    ) {
        if let Some(waiter) = self.find(&id).and_then(|order| self.waiters.get_mut(order)) {
            return waiter.claims.append(&mut claims);
        }
        let Some(priority) = claims.front().map(|(claim, _)| claim.priority) else { return };
        let (queue, history, reported, must_be_booked) = Default::default();
        let waiter = Waiter {
            id: id.clone(),
            claims,
            must_be_booked,
            since,
            deadline,
            queue,
            history,
            reported,
        };
        let order = self.waiters.push(priority, waiter);
        self.index(order, id, deadline);
        self.woken.insert(order, from);
    }

    pub fn extend_deadline(&mut self, order: Order, deadline: Time) {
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

    /// Puts an examined waiter back, in a queue. `head` counts only if the waiter is first there.
    pub fn put_back(&mut self, waiter: Waiter, id: QueueId, head: Head, now: Time) {
        let order = head.order;
        self.index(order, waiter.id.clone(), waiter.deadline);
        self.waiters.put_back(order, Waiter { queue: Some(id.clone()), ..waiter });
        let queue = self.queues.entry(id.clone()).or_default();
        queue.members.insert(order);
        if queue.members.first() == Some(&order) {
            self.timers.insert((head.due, order));
            if let QueueId::Bucket(own) = id {
                let others = head.kept.iter().filter(|(bucket, _)| *bucket != own).cloned();
                self.kept_elsewhere.extend(others.map(|(bucket, units)| ((bucket, order), units)));
            }
            queue.head.replace(head).inspect(|displaced| self.release(displaced, now));
        }
    }

    /// Takes a waiter out, and wakes the waiters that it may have held up, as of `from`.
    pub fn remove(&mut self, order: Order, from: Time) -> Option<Waiter> {
        let waiter = self.waiters.remove(order)?;
        self.orders.remove(&waiter.id);
        self.deadlines.remove(&(waiter.deadline, order));
        self.woken.remove(&order);
        if let Some(id) = &waiter.queue
            && let Some(queue) = self.queues.get_mut(id)
        {
            queue.members.remove(&order);
            let head = queue.head.take_if(|head| head.order == order);
            match queue.members.first() {
                Some(&next) if next > order => _ = self.woken.entry(next).or_insert(from),
                Some(_) => {}
                None => _ = self.queues.remove(id),
            }
            head.inspect(|head| self.release(head, from));
        }
        Some(waiter)
    }

    /// The units of a bucket that are kept for the waiters ahead of `order`.
    pub fn kept(&self, bucket: &BucketId, order: Order) -> u64 {
        let heads = self.concerned(bucket).filter_map(|queue| queue.head.as_ref());
        let kept = heads.filter(|head| head.order < order).flat_map(|head| &head.kept);
        let units = kept.filter(|(id, _)| id == bucket).map(|(_, units)| units);
        let ahead = (bucket.clone(), Order::first_of(i64::MAX))..(bucket.clone(), order);
        units.chain(self.kept_elsewhere.range(ahead).map(|(_, units)| units)).sum()
    }

    /// Wakes the heads that may wait for a bucket, which has gained room.
    pub fn wake(&mut self, bucket: &BucketId, now: Time) {
        self.wake_after(None, bucket, now);
    }

    /// Wakes the heads of shared queues that need a partition which was just charged. If it now
    /// blocks them, the shared buckets must no longer be kept for them.
    pub fn wake_after_charge(&mut self, charged: &BucketId, now: Time) {
        let needs_it =
            |waiter: &Waiter| waiter.claim().demands.iter().any(|it| it.bucket == *charged);
        let queues = shared(&self.queues).take_while(|_| !charged.partition.is_empty());
        for head in queues.filter_map(|queue| queue.head.as_ref()) {
            if self.waiters.get(head.order).is_some_and(needs_it) {
                self.woken.entry(head.order).or_insert(now);
            }
        }
    }

    pub fn wake_for_credit(&mut self, shard: u16, now: Time) {
        let first = self.queues.get(&QueueId::NoCredit(shard)).and_then(|it| it.members.first());
        self.woken.extend(first.map(|&first| (first, now - SLACK)));
    }

    pub fn wake_all(&mut self, now: Time) {
        let firsts = self.queues.values().filter_map(|queue| queue.members.first());
        self.woken.extend(firsts.map(|&first| (first, now)));
    }

    pub fn wake_due(&mut self, now: Time) {
        while let Some(&(due, order)) = self.timers.first().filter(|&&(due, _)| due <= now) {
            self.timers.pop_first();
            // A due time is rounded up. Charging at it would lose the remainder with every grant.
            self.woken.insert(order, due - Duration::from_nanos(1));
        }
    }

    pub fn pop_woken(&mut self) -> Option<(Order, Time)> {
        self.woken.pop_first()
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

    /// Frees what was kept for a head. Only later waiters are woken, so serving always ends.
    fn release(&mut self, head: &Head, from: Time) {
        self.timers.remove(&(head.due, head.order));
        for (bucket, _) in &head.kept {
            self.kept_elsewhere.remove(&(bucket.clone(), head.order));
            self.wake_after(Some(head.order), bucket, from);
        }
    }

    fn wake_after(&mut self, order: Option<Order>, bucket: &BucketId, from: Time) {
        let firsts = self.concerned(bucket).filter_map(|queue| queue.members.first().copied());
        for first in Vec::from_iter(firsts.filter(|&first| Some(first) > order)) {
            self.woken.entry(first).or_insert(from);
        }
    }

    /// The queues whose heads may wait for this bucket, or have some of it kept for them.
    fn concerned(&self, bucket: &BucketId) -> impl Iterator<Item = &Queue> {
        let own = (!self.queues.is_empty()).then(|| QueueId::Bucket(bucket.clone()));
        shared(&self.queues).chain(own.and_then(|id| self.queues.get(&id)))
    }
}

/// The shared queues, which sort before all others.
fn shared(queues: &BTreeMap<QueueId, Queue>) -> impl Iterator<Item = &Queue> {
    queues.iter().map_while(|(id, queue)| matches!(id, QueueId::Shared(_)).then_some(queue))
}
