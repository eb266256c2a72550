//! A shard's session with one pool.

use std::collections::VecDeque;
use std::time::Duration;

use crate::limits::exchange::{
    Exchange, HEARTBEAT, Holding, Note, SESSION_TIMEOUT, Stamp, take_bytes,
};
use crate::model::{LeaseId, Time};

/// A pool's role changes hands in about 200 ms, so a new holder is found within half of that.
const REOPEN_INTERVAL: Duration = Duration::from_millis(100);
/// The most notes that are kept while a pool is out of reach: 10 s of attempts at 10,000 a second. A
/// lease whose note is dropped stays charged, and the next session frees its slots.
const MAX_NOTES_KEPT: usize = 100_000;

/// What a shard holds of a pool when it opens a session. The pool ends whatever else it has given it.
pub struct Inventory {
    /// Grants that are neither used nor given back.
    pub grants: Vec<u64>,
    /// The leases of the attempts that are under way or granted.
    pub attempts: Vec<LeaseId>,
}

#[derive(Debug)]
pub struct Link {
    /// The stamp of the next exchange.
    stamp: Stamp,
    pub is_open: bool,
    /// How many lines wait for this pool.
    pub open_claims: usize,
    unsent: VecDeque<Note>,
    unanswered: VecDeque<Unanswered>,
    last_sent: Time,
    last_opened: Time,
}

/// An exchange whose reply has not come.
#[derive(Debug)]
struct Unanswered {
    sent: Time,
    /// Those of its notes that must be sent again if the session is lost.
    notes: Vec<Note>,
}

impl Link {
    pub fn new(shard: u16, epoch: u64) -> Self {
        let (unsent, unanswered, last_sent, last_opened) = Default::default();
        let stamp = Stamp { shard, epoch, session: 0, number: 0 };
        Self { stamp, is_open: false, open_claims: 0, unsent, unanswered, last_sent, last_opened }
    }

    pub fn send(&mut self, note: Note) {
        if self.is_open || (outlives_session(&note) && self.unsent.len() < MAX_NOTES_KEPT) {
            self.unsent.push_back(note);
        }
    }

    pub fn close(&mut self) {
        let unanswered = self.unanswered.drain(..).flat_map(|it| it.notes);
        self.unsent = unanswered.chain(self.unsent.drain(..).filter(outlives_session)).collect();
        (self.is_open, self.stamp.number) = (false, 0);
    }

    /// Takes from a closed link the notes that name a lease by its id, which any pool can understand.
    pub fn take_notes_on_attempts(&mut self) -> VecDeque<Note> {
        let is_on_attempt = |note: &Note| {
            matches!(note, Note::Settle { .. } | Note::Unanswered { .. } | Note::Cooldown(_))
        };
        let taken;
        (taken, self.unsent) = self.unsent.drain(..).partition(is_on_attempt);
        taken
    }

    pub fn is_in_session(&self, stamp: Stamp) -> bool {
        (stamp.epoch, stamp.session) == (self.stamp.epoch, self.stamp.session)
            && !self.unanswered.is_empty()
    }

    /// Returns false if a reply before this one was lost.
    pub fn handle_reply(&mut self, stamp: Stamp) -> bool {
        let is_next = stamp.number + self.unanswered.len() as u64 == self.stamp.number;
        self.unanswered.pop_front_if(|_| is_next).is_some()
    }

    pub fn next_due(&self) -> Time {
        let timeout = self.unanswered.front().map(|it| it.sent + SESSION_TIMEOUT);
        match timeout {
            None if !self.is_open => self.last_opened + REOPEN_INTERVAL,
            Some(timeout) if !self.is_open => timeout,
            _ if !self.unsent.is_empty() => Time::ZERO,
            None if self.open_claims > 0 => Time::ZERO,
            Some(timeout) => timeout.min(self.last_sent + HEARTBEAT),
            None => Time::NEVER,
        }
    }

    /// The next exchange, if one is due.
    pub fn poll(
        &mut self,
        now: Time,
        credit: u32,
        room_bytes: usize,
        inventory: impl FnOnce() -> Inventory,
    ) -> Option<Exchange> {
        if self.unanswered.front().is_some_and(|it| it.sent + SESSION_TIMEOUT <= now) {
            self.close();
        }
        if self.next_due() > now {
            return None;
        }
        let notes = if self.is_open {
            take_bytes(&mut self.unsent, room_bytes, Note::bytes)
        } else {
            // The time tells this session from those of an earlier actor in the same epoch.
            (self.stamp.session, self.last_opened) = (now.as_nanos(), now);
            let Inventory { mut grants, attempts } = inventory();
            grants.extend(self.unsent.iter().flat_map(reported_grants));
            // Grants that do not fit the message count as used, which is safe.
            grants.truncate(room_bytes / 32);
            // These notes come before anything that the lines claim in this session.
            self.unsent.extend(Holding::notes(attempts, room_bytes));
            vec![Note::Passes { leases: grants }]
        };
        let kept = notes.iter().filter(|it| outlives_session(it)).cloned().collect();
        self.unanswered.push_back(Unanswered { sent: now, notes: kept });
        let exchange = Exchange {
            stamp: self.stamp,
            credit,
            is_waiting: self.is_open && self.open_claims > 0,
            notes,
        };
        (self.stamp.number, self.last_sent) = (self.stamp.number + 1, now);
        Some(exchange)
    }
}

fn outlives_session(note: &Note) -> bool {
    !matches!(
        note,
        Note::Ask { .. } | Note::Withdraw { .. } | Note::Holding(_) | Note::Passes { .. }
    )
}

fn reported_grants(note: &Note) -> &[u64] {
    match note {
        Note::Started { leases, .. } => leases,
        Note::Unused { lease } => std::slice::from_ref(lease),
        _ => &[],
    }
}
