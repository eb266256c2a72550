//! Times, runs and rules for tests on virtual time.

use std::time::Duration;

use super::{BodyLog, BodyRef, RoundTurn, Rules, RunInfo, Scope, Turn};
use crate::model::{EventPosition, LineId, Policy, Rate, Time};

/// Second 0 of every test.
pub const START: Time = Time::from_nanos(1_800_000_000_000_000_000);

pub fn secs(seconds: impl Into<f64>) -> Duration {
    Duration::from_secs_f64(seconds.into())
}

pub fn at(seconds: impl Into<f64>) -> Time {
    START + secs(seconds)
}

/// A small run whose body is alone in its chunk.
pub fn run(seq: u64, weight: u32) -> RunInfo {
    let (event, body) = (EventPosition::of(seq), BodyRef::new(BodyLog::Intake, seq, 0));
    RunInfo { event, body, enqueued: START, weight, size: 100, ..RunInfo::default() }
}

pub fn throttle(limit: u32, period_secs: u64, burst: u32) -> Policy {
    let rate = Rate { limit, period: Duration::from_secs(period_secs), burst };
    Policy { rate: Some(rate), ..Policy::default() }
}

/// A turn that a commit follows, of a line that shares nothing.
pub fn turn(rules: Rules, now: Time, budget: u32) -> Turn {
    let (budget_for_deaths, room_bytes, has_unacknowledged) = (budget, u32::MAX, false);
    let round = RoundTurn { heard_until: now, budget_for_deaths, room_bytes, has_unacknowledged };
    Turn { rules, now, scope: Scope::Round(round), budget, workers: Default::default() }
}

/// A key of the function `f`.
pub fn key(key: &str) -> LineId {
    LineId { function: "f".parse().unwrap(), key: key.into() }
}

/// Checks G2 in whole numbers for every span, given the time and the weight of each start.
pub fn assert_never_too_fast(
    rate: Rate,
    starts: impl IntoIterator<Item = (Time, u32)>,
    what: &str,
) {
    const PROMISED_SLACK_NANOS: i128 = 25_000_000;
    let (limit, period) = (i128::from(rate.limit), rate.period.as_nanos() as i128);
    let allowed = i128::from(rate.burst) * period + PROMISED_SLACK_NANOS * limit;
    // A span's excess is the lead over the rate at its end, less the lead at its beginning.
    let (mut spent, mut least_lead) = (0, i128::MAX);
    for (time, weight) in starts {
        let earned = i128::from(time.as_nanos()) * limit;
        least_lead = least_lead.min(spent - earned);
        spent += i128::from(weight) * period;
        assert!(spent - earned - least_lead <= allowed, "{what}: too fast at {time} for {rate:?}");
    }
}
