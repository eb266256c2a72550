//! Whole nodes on virtual time, over the store in memory.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Faults that only a test can cause inside a node.
#[derive(Default)]
pub struct Sabotage {
    pub key: Trap,
    pub shard: Trap,
}

#[derive(Default)]
pub struct Trap(AtomicBool);

impl Trap {
    pub fn panic_if_armed(&self) {
        assert!(!self.0.swap(false, Relaxed), "a test asked for this panic");
    }
}
