//! Counts of what the shards have committed, for metrics and charts.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use strum::VariantArray;

use crate::cluster::ShardId;
use crate::model::{DeadReason, FunctionName};
use crate::throttle::AttemptOutcome;

/// The upper bounds of the histogram of waits, in seconds: from 5 ms to a day, about 4 times apart.
pub const WAIT_BOUNDS: [f64; 13] =
    [0.005, 0.025, 0.1, 0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0, 21_600.0, 86_400.0];

pub type Tallies = BTreeMap<FunctionName, Tally>;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub arrived: u64,
    /// Arrivals that could not start at once.
    pub throttled: u64,
    /// Starts. Each attempt of a run counts as one.
    pub admitted: u64,
    /// In the order of [`DeadReason::ALL`].
    pub dead: [u64; DeadReason::ALL.len()],
    /// In the order of [`AttemptOutcome::VARIANTS`].
    pub attempts: [u64; AttemptOutcome::VARIANTS.len()],
    /// How many first starts waited up to each of [`WAIT_BOUNDS`], and then how many waited longer.
    pub waits: [u64; WAIT_BOUNDS.len() + 1],
    pub waited_seconds: f64,
}

impl Tally {
    pub(super) fn add_wait(&mut self, wait: Duration) {
        let seconds = wait.as_secs_f64();
        self.waits[WAIT_BOUNDS.partition_point(|&bound| bound < seconds)] += 1;
        self.waited_seconds += seconds;
    }

    fn add(&mut self, other: &Self) {
        self.arrived += other.arrived;
        self.throttled += other.throttled;
        self.admitted += other.admitted;
        self.waited_seconds += other.waited_seconds;
        let more = other.dead.iter().chain(&other.waits).chain(&other.attempts);
        self.dead
            .iter_mut()
            .chain(&mut self.waits)
            .chain(&mut self.attempts)
            .zip(more)
            .for_each(|(sum, more)| *sum += more);
    }
}

pub struct Telemetry {
    /// Each shard has tallies of its own, so that shards never wait for each other.
    shards: Vec<Mutex<Tallies>>,
    pub(super) takeovers: AtomicU64,
    pub(super) forgotten_leases: AtomicU64,
}

impl Telemetry {
    pub(super) fn new(shards: u16) -> Self {
        let shards = ShardId::all(shards).map(|_| Mutex::default()).collect();
        Self { shards, takeovers: AtomicU64::new(0), forgotten_leases: AtomicU64::new(0) }
    }

    pub(super) fn of(&self, shard: ShardId) -> &Mutex<Tallies> {
        &self.shards[shard.index()]
    }

    pub(super) fn in_shard(&self, shard: ShardId, function: &FunctionName) -> Tally {
        self.of(shard).lock().unwrap().get(function).cloned().unwrap_or_default()
    }

    /// One function's counts in all shards of this node.
    pub fn total(&self, function: &FunctionName) -> Tally {
        let mut total = Tally::default();
        for shard in &self.shards {
            shard.lock().unwrap().get(function).into_iter().for_each(|tally| total.add(tally));
        }
        total
    }

    pub(super) fn retain(&self, keep: impl Fn(&FunctionName) -> bool) {
        for shard in &self.shards {
            shard.lock().unwrap().retain(|function, _| keep(function));
        }
    }

    /// Open leases that this node's pools have forgotten for lack of room.
    pub fn forgotten_leases(&self) -> u64 {
        self.forgotten_leases.load(Ordering::Relaxed)
    }

    /// How often this node has begun to serve a shard.
    pub fn takeovers(&self) -> u64 {
        self.takeovers.load(Ordering::Relaxed)
    }
}
