//! What a shard and a pool say to each other. None of it is stored.
//!
//! A shard opens a session and numbers its exchanges. Each exchange has one reply, which the pool
//! holds back until it has something to say or the next exchange comes. If anything is lost, the
//! shard opens another session and its lines repeat their requests.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Claim, Lessons, Settlement};
use crate::model::{Blocker, LeaseId, LimitName, Time};
use crate::throttle::Backoff;
use crate::throttle::{Lookahead, Timing};

/// A shard that waits sends an exchange at least this often.
pub const HEARTBEAT: Duration = Duration::from_millis(400);
/// Either side gives up a session after so long a silence, which takes 7 missed heartbeats.
pub const SESSION_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExchangeId {
    pub shard: u16,
    pub epoch: u64,
    pub session: u64,
    /// 0 opens the session.
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub exchange_id: ExchangeId,
    pub offer: Offer,
    /// Some of the shard's lines wait for this pool.
    pub is_waiting: bool,
    pub messages: Vec<ToPool>,
}

/// What a shard can do with grants.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Offer {
    /// How many it can use before they expire, besides those that are booked for a time.
    pub credit: u32,
    pub lookahead: Lookahead,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub exchange_id: ExchangeId,
    /// Absent if the pool has no such session.
    pub updates: Option<Vec<ToShard>>,
}

/// A message from a shard to a pool. Except for `Claims`, each can safely be sent twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToPool {
    /// A line requests grants for its next runs, which have been ready since `since`. They follow
    /// any that are undecided under the same number. An eager line has more runs ready.
    Claims {
        request: u64,
        since: Time,
        may_wait: bool,
        is_eager: bool,
        claims: Vec<(Claim, Timing)>,
    },
    /// The line no longer needs the rest of that request.
    Withdraw { request: u64 },
    /// The runs of these grants were sent at `at`, if they then took the usual time to arrive. They
    /// had certainly arrived when they were `acknowledged`.
    Started { leases: Vec<u64>, at: Time, acknowledged: Time },
    /// The run of this grant will not be sent.
    Unused { lease: u64 },
    /// Comes before the attempt is settled.
    Learn { lease: LeaseId, lessons: Lessons },
    /// An attempt has ended with a reply, or was never sent.
    Settle { lease: LeaseId, settlement: Settlement },
    /// The attempt has ended without a reply. Should one still come, it settles `renamed`.
    Unanswered { lease: LeaseId, renamed: LeaseId },
    /// A worker's 429 has named a limit.
    Cooldown(Cooldown),
    /// Sent at the start of each session.
    OpenAttempts(OpenAttempts),
    /// The grants that the shard has yet to report on. The report on any other grant was lost.
    OpenGrants { leases: Vec<u64> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cooldown {
    /// With a lease, only that lease's partition cools down. Without one, the whole limit does.
    pub lease: Option<LeaseId>,
    pub limit: LimitName,
    /// When the refused attempt began.
    pub since: Time,
    pub until: Time,
    /// The function's `backoff`, if the 429 named no time. The pool doubles it with each 429 in a
    /// row.
    pub backoff: Option<Backoff>,
}

/// The shard's attempts that are under way or granted. The pool ends every attempt that is not
/// listed, since the report of its end was lost.
///
/// The list may not fit one message, so each part of it covers only a range of ids.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenAttempts {
    /// The last id of the part before.
    after: Option<LeaseId>,
    /// Sorted.
    leases: Vec<LeaseId>,
    is_last: bool,
}

impl OpenAttempts {
    pub fn messages(mut leases: Vec<LeaseId>, room_bytes: usize) -> Vec<ToPool> {
        leases.sort_unstable();
        let (mut rest, mut after, mut messages) = (VecDeque::from(leases), None, Vec::new());
        while messages.is_empty() || !rest.is_empty() {
            let leases = take_bytes(&mut rest, room_bytes / 2, |id| id.as_str().len() + 2);
            let after = std::mem::replace(&mut after, leases.last().cloned());
            messages.push(ToPool::OpenAttempts(Self { after, leases, is_last: rest.is_empty() }));
        }
        messages
    }

    pub fn rules_out(&self, lease: &LeaseId) -> bool {
        let is_in_range =
            self.after.as_ref() < Some(lease) && (self.is_last || Some(lease) < self.leases.last());
        is_in_range && self.leases.binary_search(lease).is_err()
    }
}

/// A message from a pool to a shard, about the first run of a request that is still undecided.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ToShard {
    pub request: u64,
    pub status: ClaimStatus,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ClaimStatus {
    /// The lease of that number was granted at `at`.
    Granted { lease: u64, at: Time, booked: Option<Booking> },
    /// The run goes on waiting, for these reasons.
    Blocked(Vec<Blocker>),
    /// The run is blocked, and may not wait.
    Denied(Vec<Blocker>),
    /// The run can never fit its partition's tier.
    Unfit(String),
    /// A pause or a cooldown covers these grants, of any request. The shard gives back those that
    /// it has not used.
    Recalled(Vec<u64>),
    /// The pool is full, or has another configuration than the shard.
    Refused,
}

/// When the run of a grant that was made ahead must be sent.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Booking {
    pub from: Time,
    /// Without it, the grant lasts as long as an ordinary one.
    pub until: Option<Time>,
}

impl ToPool {
    /// `None` if there is nothing to learn.
    pub fn learn(lease: &LeaseId, lessons: Lessons) -> Option<Self> {
        (lessons != Lessons::default()).then(|| Self::Learn { lease: lease.clone(), lessons })
    }

    pub fn bytes(&self) -> usize {
        encoded_len(self)
    }
}

pub(super) fn encoded_len(value: &impl Serialize) -> usize {
    rmp_serde::to_vec(value).expect("our own types encode").len()
}

/// Takes as many items from the front as fit in `room`, and at least one if there is one.
pub fn take_bytes<T>(queue: &mut VecDeque<T>, room: usize, bytes: impl Fn(&T) -> usize) -> Vec<T> {
    let mut total = 0;
    let fits = |(index, item): &(usize, &T)| {
        total += bytes(item);
        total <= room || *index == 0
    };
    let count = queue.iter().enumerate().take_while(fits).count();
    queue.drain(..count).collect()
}
