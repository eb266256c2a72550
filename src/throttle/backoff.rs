//! How long a run waits before it is tried again.

use std::time::Duration;

use crate::model::{EventPosition, Time};

/// Doubling stops at the hour that the docs promise, unless the first pause is longer already.
const LONGEST: Duration = Duration::from_hours(1);
/// The most that jitter adds to a pause. So a pause of 4 s becomes one of 4 to 5 s.
const JITTER: f64 = 0.25;

/// The `nth` pause, counted from 1, of a series that begins with `first`.
pub fn doubled(first: Duration, nth: u32) -> Duration {
    let factor = 2_u32.saturating_pow(nth.saturating_sub(1));
    first.saturating_mul(factor).min(LONGEST.max(first))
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
