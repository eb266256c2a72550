//! The lines of one function that want worker permits.

use std::collections::{BTreeMap, HashMap};

use super::LineIndex;
use crate::throttle::{AwaitedGrants, FairQueue, LineState, Order, Outlook, PermitDemand};

/// A shard names only its highest priorities to the node, which bounds a round's work when every
/// run has a priority of its own. The lower ones come up as those are served.
const MAX_PRIORITIES: usize = 64;

#[derive(Debug, Default)]
pub struct PermitWaiters {
    queue: FairQueue<Waiter>,
    orders: HashMap<LineIndex, Order>,
    /// What the lines in the queue could use, by priority.
    wanted: BTreeMap<i64, u64>,
    /// What the lines that wait for named limits will need, by priority.
    awaited: BTreeMap<i64, AwaitedGrants>,
}

#[derive(Debug)]
struct Waiter {
    line: LineIndex,
    wanted: u64,
}

impl PermitWaiters {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn contains(&self, line: LineIndex) -> bool {
        self.orders.contains_key(&line)
    }

    /// Follows a change of a line's outlook. A line keeps its turn while its priority stays the
    /// same.
    pub fn update(&mut self, line: LineIndex, old: &Outlook, new: &Outlook) {
        let order = if old.state == LineState::AwaitsPermit { self.remove(line) } else { None };
        if new.state == LineState::AwaitsPermit {
            let waiter = Waiter { line, wanted: new.permits_wanted.into() };
            *self.wanted.entry(new.priority).or_default() += waiter.wanted;
            let order = match order.filter(|order| order.priority() == new.priority) {
                Some(order) => {
                    self.queue.put_back(order, waiter);
                    order
                }
                None => self.queue.push(new.priority, waiter),
            };
            self.orders.insert(line, order);
        }
        if new.permits_awaited > 0 {
            let awaited = self.awaited.entry(new.priority).or_default();
            awaited.claimed += u64::from(new.permits_awaited);
            awaited.wanted += u64::from(new.permits_wanted);
        }
        if let Some(awaited) =
            self.awaited.get_mut(&old.priority).filter(|_| old.permits_awaited > 0)
        {
            awaited.claimed -= u64::from(old.permits_awaited);
            awaited.wanted -= u64::from(old.permits_wanted);
            if awaited.claimed == 0 {
                self.awaited.remove(&old.priority);
            }
        }
    }

    /// Takes out the lines that should try for so many permits, one line for each permit at most. A
    /// lower priority gets only the permits that all higher ones cannot use.
    pub fn pop_for(&mut self, mut permits: u64) -> Vec<LineIndex> {
        let mut lines = Vec::new();
        for (&priority, &wanted) in self.wanted.iter().rev() {
            if permits == 0 {
                break;
            }
            lines.extend(self.queue.at(priority).take(permits as usize).map(|(_, it)| it.line));
            permits = permits.saturating_sub(wanted);
        }
        lines.iter().for_each(|&line| _ = self.remove(line));
        lines
    }

    pub fn demand(&self, running: u64) -> PermitDemand {
        fn highest<T: Copy>(all: &BTreeMap<i64, T>) -> BTreeMap<i64, T> {
            all.iter().rev().take(MAX_PRIORITIES).map(|(&priority, &it)| (priority, it)).collect()
        }
        PermitDemand { running, wanted: highest(&self.wanted), awaited: highest(&self.awaited) }
    }

    fn remove(&mut self, line: LineIndex) -> Option<Order> {
        let order = self.orders.remove(&line)?;
        let waiter = self.queue.remove(order).expect("each order has its waiter");
        let wanted = self.wanted.get_mut(&order.priority()).expect("each waiter is counted");
        *wanted -= waiter.wanted;
        if *wanted == 0 {
            self.wanted.remove(&order.priority());
        }
        Some(order)
    }
}
