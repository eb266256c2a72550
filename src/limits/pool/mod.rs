//! Limits that are decided together: their buckets, their leases and those who wait for them.
//!
//! Every operation takes place at the time of the last [`advance`](Pool::advance).

mod admit;
mod buckets;
mod control;
mod leases;
mod queues;
mod serve;
mod settle;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use control::PartitionStatus;
pub use queues::WaiterId;
pub use settle::Settlement;
#[cfg(test)]
pub use {control::LimitState, settle::Settled};

use self::buckets::Buckets;
use self::leases::Leases;
use self::queues::Queues;
use super::bucket::Holds;
use super::{Decision, Limits, Refusal};
use crate::model::{LimitName, Time};

#[derive(Debug, Default)]
pub struct Pool {
    limits: Arc<Limits>,
    now: Time,
    /// The number of the latest charge, which is also its lease's.
    charges: u64,
    /// On whole limits.
    holds: BTreeMap<LimitName, Holds>,
    buckets: Buckets,
    leases: Leases,
    queues: Queues,
    answers: Vec<Answer>,
}

/// What a waiter is told about its first claim.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub waiter: WaiterId,
    pub outcome: Result<Decision, Refusal>,
}

impl Pool {
    /// Moves time on, never back, and does what has fallen due.
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.expire_leases();
        self.queues.ring_timers(self.now);
        self.serve();
        self.expire_waiters();
    }

    /// When `advance` may next have an answer for a waiter.
    pub fn next_due(&self) -> Time {
        if self.queues.is_empty() {
            return Time::NEVER;
        }
        self.queues.next_due().min(self.leases.next_due())
    }

    pub fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }
}
