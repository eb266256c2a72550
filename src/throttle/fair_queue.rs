//! The order in which waiters get something scarce: by priority, and in turn among equals.
//!
//! A pool's waiters, the lines that wait for a worker permit and the shards that share those
//! permits all stand in this queue, so they all mean the same by "fair".

use std::cmp::Reverse;
use std::collections::BTreeMap;

/// Where a waiter stands. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Order {
    priority: Reverse<i64>,
    arrival: u64,
}

impl Order {
    /// Ahead of every waiter of that priority.
    pub fn first_of(priority: i64) -> Self {
        Self { priority: Reverse(priority), arrival: 0 }
    }

    /// Behind every waiter of that priority.
    pub fn last_of(priority: i64) -> Self {
        Self { priority: Reverse(priority), arrival: u64::MAX }
    }

    pub fn priority(self) -> i64 {
        self.priority.0
    }
}

#[derive(Debug)]
pub struct FairQueue<T> {
    waiters: BTreeMap<Order, T>,
    last_arrival: u64,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { waiters: BTreeMap::new(), last_arrival: 0 }
    }
}

impl<T> FairQueue<T> {
    /// Adds a waiter behind all others of its priority. A waiter that was served and wants more
    /// is pushed again, which makes equals take turns.
    pub fn push(&mut self, priority: i64, waiter: T) -> Order {
        self.last_arrival += 1;
        let order = Order { priority: Reverse(priority), arrival: self.last_arrival };
        self.waiters.insert(order, waiter);
        order
    }

    /// Returns a waiter that was taken out, and not served, to where it stood.
    pub fn put_back(&mut self, order: Order, waiter: T) {
        let other = self.waiters.insert(order, waiter);
        debug_assert!(other.is_none(), "each order belongs to one waiter");
    }

    pub fn remove(&mut self, order: Order) -> Option<T> {
        self.waiters.remove(&order)
    }

    pub fn get(&self, order: Order) -> Option<&T> {
        self.waiters.get(&order)
    }

    pub fn get_mut(&mut self, order: Order) -> Option<&mut T> {
        self.waiters.get_mut(&order)
    }

    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// Where the next waiter stands.
    pub fn first(&self) -> Option<Order> {
        self.waiters.keys().next().copied()
    }

    /// All waiters, the next one first.
    pub fn iter(&self) -> impl Iterator<Item = (Order, &T)> {
        self.waiters.iter().map(|(&order, waiter)| (order, waiter))
    }

    /// The waiters of one priority, the next one first.
    pub fn at(&self, priority: i64) -> impl Iterator<Item = (Order, &T)> {
        let level = self.waiters.range(Order::first_of(priority)..=Order::last_of(priority));
        level.map(|(&order, waiter)| (order, waiter))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn higher_priorities_go_first_and_equals_keep_their_turns() {
        let mut queue = FairQueue::default();
        let orders =
            [(0, 'a'), (5, 'b'), (0, 'c'), (5, 'd')].map(|(it, name)| queue.push(it, name));
        let unserved = queue.remove(orders[0]).unwrap();
        let served = queue.remove(orders[1]).unwrap();
        queue.put_back(orders[0], unserved);
        queue.push(5, served);
        assert_eq!(String::from_iter(queue.iter().map(|(_, name)| name)), "dbac");
        assert_eq!(String::from_iter(queue.at(0).map(|(_, name)| name)), "ac");
    }
}
