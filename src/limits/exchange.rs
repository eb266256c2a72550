//! What a shard and a pool say to each other. None of it is stored.
//!
//! A shard opens a session and numbers its exchanges. Each has one reply, which the pool keeps back
//! until it has something to say or the next exchange comes. If anything is lost, the shard opens
//! another session and its lines ask again.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Claim, Settlement};
use crate::model::{Blocker, LeaseId, LimitName, Time};

/// A shard that waits sends an exchange at least this often.
pub const HEARTBEAT: Duration = Duration::from_millis(400);
/// Either side gives up a session after so long a silence.
pub const SESSION_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub shard: u16,
    pub epoch: u64,
    pub session: u64,
    /// 0 opens the session.
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub stamp: Stamp,
    /// How many grants the shard can use before they lapse.
    pub credit: u32,
    /// Some of its lines wait for this pool.
    pub is_waiting: bool,
    pub notes: Vec<Note>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub stamp: Stamp,
    /// Absent if the pool has no such session.
    pub notices: Option<Vec<Notice>>,
}

/// Hearing one twice does no harm, but for `Ask`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Note {
    /// A line's next runs, each of which gets a notice. They have been ready since `since`.
    Ask {
        ask: u64,
        since: Time,
        may_wait: bool,
        claims: Vec<Claim>,
    },
    Withdraw {
        ask: u64,
    },
    Started {
        leases: Vec<u64>,
        at: Time,
    },
    Unused {
        lease: u64,
    },
    Settle {
        lease: LeaseId,
        settlement: Settlement,
    },
    /// The attempt has ended without a reply. Should one still come, it settles `renamed`.
    Unanswered {
        lease: LeaseId,
        renamed: LeaseId,
    },
    Cooldown(Cooldown),
    Holding(Holding),
    /// The grants that the shard is yet to report on. Any other's report has been lost.
    Passes {
        leases: Vec<u64>,
    },
}

/// A worker's 429 that names a limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cooldown {
    /// With it, the lease's partition of the limit cools down. Without it, all of the limit does.
    pub lease: Option<LeaseId>,
    pub limit: LimitName,
    pub until: Time,
    /// The function's `backoff`, if the 429 named no time. The pool doubles it with each 429 in a row.
    pub backoff: Option<Duration>,
}

/// The shard's attempts that are under way or granted. The pool ends every attempt that is not
/// listed, since word of its end was lost.
///
/// They may not fit one message, so each note speaks only for a range of ids.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holding {
    /// The last id of the note before.
    after: Option<LeaseId>,
    /// In order.
    leases: Vec<LeaseId>,
    is_last: bool,
}

impl Holding {
    pub fn notes(mut leases: Vec<LeaseId>, room_bytes: usize) -> Vec<Note> {
        leases.sort_unstable();
        let (mut rest, mut after, mut notes) = (VecDeque::from(leases), None, Vec::new());
        while notes.is_empty() || !rest.is_empty() {
            let leases = take_bytes(&mut rest, room_bytes / 2, |id| id.as_str().len() + 2);
            let after = std::mem::replace(&mut after, leases.last().cloned());
            notes.push(Note::Holding(Self { after, leases, is_last: rest.is_empty() }));
        }
        notes
    }

    pub fn rules_out(&self, lease: &LeaseId) -> bool {
        let is_in_range =
            self.after.as_ref() < Some(lease) && (self.is_last || Some(lease) < self.leases.last());
        is_in_range && self.leases.binary_search(lease).is_err()
    }
}

/// About the first run of an ask that has had neither a grant nor a denial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Notice {
    pub ask: u64,
    pub news: News,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum News {
    Granted {
        lease: u64,
        at: Time,
    },
    Blocked(Vec<Blocker>),
    Denied(Vec<Blocker>),
    /// The run can never fit its partition's tier.
    Unfit(String),
    /// The pool is full, or has another configuration than the shard.
    Refused,
}

const SMALL_BYTES: usize = 200;

impl Note {
    /// About what it takes up in a message, and no less.
    pub fn bytes(&self) -> usize {
        SMALL_BYTES
            + match self {
                Self::Ask { claims, .. } => claims.iter().map(Claim::bytes).sum(),
                Self::Started { leases, .. } | Self::Passes { leases } => 9 * leases.len(),
                Self::Holding(it) => it.leases.iter().map(|id| id.as_str().len() + 2).sum(),
                Self::Settle { settlement, .. } => settlement.bytes(),
                _ => 0,
            }
    }
}

impl Notice {
    pub fn bytes(&self) -> usize {
        match &self.news {
            News::Blocked(blockers) | News::Denied(blockers) => {
                let partitions = blockers.iter().flat_map(|blocker| &blocker.partition);
                SMALL_BYTES * blockers.len() + partitions.map(|it| it.as_str().len()).sum::<usize>()
            }
            News::Unfit(cause) => 48 + cause.len(),
            News::Granted { .. } | News::Refused => 48,
        }
    }
}

/// As many from the front as fit in `room`, and at least one if there is one.
pub fn take_bytes<T>(queue: &mut VecDeque<T>, room: usize, bytes: impl Fn(&T) -> usize) -> Vec<T> {
    let mut total = 0;
    let fits = |(index, item): &(usize, &T)| {
        total += bytes(item);
        total <= room || *index == 0
    };
    let count = queue.iter().enumerate().take_while(fits).count();
    queue.drain(..count).collect()
}
