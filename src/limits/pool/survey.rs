//! What operators see of a whole limit.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{LimitState, PartitionStatus, Pool};
use crate::limits::Refusal;
use crate::model::{LimitName, Time};

/// A survey must not hold up the pool's decisions.
const MAX_SURVEYED: usize = 50_000;
const BUSIEST: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct LimitSurvey {
    /// Of the limit as a whole: a partition may be paused or decreasing by itself.
    pub state: LimitState,
    pub cooldown_until: Option<Time>,
    /// Lines and callers that wait with it among their limits.
    pub waiting: u64,
    /// Those with something in use, a debt or a hold.
    pub partitions: u64,
    pub debt: u64,
    /// False if there are more than 50,000 partitions or waiters, and the figures cover only those.
    pub complete: bool,
    /// The 20 partitions with most in use.
    pub busiest: Vec<PartitionStatus>,
}

impl Pool {
    pub fn survey(&self, name: &LimitName) -> Result<LimitSurvey, Refusal> {
        let (limit, holds) =
            (self.limits.get(name)?, self.holds.get(name).copied().unwrap_or_default());
        let (mut buckets, mut waiters) = (self.buckets.of(name), self.queues.iter());
        let surveyed = buckets.by_ref().take(MAX_SURVEYED);
        let mut in_use = Vec::from_iter(surveyed.filter(|(_, bucket)| !bucket.is_blank(self.now)));
        in_use.sort_by_cached_key(|(_, bucket)| Reverse(bucket.used(self.now)));
        let demands = waiters.by_ref().take(MAX_SURVEYED).map(|waiter| &waiter.claims[0].demands);
        let waiting = demands.filter(|all| all.iter().any(|it| it.bucket.limit == *name)).count();
        let cooldown_until = Some(holds.cooldown_until).filter(|&until| until > self.now);
        let is_decreasing =
            in_use.iter().any(|(id, it)| id.partition.is_empty() && it.is_decreasing(self.now));
        Ok(LimitSurvey {
            state: match () {
                () if !limit.enabled => LimitState::Unlimited,
                () if holds.paused => LimitState::Paused,
                () if cooldown_until.is_some() => LimitState::Cooldown,
                () if is_decreasing => LimitState::Decreasing,
                () => LimitState::Active,
            },
            cooldown_until,
            waiting: waiting as u64,
            partitions: in_use.len() as u64,
            debt: in_use.iter().fold(0, |sum: u64, (_, bucket)| sum.saturating_add(bucket.debt)),
            complete: buckets.next().is_none() && waiters.next().is_none(),
            busiest: in_use
                .iter()
                .take(BUSIEST)
                .flat_map(|(id, _)| self.status(id, None))
                .collect(),
        })
    }
}
