//! Faults that only a test can cause inside a node.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::limits::Pool;
use crate::model::Time;
use crate::shard::Shard;
use crate::throttle::Control;

#[derive(Default)]
pub struct Sabotage {
    pub key: Trap,
    pub shard: Trap,
    /// Every shard and pool that this node recovers starts with full buckets.
    pub forgets_buckets: AtomicBool,
}

impl Sabotage {
    pub fn after_replay(&self, pool: &mut Pool) {
        if self.forgets_buckets.load(Relaxed) {
            *pool = Pool::default();
        }
    }

    pub fn after_recovery(&self, state: &mut Shard, now: Time) {
        if self.forgets_buckets.load(Relaxed) {
            for function in Vec::from_iter(state.totals().map(|(name, _)| name.clone())) {
                state.handle_control(&function, None, Control::Reset, now);
            }
        }
    }
}

#[derive(Default)]
pub struct Trap(AtomicBool);

impl Trap {
    pub const MESSAGE: &str = "a test asked for this panic";

    pub fn arm(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn panic_if_armed(&self) {
        if self.0.swap(false, Relaxed) {
            tracing::info!("{}", Self::MESSAGE);
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new(Self::MESSAGE));
        }
    }
}
