//! The NATS server's time, kept by this node's monotonic clock.
//!
//! The node's system clock plays no part, so it may be wrong or jump.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{RetryingStore, health};
use crate::model::Time;
use crate::protocol::{Stream, codec};
use crate::store::{self, Message, Select, StoreError};

/// A clock that is ahead runs slow by one part in this many until it is right. That costs a key
/// 0.1% of its rate, and G3 allows 0.5%.
const SLEW: u32 = 1000;
/// A sample's error is below its round trip, and `SLACK` leaves 2 ms for the clocks of two nodes.
const GOOD_ROUND_TRIP: Duration = Duration::from_millis(1);
/// A distant server never gives a good sample. So many delay the start by about a second at 50 ms.
const MAX_FIRST_SAMPLES: usize = 12;
/// The clock is corrected this often, so a sleeper soon notices when it has been set forward.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);

pub struct Clock(Mutex<Anchor>);

/// Time that runs on from a known moment.
#[derive(Clone, Copy, Debug)]
pub struct Anchor {
    instant: Instant,
    time: Time,
    /// How far it is ahead, and so has yet to lose by running slow.
    lead: Duration,
}

impl Anchor {
    /// Starts at `time` and runs slow for good, so that a true clock catches up with it.
    pub fn fading(time: Time) -> Self {
        Self { instant: Instant::now(), time, lead: Duration::MAX }
    }

    pub fn now(&self) -> Time {
        self.at(Instant::now())
    }

    fn at(&self, instant: Instant) -> Time {
        let elapsed = instant.duration_since(self.instant);
        self.time + (elapsed - (elapsed / SLEW).min(self.lead))
    }

    /// A clock that is behind jumps forward. A clock that is ahead slows down, and never jumps
    /// back.
    fn corrected(self, sample: Sample, now: Instant) -> Self {
        let (earliest, latest) =
            (sample.stamp + (now - sample.acknowledged), sample.stamp + (now - sample.sent));
        let time = self.at(now).max(earliest);
        Self { instant: now, time, lead: time.since(latest) }
    }
}

/// The server stamped a message between these two instants.
#[derive(Clone, Copy)]
struct Sample {
    sent: Instant,
    stamp: Time,
    acknowledged: Instant,
}

impl Clock {
    pub async fn set_by(nats: &RetryingStore) -> Self {
        let unset = Anchor { instant: Instant::now(), time: Time::ZERO, lead: Duration::ZERO };
        let clock = Self(Mutex::new(unset));
        for _ in 0..MAX_FIRST_SAMPLES {
            if nats.retry(|| clock.compare(nats)).await <= GOOD_ROUND_TRIP {
                break;
            }
        }
        clock
    }

    pub fn now(&self) -> Time {
        self.0.lock().unwrap().now()
    }

    /// Corrects the clock by one sample, and returns that sample's round trip.
    pub async fn compare(&self, nats: &RetryingStore) -> store::Result<Duration> {
        let missing = || StoreError::Unavailable("the clock's message is gone".into());
        let message = Message::new(nats.names().key("clock"), codec::encode(&()));
        let sent = Instant::now();
        let outcome = nats.once().append_all(vec![message]).await.pop().ok_or_else(missing)?;
        let acknowledged = Instant::now();
        nats.health().note(health::Call::Write, Stream::Cluster, &outcome);
        let ack = outcome?;
        let stored = nats.once().get(Stream::Cluster, Select::At(ack.seq)).await?;
        let sample = Sample { sent, stamp: stored.ok_or_else(missing)?.at, acknowledged };
        let mut anchor = self.0.lock().unwrap();
        *anchor = anchor.corrected(sample, Instant::now());
        Ok(acknowledged - sent)
    }
}

/// Returns early if `due` is far off, so the caller must look at the time again.
pub async fn sleep_towards(due: Time, now: Time) {
    if due > now {
        sleep(due.since(now).min(LONGEST_SLEEP)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const NOON: Time = Time::from_nanos(1_800_000_000_000_000_000);

    fn corrected_to(stamp: Time) -> (Anchor, Instant) {
        let now = Instant::now();
        let anchor = Anchor { instant: now, time: NOON, lead: Duration::ZERO };
        (anchor.corrected(Sample { sent: now, stamp, acknowledged: now }, now), now)
    }

    #[test]
    fn a_clock_that_is_behind_steps_forward() {
        let (anchor, now) = corrected_to(NOON + SECOND);
        assert_eq!(anchor.at(now + SECOND), NOON + 2 * SECOND);
    }

    #[test]
    fn a_clock_that_is_ahead_runs_slow_until_it_is_right() {
        let (anchor, now) = corrected_to(NOON - SECOND);
        assert_eq!(anchor.at(now), NOON);
        assert_eq!(anchor.at(now + SECOND), NOON + Duration::from_millis(999));
        assert_eq!(anchor.at(now + 5000 * SECOND), NOON + 4999 * SECOND);
    }
}
