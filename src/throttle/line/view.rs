//! Where a line's runs stand and when they will start.

use super::Line;
use super::queue::Ahead;
use crate::model::{Blocker, BlockerCode, EventPosition, Rank, Time};
use crate::throttle::{Place, Rules, Run};

/// One run in the order of its line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub run: Run,
    /// The head is 1.
    pub position: u64,
    /// Absent while the line waits for something that time alone does not bring.
    pub eta: Option<Time>,
}

impl Line {
    /// Up to `count` runs from `place` on. Runs that a worker has or that back off are left out.
    pub fn standings(&self, place: Place, count: usize, rules: &Rules, now: Time) -> Vec<Standing> {
        let again = self.due_again().filter(|run| run.place() >= place);
        let mut runs: Vec<_> =
            again.take(count).chain(self.queue.from(place).take(count)).collect();
        runs.sort_by_key(|run| run.place());
        runs.truncate(count);
        let mut ahead = self.ahead_of(place);
        let standing = |run: Run| {
            ahead = ahead.and(run);
            Standing { run, position: ahead.runs, eta: self.eta(ahead.units, run.rank, rules, now) }
        };
        runs.into_iter().map(standing).collect()
    }

    /// Where a run would stand if it arrived now.
    pub fn preview(&self, run: Run, rules: &Rules, now: Time) -> Standing {
        let ahead = self.ahead_of(Place { rank: run.rank, event: EventPosition::LAST }).and(run);
        Standing { run, position: ahead.runs, eta: self.eta(ahead.units, run.rank, rules, now) }
    }

    /// When the last waiting run starts.
    pub fn drained_at(&self, rules: &Rules, now: Time) -> Option<Time> {
        self.eta(self.ahead_of(Place::BACK).units, Place::BACK.rank, rules, now)
    }

    /// What stands between a run and its start: what blocks the head blocks all behind it.
    pub fn blockers_of(&self, standing: &Standing, rules: &Rules, now: Time) -> Vec<Blocker> {
        let head = self.head().filter(|_| standing.position > 1).unwrap_or(standing.run);
        let mut blockers: Vec<_> = self.blockers(&head, rules, now).collect();
        blockers.extend(self.permit_blocker().filter(|_| self.head().is_some()).map(Blocker::from));
        blockers.extend(self.limit_blockers(now).filter(|_| !standing.run.rank.exempt));
        if blockers.is_empty() {
            let eta = standing.eta.filter(|&eta| eta > now);
            blockers.extend(eta.map(|eta| Blocker::until(BlockerCode::Throttled, eta)));
        }
        blockers
    }

    pub(super) fn ahead_of(&self, place: Place) -> Ahead {
        let again = self.due_again().take_while(|run| run.place() < place);
        again.fold(self.queue.ahead_of(place), Ahead::and)
    }

    /// When the last of `queued` units can start, counted from the head.
    fn eta(&self, queued: u64, rank: Rank, rules: &Rules, now: Time) -> Option<Time> {
        let controls = self.controls(rules);
        if controls.holds.paused
            || rules.lacks_storage
            || self.permit_blocker() == Some(BlockerCode::NoWorkers)
        {
            return None;
        }
        let mut limits = self.limit_blockers(now).filter(|_| !rank.exempt);
        let lifted = |at: Time, blocker: Blocker| Some(at.max(blocker.retry_at?));
        let from = limits.try_fold(now.max(controls.holds.cooldown_until), lifted)?;
        let meter = rules.meter.filter(|_| !rank.exempt);
        Some(meter.map_or(from, |meter| self.bucket.forecast(&meter, queued, from)))
    }
}
