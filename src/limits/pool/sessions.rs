//! A pool's side of its sessions with the shards.

use std::collections::VecDeque;

use super::leases::{Lease, PassHolder};
use super::queues::{Queues, Waiter};
use super::{Pool, Settlement, WaiterId};
use crate::limits::exchange::{Exchange, News, Note, Notice, SESSION_TIMEOUT, Stamp, take_bytes};
use crate::limits::{Claim, Holder};
use crate::model::{Key, LeaseId, LimitName, Time};
use crate::throttle::Control;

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
                let order = self.queues.next_turn(claims[0].priority);
                let waiter =
                    Waiter::new(WaiterId::Line { shard, ask }, claims.into(), since, Time::NEVER);
                self.queues.add(order, waiter, since);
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
            Note::Renew { lease } => self.renew(&lease),
            Note::Cooldown { lease, limit, until } => self.cool(lease.as_ref(), &limit, until),
            Note::Holding { leases } => self.free_lost_attempts(shard, epoch, leases),
            Note::Passes { leases } => self.end_lost_passes(PassHolder { shard, epoch }, leases),
        }
    }

    fn cool(&mut self, lease: Option<&LeaseId>, limit: &LimitName, until: Time) {
        let partitions = match lease.map(|lease| self.leases.find(lease)) {
            None => vec![None],
            // The lease has timed out, and only the shared bucket can be told without it.
            Some(None) => vec![Some(Key::empty())],
            Some(Some((_, lease))) => {
                let taken = lease.demands.iter().filter(|demand| demand.bucket.limit == *limit);
                taken.map(|demand| Some(demand.bucket.partition.clone())).collect()
            }
        };
        for partition in partitions {
            let _ = self.control(limit, partition.as_ref(), Control::Cooldown { until });
        }
    }

    fn decide_now(&mut self, claim: &Claim, owner: PassHolder) -> Option<News> {
        self.prepare(claim).ok()?;
        Some(match self.obstacles(&claim.demands, Queues::last(claim.priority)).as_slice() {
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
            if let Some((number, _)) =
                self.leases.find(&claim.lease).filter(|it| it.1.holder != Holder::Caller)
            {
                self.vacate(number);
            }
        }
    }

    fn confirm(&mut self, shard: u16, grants: usize) {
        if let Some(session) = self.sessions.get_mut(&shard) {
            session.unconfirmed = session.unconfirmed.saturating_sub(grants as u32);
        }
    }

    fn free_lost_attempts(&mut self, shard: u16, epoch: u64, mut held: Vec<LeaseId>) {
        held.sort_unstable();
        // An owner that has been replaced knows nothing of its successor's attempts.
        let is_lost = |lease: &Lease| {
            matches!(lease.holder, Holder::Attempt { shard: s, epoch: e } if s == shard && e <= epoch)
                && held.binary_search(&lease.id).is_err()
        };
        let lost = self.leases.after(0).filter(|(_, lease)| lease.slots != 0 && is_lost(lease));
        for number in Vec::from_iter(lost.map(|(number, _)| number)) {
            self.vacate(number);
        }
    }
}
