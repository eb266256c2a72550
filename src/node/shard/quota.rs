//! How many runs a round may send.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const LEAST: u32 = 32;
const MOST: u32 = 512;

/// Large rounds spare the server, and small ones keep paced keys on time. All shards of a node
/// share one connection, so one shard's flood is another's delay, and they share this too.
pub struct Quota(AtomicU32);

impl Default for Quota {
    fn default() -> Self {
        Self(AtomicU32::new(MOST))
    }
}

impl Quota {
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// `lost_rate`: the round took so long that a paced key fell behind.
    pub fn adapt(&self, lost_rate: bool) {
        let next = if lost_rate { self.get() / 2 } else { self.get() + 1 };
        self.0.store(next.clamp(LEAST, MOST), Relaxed);
    }
}
