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
        let mut ahead = self.unblocked_ahead_of(place);
        let standing = |run: Run| {
            let standing = self.standing(run, ahead.and(run), rules, now);
            let is_blocked =
                self.partition_lines().is_some_and(|it| !it.blockers_of(&run).is_empty());
            ahead =
                if is_blocked { Ahead { runs: ahead.runs + 1, ..ahead } } else { ahead.and(run) };
            standing
        };
        runs.into_iter().map(standing).collect()
    }

    /// Where a run would stand if it arrived now.
    pub fn preview(&self, run: Run, rules: &Rules, now: Time) -> Standing {
        let ahead = self.unblocked_ahead_of(Place { rank: run.rank, event: EventPosition::LAST });
        self.standing(run, ahead.and(run), rules, now)
    }

    /// When the last waiting run starts.
    pub fn drained_at(&self, rules: &Rules, now: Time) -> Option<Time> {
        let of_partitions = self.partition_lines().into_iter().flat_map(|it| it.all_blockers());
        let limits = self.limit_blockers(now).chain(of_partitions.map(|it| it.as_of(now)));
        self.eta(self.ahead_of(Place::BACK).units, Place::BACK.rank, limits, rules, now)
    }

    /// What stands between a run and its start: what blocks the head blocks all behind it.
    pub fn blockers_of(&self, standing: &Standing, rules: &Rules, now: Time) -> Vec<Blocker> {
        let head = self.head().filter(|_| standing.position > 1).unwrap_or(standing.run);
        let mut blockers: Vec<_> = self.blockers(&head, rules, now).collect();
        blockers.extend(self.permit_blocker().filter(|_| self.head().is_some()).map(Blocker::from));
        let limits = self.limit_blockers_of(&standing.run, now);
        blockers.extend(limits.filter(|_| !standing.run.rank.exempt));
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

    /// The runs of blocked partitions have their positions, but take no units ahead of others.
    fn unblocked_ahead_of(&self, place: Place) -> Ahead {
        let blocked = self.partition_lines().map_or(0, |it| it.blocked_units_ahead_of(place));
        let ahead = self.ahead_of(place);
        Ahead { units: ahead.units - blocked, ..ahead }
    }

    /// `through` counts the run itself too.
    fn standing(&self, run: Run, through: Ahead, rules: &Rules, now: Time) -> Standing {
        let eta = self.eta(through.units, run.rank, self.limit_blockers_of(&run, now), rules, now);
        Standing { run, position: through.runs, eta }
    }

    /// When the last of `queued` units can start, counted from the head, once the `limits` lift.
    fn eta(
        &self,
        queued: u64,
        rank: Rank,
        limits: impl Iterator<Item = Blocker>,
        rules: &Rules,
        now: Time,
    ) -> Option<Time> {
        let controls = self.controls(rules);
        if controls.holds.paused
            || rules.lacks_storage
            || self.permit_blocker() == Some(BlockerCode::NoWorkers)
        {
            return None;
        }
        let mut limits = limits.filter(|_| !rank.exempt);
        let lifted = |at: Time, blocker: Blocker| Some(at.max(blocker.retry_at?));
        let retry = self
            .current()
            .filter(|_| rules.policy.is_ordered())
            .and_then(|it| it.state.rests_until());
        let earliest = now.max(controls.holds.cooldown_until).max(retry.unwrap_or(now));
        let from = limits.try_fold(earliest, lifted)?;
        let meter = self.meter(rules).filter(|_| !rank.exempt);
        Some(meter.map_or(from, |meter| self.bucket.forecast(&meter, queued, from)))
    }
}
