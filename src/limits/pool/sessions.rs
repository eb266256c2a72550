//! A pool's side of its sessions with the shards.

use std::collections::VecDeque;

use super::leases::{Lease, PassHolder};
use super::queues::Waiter;
use super::{Pool, Settlement, WaiterId};
use crate::limits::exchange::{
    Exchange, Holding, News, Note, Notice, SESSION_TIMEOUT, Stamp, take_bytes,
};
use crate::limits::{Claim, Holder};
use crate::model::Time;
use crate::throttle::Order;

#[derive(Debug)]
pub(super) struct Session {
    /// Of the next exchange.
    stamp: Stamp,
    /// Its shard is taken for dead unless it is heard from by then.
    deadline: Time,
    credit: u32,
    /// Grants that are not yet known to be used or unused.
    unconfirmed: u32,
    notices: VecDeque<Notice>,
}

impl Session {
    pub fn has_credit(&self) -> bool {
        self.unconfirmed < self.credit
    }

    pub fn owner(&self) -> PassHolder {
        PassHolder { shard: self.stamp.shard, epoch: self.stamp.epoch }
    }
}

impl Pool {
    /// Returns whether the exchange is the next of a session. Waiters are served by `advance`.
    pub fn exchange(&mut self, Exchange { stamp, credit, is_waiting, notes }: Exchange) -> bool {
        let known = self.sessions.get(&stamp.shard).map(|session| session.stamp);
        if stamp.number == 0 && known.is_none_or(|known| known.epoch <= stamp.epoch) {
            self.end_session(stamp.shard);
            let (deadline, notices) = Default::default();
            self.sessions
                .insert(stamp.shard, Session { stamp, deadline, credit, unconfirmed: 0, notices });
        }
        let Some(session) = self.sessions.get_mut(&stamp.shard).filter(|it| it.stamp == stamp)
        else {
            return false;
        };
        (session.stamp.number, session.credit) = (stamp.number + 1, credit);
        session.deadline = if is_waiting { self.now + SESSION_TIMEOUT } else { Time::NEVER };
        notes.into_iter().for_each(|note| self.take_note(stamp, note));
        if self.sessions.get(&stamp.shard).is_some_and(Session::has_credit) {
            self.queues.stir_busy(stamp.shard, self.now);
        }
        true
    }

    /// What there is to say in reply to that exchange, unless its session has ended.
    pub fn take_notices(&mut self, to: Stamp, room_bytes: usize) -> Option<Vec<Notice>> {
        let session =
            self.sessions.get_mut(&to.shard).filter(|it| it.stamp.session == to.session)?;
        Some(take_bytes(&mut session.notices, room_bytes, Notice::bytes))
    }

    pub(super) fn notify(&mut self, shard: u16, ask: u64, news: News) {
        if let Some(session) = self.sessions.get_mut(&shard) {
            session.unconfirmed += u32::from(matches!(news, News::Granted { .. }));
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
        for notice in session.notices.iter().rev() {
            if let News::Granted { lease, .. } = notice.news {
                self.end(lease, &Settlement::Release);
            }
        }
    }

    fn take_note(&mut self, Stamp { shard, epoch, .. }: Stamp, note: Note) {
        match note {
            Note::Ask { ask, since, may_wait: true, claims } if !claims.is_empty() => {
                self.vacate_earlier(&claims);
                let waiter =
                    Waiter::new(WaiterId::Line { shard, ask }, claims.into(), since, Time::NEVER);
                self.queues.add(waiter, since);
            }
            Note::Ask { ask, claims, .. } => {
                self.vacate_earlier(&claims);
                self.serve();
                for claim in &claims {
                    let Some(news) = self.decide_now(claim, PassHolder { shard, epoch }) else {
                        return self.notify(shard, ask, News::Refused);
                    };
                    self.notify(shard, ask, news);
                }
            }
            Note::Withdraw { ask } => _ = self.withdraw(&WaiterId::Line { shard, ask }),
            Note::Started { leases, at } => {
                self.confirm(shard, leases.len());
                self.used_at(&leases, at);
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
            Note::Cooldown(cooldown) => self.cool(cooldown),
            Note::Holding(holding) => self.end_lost_attempts(shard, epoch, &holding),
            Note::Passes { leases } => self.end_lost_passes(PassHolder { shard, epoch }, leases),
        }
    }

    fn decide_now(&mut self, claim: &Claim, owner: PassHolder) -> Option<News> {
        if let Some(news) = self.unfit(claim).ok()? {
            return Some(news);
        }
        Some(match self.obstacles(&claim.demands, Order::last_of(claim.priority)).as_slice() {
            [] => News::Granted {
                lease: self.grant(claim, self.now, Some(owner)).ok()?,
                at: self.now,
            },
            obstacles => News::Denied(obstacles.iter().map(|it| it.blocker()).collect()),
        })
    }

    /// A run that asks has not started, so it does not wait for the slots of a grant that it missed.
    fn vacate_earlier(&mut self, claims: &[Claim]) {
        for claim in claims {
            match self.leases.find(&claim.lease).map(|(number, it)| (number, it.holder)) {
                Some((number, Holder::Attempt { .. })) => self.end_unanswered(number, None),
                Some((number, Holder::Run)) => self.vacate(number),
                _ => {}
            }
        }
    }

    fn confirm(&mut self, shard: u16, grants: usize) {
        if let Some(session) = self.sessions.get_mut(&shard) {
            session.unconfirmed = session.unconfirmed.saturating_sub(grants as u32);
        }
    }

    fn end_lost_attempts(&mut self, shard: u16, epoch: u64, holding: &Holding) {
        // An owner that has been replaced knows nothing of its successor's attempts.
        let is_lost = |lease: &Lease| {
            matches!(lease.holder, Holder::Attempt { shard: s, epoch: e } if s == shard && e <= epoch)
                && holding.rules_out(&lease.id)
        };
        let lost = self.leases.attempts().filter(|(_, lease)| is_lost(lease));
        for number in Vec::from_iter(lost.map(|(number, _)| number)) {
            self.end_unanswered(number, None);
        }
    }
}
