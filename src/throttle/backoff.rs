//! How long a run waits before it is tried again.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{EventPosition, Time, WorkerPolicy};

/// The most that jitter adds to a pause. So a pause of 4 s becomes one of 4 to 5 s.
const JITTER: f64 = 0.25;

/// The `nth` pause, counted from 1, of a series that begins with `first` and stops growing at
/// `longest`.
pub fn doubled(first: Duration, nth: u32, longest: Duration) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(nth.saturating_sub(1))).min(longest)
}

/// A function's `backoff` and `max_backoff`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    pub fn of(worker: &WorkerPolicy) -> Self {
        Self { first: worker.backoff, longest: worker.max_backoff }
    }

    /// The `nth` pause, without its jitter. Doubling stops where the jitter still fits `longest`.
    pub fn pause(self, nth: u32) -> Duration {
        let before_jitter = self.longest.div_f64(1.0 + JITTER);
        doubled(self.first, nth, before_jitter.max(self.first.min(self.longest)))
    }
}

/// What to add to a pause, so that runs that failed together do not come back together.
pub fn jitter(pause: Duration, run: EventPosition, now: Time) -> Duration {
    part_of(pause.mul_f64(JITTER), run, now)
}

/// A random part of `whole`. It follows from the run and the time, so the core stays pure.
pub fn part_of(whole: Duration, run: EventPosition, now: Time) -> Duration {
    let seed = xxhash_rust::xxh3::xxh3_64_with_seed(&run.to_bits().to_le_bytes(), now.as_nanos());
    whole.mul_f64(fastrand::Rng::with_seed(seed).f64())
}
