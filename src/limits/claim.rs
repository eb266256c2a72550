//! A claim on a pool's limits, and the pool's decision.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::BucketSpec;
use crate::model::{Blocker, Key, LeaseId, LimitName, PoolName, Time};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BucketId {
    pub limit: LimitName,
    /// Empty for the bucket that everybody shares.
    pub partition: Key,
}

/// So many units of one bucket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Demand {
    pub bucket: BucketId,
    /// Empty for the partition's present tier.
    pub tier: Key,
    pub weight: u64,
}

impl Demand {
    pub const MAX_PER_CLAIM: usize = 16;

    pub fn is_shared(&self) -> bool {
        self.bucket.partition.is_empty()
    }

    pub fn bytes(&self) -> usize {
        let texts =
            [self.bucket.limit.as_str(), self.bucket.partition.as_str(), self.tier.as_str()];
        24 + texts.map(str::len).iter().sum::<usize>()
    }

    /// Refuses a weight above `capacity`, which can never fit.
    pub(super) fn check_weight(&self, capacity: Option<u64>) -> Result<(), Refusal> {
        let Some(capacity) = capacity.filter(|&it| self.weight > it) else { return Ok(()) };
        Err(Refusal::Overweight { name: self.bucket.limit.clone(), weight: self.weight, capacity })
    }

    /// Adds up demands on the same bucket, which could each fit and still not fit together.
    pub fn merge(demands: impl IntoIterator<Item = Self>) -> Arc<[Self]> {
        let mut merged = Vec::<Self>::new();
        for demand in demands {
            match merged.iter_mut().find(|earlier| earlier.bucket == demand.bucket) {
                Some(earlier) => earlier.weight = earlier.weight.saturating_add(demand.weight),
                None => merged.push(demand),
            }
        }
        merged.into()
    }
}

/// Demands that are met all together or not at all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub lease: LeaseId,
    pub holder: Holder,
    /// Higher goes first.
    pub priority: i64,
    pub demands: Arc<[Demand]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holder {
    /// A caller of `reserve`. While its lease is open, it may repeat the claim and gets the same
    /// grant.
    Caller,
    /// A caller that lets Weir choose the lease's id.
    UnnamedCaller,
    /// A caller that does not mean to settle, such as a proxy.
    Check,
    /// A run without a worker. Nobody reports its end, unless a subscriber completes its run id.
    Run,
    /// One attempt of a worker. It has no timeout, because its shard reports its end.
    Attempt { shard: u16, epoch: u64 },
    /// An attempt that ended without a reply. Its worker may still report what it used.
    UnansweredAttempt,
}

impl Holder {
    pub fn is_caller(self) -> bool {
        matches!(self, Self::Caller | Self::UnnamedCaller | Self::Check)
    }

    pub fn is_attempt(self) -> bool {
        matches!(self, Self::Attempt { .. })
    }
}

impl Claim {
    /// An upper bound on its size in a message.
    pub fn bytes(&self) -> usize {
        48 + self.lease.as_str().len() + self.demands.iter().map(Demand::bytes).sum::<usize>()
    }
}

/// The lease of a run's latest attempt. Any owner of the shard can derive it from a worker's reply.
pub fn attempt_lease(seq: u64, function_tag: u32) -> LeaseId {
    format!("attempt:{function_tag:x}.{seq:x}").parse().expect("it is short and printable")
}

/// What that lease is called once the attempt that began at `since` has ended without a reply.
pub fn unanswered_lease(lease: &LeaseId, since: Time) -> LeaseId {
    format!("{lease}.{:x}", since.as_nanos()).parse().expect("it is short and printable")
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    /// Empty for a grant.
    pub blockers: Vec<Blocker>,
    /// Zero for a grant.
    pub retry_after: Duration,
    /// The grant takes concurrency slots, which its holder should give back.
    pub holds_slots: bool,
    /// The limit that blocks for longest, or else the one with least remaining.
    pub strictest: Option<Gauge>,
}

impl Decision {
    pub fn is_allowed(&self) -> bool {
        self.blockers.is_empty()
    }
}

/// How one bucket stands, in the terms of the `X-RateLimit-*` headers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Gauge {
    pub name: LimitName,
    pub limit: u64,
    pub remaining: u64,
    /// Absent for concurrency.
    pub period_ms: Option<u64>,
    /// Until nothing is in use any more; 0 for concurrency.
    pub reset_after_ms: u64,
}

impl Gauge {
    pub fn of(name: &LimitName, spec: &BucketSpec, remaining: u64, reset_after_ms: u64) -> Self {
        let period_ms = (!spec.is_concurrency()).then_some(spec.period.as_millis() as u64);
        Self { name: name.clone(), limit: spec.limit, remaining, period_ms, reset_after_ms }
    }

    /// `Reset` is in seconds from now, and `Policy` reads like `100;w=60`.
    pub fn headers(&self) -> [(&'static str, String); 4] {
        let window = self.period_ms.map(|period| format!(";w={}", period.div_ceil(1000)));
        [
            ("x-ratelimit-limit", self.limit.to_string()),
            ("x-ratelimit-remaining", self.remaining.to_string()),
            ("x-ratelimit-reset", self.reset_after_ms.div_ceil(1000).to_string()),
            ("x-ratelimit-policy", format!("{}{}", self.limit, window.unwrap_or_default())),
        ]
    }

    /// Rounds up, so that whoever comes back then is not early.
    pub fn millis(from: Time, to: Time) -> u64 {
        to.since(from).as_nanos().div_ceil(1_000_000) as u64
    }
}

/// Why a claim is neither granted nor denied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("there is no limit {:?}", .0.as_str())]
    UnknownLimit(LimitName),
    #[error("a weight of {weight} can never fit the limit `{name}`, which holds {capacity}")]
    Overweight { name: LimitName, weight: u64, capacity: u64 },
    #[error("one reservation uses one pool, but these limits are in `{0}` and `{1}`")]
    SeveralPools(PoolName, PoolName),
    #[error("a reservation has 1 to {} requirements", Demand::MAX_PER_CLAIM)]
    Count,
    #[error("the lease id {:?} is in use for other requirements", .0.as_str())]
    LeaseInUse(LeaseId),
    #[error("the lease was released while it waited")]
    Released,
    #[error("the pool has no room for more {0}")]
    Full(String),
}
