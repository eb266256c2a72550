//! Where a line's runs stand and when they will start.

use super::{Line, Place};
use crate::model::{Blocker, BlockerCode, Rank, Time};
use crate::throttle::{Rules, Stage, Ticket};

const BACK: Place = (Rank { exempt: false, priority: i64::MIN }, u64::MAX);

/// One run in the order of its line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub ticket: Ticket,
    /// The head is 1.
    pub position: u64,
    /// Absent while the line waits for something that time alone does not bring.
    pub eta: Option<Time>,
}

impl Line {
    pub const FRONT: Place = (Rank { exempt: true, priority: i64::MAX }, 0);

    /// Up to `count` runs from `place` on. Runs that a worker has or that back off have no place.
    pub fn standings(&self, place: Place, count: usize, rules: &Rules, now: Time) -> Vec<Standing> {
        let again = self.due_again().filter(|ticket| ticket.place() >= place);
        let mut tickets: Vec<_> =
            again.take(count).chain(self.queue.from(place).take(count)).collect();
        tickets.sort_by_key(|ticket| ticket.place());
        tickets.truncate(count);
        let (mut position, mut queued) = self.ahead_of(place);
        let standing = |ticket: Ticket| {
            position += 1;
            queued += u64::from(ticket.charge());
            Standing { ticket, position, eta: self.eta(queued, ticket.rank, rules, now) }
        };
        tickets.into_iter().map(standing).collect()
    }

    /// Where a run would stand if it arrived now.
    pub fn preview(&self, ticket: Ticket, rules: &Rules, now: Time) -> Standing {
        let (ahead, queued) = self.ahead_of((ticket.rank, u64::MAX));
        let eta = self.eta(queued + u64::from(ticket.charge()), ticket.rank, rules, now);
        Standing { ticket, position: ahead + 1, eta }
    }

    /// When the last waiting run starts.
    pub fn drained_at(&self, rules: &Rules, now: Time) -> Option<Time> {
        self.eta(self.ahead_of(BACK).1, BACK.0, rules, now)
    }

    /// What stands between a run and its start: what blocks the head blocks all behind it.
    pub fn blockers_of(&self, standing: &Standing, rules: &Rules, now: Time) -> Vec<Blocker> {
        if let Some(Stage::Running { .. }) = standing.ticket.stage() {
            return Vec::new();
        }
        let head = self.head().filter(|_| standing.position > 1).unwrap_or(standing.ticket);
        let mut blockers: Vec<_> = self.blockers(&head, rules, now).collect();
        blockers.extend(self.gate_blocker().filter(|_| self.head().is_some()).map(Blocker::from));
        blockers.extend(self.limit_blockers(now).filter(|_| !standing.ticket.rank.exempt));
        if blockers.is_empty() {
            let eta = standing.eta.filter(|&eta| eta > now);
            blockers.extend(eta.map(|eta| Blocker::until(BlockerCode::Throttled, eta)));
        }
        blockers
    }

    pub(super) fn ahead_of(&self, place: Place) -> (u64, u64) {
        let again = self.due_again().take_while(|ticket| ticket.place() < place);
        again.fold(self.queue.ahead_of(place), |(runs, units), ticket| {
            (runs + 1, units + u64::from(ticket.charge()))
        })
    }

    fn eta(&self, queued: u64, rank: Rank, rules: &Rules, now: Time) -> Option<Time> {
        let controls = self.controls(rules);
        if controls.paused
            || rules.lacks_storage
            || self.gate_blocker() == Some(BlockerCode::NoWorkers)
        {
            return None;
        }
        let mut limits = self.limit_blockers(now).filter(|_| !rank.exempt);
        let lifted = |at: Time, blocker: Blocker| Some(at.max(blocker.retry_at?));
        let from = limits.try_fold(now.max(controls.cooldown_until), lifted)?;
        let meter = rules.meter.filter(|_| !rank.exempt);
        Some(meter.map_or(from, |meter| self.bucket.forecast(&meter, queued, from)))
    }
}
