//! The numbers that govern a function's lines.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use super::{DeadReason, Death, Share, spell_duration};

/// `limit` units in each `period`, from a bucket that holds `burst`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub limit: u32,
    pub period: Duration,
    pub burst: u32,
}

impl Rate {
    /// The largest `limit`, `burst` and weight. It keeps the throttle's arithmetic in 128 bits.
    pub const MAX_UNITS: u32 = 1_000_000_000;
    pub const PERIODS: RangeInclusive<Duration> =
        Duration::from_secs(1)..=Duration::from_hours(7 * 24);

    /// Why a run of that weight can never start, if it cannot.
    pub fn refuse_weight(&self, weight: u64) -> Option<Death> {
        let burst = self.burst;
        (weight > burst.into()).then(|| Death {
            reason: DeadReason::Overweight,
            error: format!("a weight of {weight} can never fit the throttle's burst of {burst}"),
        })
    }
}

/// A rate that 429s lower and successes raise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Adaptive {
    /// The fewest units in each period.
    pub min: Option<u64>,
}

/// What has set the rate of a key or a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RateSource {
    Config,
    Override,
    Learned,
}

/// The rate that governs a key or a partition now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct RateInForce {
    /// Units in each period, or slots. A learned one may be a fraction.
    #[serde(serialize_with = "plain_number")]
    pub limit: f64,
    /// Null for concurrency.
    pub period: Option<String>,
    /// The most that can be in use at once.
    pub burst: u64,
    pub source: RateSource,
}

/// The limit is never NaN.
impl Eq for RateInForce {}

impl RateInForce {
    pub fn new(limit: f64, period: Option<Duration>, burst: u64, source: RateSource) -> Self {
        let limit = if limit.fract() == 0.0 { limit } else { (limit * 1000.0).round() / 1000.0 };
        Self { limit, period: period.map(spell_duration), burst, source }
    }
}

/// Writes 20 for 20.0, so that clients with types can read a whole limit as an integer.
pub fn plain_number<S: Serializer>(number: &f64, to: S) -> Result<S::Ok, S::Error> {
    if number.fract() == 0.0 { to.serialize_u64(*number as u64) } else { to.serialize_f64(*number) }
}

/// An operator's numbers for one key. Those that it leaves out are the function's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyOverride {
    pub limit: Option<u32>,
    pub period_ms: Option<u32>,
    pub burst: Option<u32>,
    pub concurrency: Option<u32>,
    pub share: Option<Share>,
}

impl KeyOverride {
    pub fn period(&self) -> Option<Duration> {
        self.period_ms.map(|millis| Duration::from_millis(millis.into()))
    }

    pub fn sets_rate(&self) -> bool {
        self.limit.or(self.period_ms).or(self.burst).is_some()
    }

    pub fn applied_to(&self, policy: Policy) -> Policy {
        let own = policy.rate;
        let limit = self.limit.or(own.map(|it| it.limit));
        let period = self.period().or(own.map(|it| it.period));
        let burst = self.burst.or(own.map(|it| it.burst)).unwrap_or(1);
        let rate = limit.zip(period).map(|(limit, period)| Rate { limit, period, burst });
        let worker = (policy.worker)
            .map(|it| WorkerPolicy { concurrency: self.concurrency.or(it.concurrency), ..it });
        Policy { rate, worker, ..policy }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OverLimit {
    #[default]
    Delay,
    Reject,
}

/// What becomes of a run that a worker has refused, or whose attempts have run out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnFailure {
    #[default]
    Dead,
    /// It stays in its line, and pauses its key.
    Pause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkerPolicy {
    /// Unfinished runs of one key.
    pub concurrency: Option<u32>,
    pub timeout: Duration,
    /// Progress extends no attempt past this.
    pub max_duration: Option<Duration>,
    pub attempts: u32,
    pub backoff: Duration,
    /// Unfinished runs of the function on one node.
    pub max_in_flight: u32,
    /// A key's next run waits until the one before is done or dead.
    pub ordered: bool,
    pub on_failure: OnFailure,
    pub max_backoff: Duration,
    /// Counted from the run's event.
    pub give_up_after: Option<Duration>,
    /// A request without any sign of life for this long is sent again, and uses no attempt.
    pub accept_within: Option<Duration>,
    /// The attempts are HTTP requests, which the node itself ends when their time is up.
    pub is_http: bool,
}

impl WorkerPolicy {
    /// Beyond any real use, and small enough that the sum of two such counts fits 32 bits.
    pub const MAX_COUNT: u32 = 1_000_000_000;
}

impl Default for WorkerPolicy {
    fn default() -> Self {
        Self {
            concurrency: None,
            timeout: Duration::from_secs(30),
            max_duration: None,
            attempts: 4,
            backoff: Duration::from_secs(1),
            max_in_flight: 1000,
            ordered: false,
            on_failure: OnFailure::Dead,
            max_backoff: Duration::from_hours(1),
            give_up_after: None,
            accept_within: None,
            is_http: false,
        }
    }
}

/// Everything about a function that is not an expression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub rate: Option<Rate>,
    pub adaptive: Option<Adaptive>,
    pub over_limit: OverLimit,
    pub max_wait: Option<Duration>,
    pub max_waiting: Option<u64>,
    pub worker: Option<WorkerPolicy>,
    /// Its runs take named limits.
    pub limited: bool,
    /// How long each run's outcome is kept.
    pub history: Option<Duration>,
}

impl Policy {
    pub fn is_ordered(&self) -> bool {
        self.worker.as_ref().is_some_and(|worker| worker.ordered)
    }

    pub fn give_up_after(&self) -> Option<Duration> {
        self.worker.as_ref()?.give_up_after
    }

    /// How long after its event a run expires if it has not started: by `max_wait` or by
    /// `give_up_after`, whichever is sooner.
    pub fn longest_wait(&self) -> Option<Duration> {
        self.max_wait.into_iter().chain(self.give_up_after()).min()
    }

    /// How many attempts one key may have under way.
    pub fn most_running(&self) -> Option<u32> {
        let worker = self.worker.as_ref()?;
        if worker.ordered { Some(1) } else { worker.concurrency }
    }

    /// Whether fewer runs may fit or wait than under `old`.
    pub fn is_tighter_than(&self, old: &Self) -> bool {
        let burst = |policy: &Self| policy.rate.map_or(u32::MAX, |rate| rate.burst);
        let bounds_waiting = self.longest_wait().is_some()
            || self.max_waiting.is_some()
            || self.over_limit == OverLimit::Reject;
        burst(self) < burst(old) || (bounds_waiting && self != old)
    }
}
