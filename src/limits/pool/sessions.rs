//! A pool's side of its sessions with the shards.

use std::collections::VecDeque;

use super::admit::Obstacle;
use super::leases::select;
use super::queues::WaiterId;
use super::{Grantee, Lease, Pool, Settlement};
use crate::limits::exchange::{
    Exchange, Holding, News, Note, Notice, SESSION_TIMEOUT, Stamp, encoded_len, take_bytes,
};
use crate::limits::{Claim, Holder, Refusal};
use crate::model::Time;
use crate::throttle::Order;

#[derive(Debug)]
pub(super) struct Session {
    /// What the next exchange must carry.
    stamp: Stamp,
    /// The session ends unless the shard is heard from by then.
    deadline: Time,
    credit: u32,
    /// How many of this session's grants the shard has not reported on.
    unreported: u32,
    notices: VecDeque<Notice>,
}

impl Session {
    pub fn has_credit(&self) -> bool {
        self.unreported < self.credit
    }

    pub fn grantee(&self) -> Grantee {
        Grantee { shard: self.stamp.shard, epoch: self.stamp.epoch }
    }
}

impl Pool {
    /// Returns whether the exchange is the next of a session. Waiters are served by `advance`.
    pub fn exchange(&mut self, Exchange { stamp, credit, is_waiting, notes }: Exchange) -> bool {
        let known = self.sessions.get(&stamp.shard).map(|session| session.stamp);
        if stamp.number == 0 && known.is_none_or(|known| known.epoch <= stamp.epoch) {
            self.end_session(stamp.shard);
            let (deadline, unreported, notices) = Default::default();
            let session = Session { stamp, deadline, credit, unreported, notices };
            self.sessions.insert(stamp.shard, session);
        }
        let Some(session) = self.sessions.get_mut(&stamp.shard).filter(|it| it.stamp == stamp)
        else {
            return false;
        };
        (session.stamp.number, session.credit) = (stamp.number + 1, credit);
        session.deadline = if is_waiting { self.now + SESSION_TIMEOUT } else { Time::NEVER };
        let owner = session.grantee();
        notes.into_iter().for_each(|message| self.handle_message(owner, message));
        if self.sessions.get(&stamp.shard).is_some_and(Session::has_credit) {
            self.queues.wake_for_credit(stamp.shard, self.now);
        }
        true
    }

    /// What to send in reply to that exchange, or `None` if its session has ended.
    pub fn take_notices(&mut self, to: Stamp, room_bytes: usize) -> Option<Vec<Notice>> {
        let session =
            self.sessions.get_mut(&to.shard).filter(|it| it.stamp.session == to.session)?;
        Some(take_bytes(&mut session.notices, room_bytes, encoded_len))
    }

    pub(super) fn notify(&mut self, shard: u16, ask: u64, news: News) {
        if let Some(session) = self.sessions.get_mut(&shard) {
            session.unreported += u32::from(matches!(news, News::Granted { .. }));
            session.notices.push_back(Notice { ask, news });
        }
    }

    pub(super) fn expire_sessions(&mut self) {
        while let Some((&shard, _)) = self.sessions.iter().find(|(_, it)| it.deadline <= self.now) {
            self.end_session(shard);
        }
    }

    fn end_session(&mut self, shard: u16) {
        let Some(session) = self.sessions.remove(&shard) else { return };
        self.queues.remove_lines_of(shard, self.now);
        // Grants that were never sent to the shard cannot have been used.
        for notice in session.notices.iter().rev() {
            if let News::Granted { lease, .. } = notice.news {
                self.end(lease, &Settlement::Release);
            }
        }
    }

    fn handle_message(&mut self, owner: Grantee, message: Note) {
        let shard = owner.shard;
        match message {
            Note::Ask { ask, since, may_wait: true, claims } => {
                self.free_missed_slots(&claims);
                let id = WaiterId::Line { shard, ask };
                self.queues.add(id, claims.into(), since, Time::NEVER, since);
            }
            Note::Ask { ask, claims, .. } => {
                self.free_missed_slots(&claims);
                self.serve();
                for claim in &claims {
                    match self.decide_now(claim, owner) {
                        Ok(news) => self.notify(shard, ask, news),
                        Err(_) => return self.notify(shard, ask, News::Refused),
                    }
                }
            }
            Note::Withdraw { ask } => _ = self.withdraw(&WaiterId::Line { shard, ask }),
            Note::Started { leases, at } => {
                self.confirm(shard, leases.len());
                self.move_charges(&leases, at, Lease::is_needed);
            }
            Note::Unused { lease } => {
                self.confirm(shard, 1);
                self.end(lease, &Settlement::Release);
            }
            Note::Settle { lease, settlement } => _ = self.settle(&lease, &settlement),
            Note::Unanswered { lease, renamed } => {
                let attempt = self.leases.find(&lease).filter(|(_, it)| !it.holder.is_caller());
                if let Some((number, _)) = attempt {
                    self.end_unanswered(number, Some(renamed));
                }
            }
            Note::Cooldown(cooldown) => self.cool_down(cooldown),
            Note::Holding(attempts) => self.end_lost_attempts(owner, &attempts),
            Note::Passes { leases } => self.end_lost_grants(owner, leases),
        }
    }

    fn decide_now(&mut self, claim: &Claim, owner: Grantee) -> Result<News, Refusal> {
        if let Some(news) = self.unfit(claim)? {
            return Ok(news);
        }
        let at = self.now;
        Ok(match self.obstacles(&claim.demands, Order::last_of(claim.priority)).as_slice() {
            [] => News::Granted { lease: self.grant(claim, at, Some(owner))?, at },
            obstacles => News::Denied(Obstacle::blockers(obstacles)),
        })
    }

    /// A run that requests its limits has not started. If it has a lease already, that grant was
    /// lost on its way, and the run must not wait for its own slots.
    fn free_missed_slots(&mut self, claims: &[Claim]) {
        for claim in claims {
            match self.leases.find(&claim.lease).map(|(number, it)| (number, it.holder)) {
                Some((number, Holder::Attempt { .. })) => self.end_unanswered(number, None),
                Some((number, Holder::Run)) => self.free_all_slots(number),
                _ => {}
            }
        }
    }

    fn confirm(&mut self, shard: u16, grants: usize) {
        if let Some(session) = self.sessions.get_mut(&shard) {
            session.unreported = session.unreported.saturating_sub(grants as u32);
        }
    }

    fn end_lost_attempts(&mut self, owner: Grantee, attempts: &Holding) {
        let is_lost = |lease: &Lease| {
            matches!(lease.holder, Holder::Attempt { shard, epoch } if owner.answers_for(shard, epoch))
                && attempts.rules_out(&lease.id)
        };
        for number in select(self.leases.attempts(), is_lost) {
            self.end_unanswered(number, None);
        }
    }
}
