//! Limits that are decided together: their buckets, their leases and those who wait for them.
//!
//! Every operation takes place at the time of the last [`advance`](Pool::advance).

mod admit;
mod buckets;
mod control;
mod cooldowns;
mod journal;
mod lateness;
mod leases;
mod park;
mod queues;
mod serve;
mod sessions;
mod settle;
mod survey;
mod tiers;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use control::{LimitState, PartitionStatus};
pub use journal::PoolRecord;
#[cfg(test)]
pub use leases::MAX_LEASES;
pub use settle::{Settled, Settlement};
pub use survey::LimitSurvey;
pub use transfer::{Export, ExportFrom};

use self::buckets::Buckets;
use self::cooldowns::Streaks;
use self::journal::Written;
use self::leases::Leases;
use self::queues::{Queues, WaiterId};
use self::sessions::Session;
use super::{Decision, Limits, Refusal};
use crate::model::{LeaseId, LimitName, Time};
use crate::throttle::Holds;

/// While nobody waits, leases that time out are dropped together.
const TIDY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Pool {
    limits: Arc<Limits>,
    now: Time,
    /// The number of the latest charge, which is also its lease's.
    charges: u64,
    /// On whole limits.
    holds: BTreeMap<LimitName, Holds>,
    /// For each limit that has moved here, the revision of the configuration that moved it.
    arrivals: BTreeMap<LimitName, u64>,
    buckets: Buckets,
    streaks: Streaks,
    leases: Leases,
    /// No window lets go of a pass's charge before this.
    carry_at: Time,
    queues: Queues,
    answers: Vec<Answer>,
    sessions: BTreeMap<u16, Session>,
    written: Written,
}

/// What a caller who has waited is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub lease: LeaseId,
    pub outcome: Result<Decision, Refusal>,
}

impl Pool {
    /// Moves time on, never back, and does what has fallen due.
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.carry_passes();
        self.expire_sessions();
        self.expire_leases();
        self.queues.ring_timers(self.now);
        self.serve();
        self.expire_waiters();
    }

    /// When `advance` next has something to do.
    pub fn next_due(&self) -> Time {
        if self.queues.is_empty() {
            return self.leases.next_due().max(self.now + TIDY_INTERVAL);
        }
        self.queues.next_due().min(self.leases.next_due())
    }

    /// How many open leases it has forgotten for lack of room, since the last call.
    pub fn take_forgotten(&mut self) -> u64 {
        std::mem::take(&mut self.leases.forgotten)
    }

    /// The number and the id of each one's lease.
    #[cfg(test)]
    pub fn attempts_with_slots(&self) -> impl Iterator<Item = (u64, &LeaseId)> {
        self.leases.attempts().filter(|(_, it)| it.slots != 0).map(|(number, it)| (number, &it.id))
    }

    pub fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }
}
