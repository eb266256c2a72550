//! What operators are told of a line and of its runs.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Line;
use super::partition_lines::PartitionLines;
use super::view::Standing;
use crate::model::{Blocker, BlockerCode, EventPosition, Rank, RateInForce, Selector, Time};
use crate::throttle::{Place, Rules, Run, RunInfo};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LineStatus {
    pub waiting: u64,
    /// The same, unless the key has a line for each set of partitions. Then it is of the longest.
    pub longest_line: u64,
    pub running: u32,
    /// Whole units in the bucket. Absent without a throttle.
    pub remaining: Option<u64>,
    pub rate: Option<RateInForce>,
    /// The head, or else the first run to end its backoff, or else a run that arrived now.
    pub next: RunStatus,
    pub drained_at: Option<Time>,
    pub waiting_since: Option<Time>,
    /// The oldest run that has failed and pauses the key.
    pub failed: Option<RunStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunStatus {
    pub run: Run,
    /// Absent unless the run [is in the line](Run::is_in_line).
    pub position: Option<u64>,
    /// The runs ahead of it that wait for the same partitions.
    pub ahead: u64,
    pub eta: Option<Time>,
    /// More than the key's throttle has a say in `eta`.
    pub estimate: bool,
    pub blockers: Vec<Blocker>,
    pub last_error: Option<Arc<str>>,
}

impl RunStatus {
    /// Adds what named limits say of a run that has not claimed them yet.
    pub fn blocked_by(&mut self, blockers: Vec<Blocker>) {
        for blocker in blockers {
            self.eta = self.eta.zip(blocker.retry_at).map(|(eta, lifts)| eta.max(lifts));
            self.blockers.push(blocker);
        }
    }

    /// Adds why the function has no worker permit, which a line learns only when it asks for one.
    pub fn with_permit_blocker(mut self, code: Option<BlockerCode>) -> Self {
        let new = code.filter(|&code| self.blockers.iter().all(|blocker| blocker.code != code));
        self.blockers.extend(new.map(Blocker::from));
        self.eta = self.eta.filter(|_| code != Some(BlockerCode::NoWorkers));
        self
    }
}

/// Where a page of a line begins.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum After {
    Position(u64),
    /// The run of this event. If it has left a line of several priorities, nobody knows where it
    /// stood, and the page begins at the front.
    Run(EventPosition),
}

impl Line {
    pub fn status(&self, rules: &Rules, now: Time) -> LineStatus {
        let head = self.head().map_or(Place::FRONT, |head| head.place());
        let head = self.status_at(head, rules, now);
        let backoffs =
            self.started().filter_map(|run| Some((run.state.rests_until()?, run.event())));
        let backoffs = Vec::from_iter(backoffs);
        let [first_retry, last_retry] = [backoffs.iter().min(), backoffs.iter().max()]
            .map(|backoff| self.explain(backoff?.1, rules, now));
        let last_starts = head.as_ref().map(|_| self.drained_at(rules, now)).into_iter();
        let last_starts = last_starts.chain(last_retry.map(|run| run.eta));
        let drained_at = last_starts.reduce(|a, b| Some(a?.max(b?))).flatten();
        let last_expiry = self.queue.newest().zip(rules.policy.longest_wait());
        let last_expiry = last_expiry.map(|(newest, wait)| newest.info.enqueued + wait);
        LineStatus {
            waiting: self.waiting(),
            longest_line: self
                .partition_lines()
                .map_or(self.waiting(), PartitionLines::most_queued),
            running: self.running(),
            remaining: self.meter(rules).map(|meter| self.bucket.remaining(&meter, now)),
            rate: self.rate_in_force(rules),
            drained_at: drained_at.map(|at| at.min(last_expiry.unwrap_or(Time::NEVER))),
            next: head
                .or(first_retry)
                .unwrap_or_else(|| self.newcomer(Rank::default(), 1, rules, now)),
            waiting_since: self.queue.oldest().map(|oldest| oldest.info.enqueued),
            failed: self.failed().next().and_then(|run| self.explain(run.event(), rules, now)),
        }
    }

    /// The first run of the line at that place or behind it.
    pub(super) fn status_at(&self, place: Place, rules: &Rules, now: Time) -> Option<RunStatus> {
        self.standings(place, 1, rules, now).pop().map(|it| self.describe(&it, rules, now))
    }

    /// Up to `count` runs in the order of the line: all, or `only` those that a selector picks.
    pub fn page(
        &self,
        after: After,
        only: Option<Selector>,
        count: usize,
        rules: &Rules,
        now: Time,
    ) -> Vec<RunStatus> {
        let from = match after {
            After::Run(event) => {
                let rank = self.find(event).map(|run| run.rank).or_else(|| self.queue.only_rank());
                rank.map_or(Place::FRONT, |rank| Place { rank, event }.next())
            }
            After::Position(0) => Place::FRONT,
            After::Position(position) => match self.at_position(position) {
                Some(place) => place.next(),
                None => return Vec::new(),
            },
        };
        if let Some(selector) = only {
            let runs = self.in_line_among(selector, from).take(count);
            return runs.filter_map(|run| self.status_at(run.place(), rules, now)).collect();
        }
        let standings = self.standings(from, count, rules, now);
        standings.iter().map(|standing| self.describe(standing, rules, now)).collect()
    }

    /// Up to `count` runs, from that event on, that have no position: a worker has them, they
    /// back off, or they were passed over.
    pub fn out_of_line(
        &self,
        from: EventPosition,
        only: Option<Selector>,
        count: usize,
        rules: &Rules,
        now: Time,
    ) -> Vec<RunStatus> {
        let out = self
            .started_from(from)
            .filter(|run| !run.is_in_line() && only.is_none_or(|it| it.picks(run.tags)));
        out.take(count).filter_map(|run| self.explain(run.event(), rules, now)).collect()
    }

    pub fn explain(&self, event: EventPosition, rules: &Rules, now: Time) -> Option<RunStatus> {
        let run = self.find(event)?;
        let mut status = RunStatus {
            run,
            position: None,
            ahead: 0,
            eta: None,
            estimate: true,
            blockers: Vec::new(),
            last_error: self.last_error(event),
        };
        if let Some(until) = run.state.rests_until() {
            status.eta = Some(until);
            status.blocked_by(self.blockers(&run, rules, now).collect());
        } else if run.is_in_line() {
            status = self.status_at(run.place(), rules, now)?;
        }
        Some(status)
    }

    /// What would be said of a run that arrived now.
    pub fn newcomer(&self, rank: Rank, weight: u32, rules: &Rules, now: Time) -> RunStatus {
        let info =
            RunInfo { event: EventPosition::LAST, enqueued: now, weight, ..RunInfo::default() };
        self.describe(&self.preview(Run::queued(info, rank), rules, now), rules, now)
    }

    fn describe(&self, standing: &Standing, rules: &Rules, now: Time) -> RunStatus {
        let Standing { run, position, eta } = *standing;
        let may_expire_ahead = rules.policy.longest_wait().is_some() && position > 1;
        let cools = self.controls(rules).holds.cooldown_until > now;
        let is_shared = rules.policy.worker.is_some() || rules.policy.limited;
        let estimate = is_shared || may_expire_ahead || cools;
        // Behind the head, runs that expire may yet make room.
        let eta = eta.filter(|eta| position > 1 || *eta < run.expires_at(rules));
        let blockers = self.blockers_of(standing, rules, now);
        let ahead =
            self.partition_lines().map_or(position - 1, |lines| lines.queued_ahead_of(&run));
        RunStatus {
            run,
            position: Some(position),
            ahead,
            eta,
            estimate,
            blockers,
            last_error: self.last_error(run.event()),
        }
    }

    fn at_position(&self, position: u64) -> Option<Place> {
        // Runs that are due again may stand anywhere, so the search starts that many places early.
        let again = Vec::from_iter(self.due_again().map(|run| run.place()));
        let early = usize::try_from(position - 1).ok()?.saturating_sub(again.len());
        let from = if early == 0 { Place::FRONT } else { self.queue.nth(early)?.place() };
        let ahead = self.ahead_of(from).runs;
        let queued = self.queue.from(from).take(again.len() + 1).map(|run| run.place());
        let mut places = Vec::from_iter(queued.chain(again.into_iter().filter(|&it| it >= from)));
        places.sort_unstable();
        places.get((position - 1 - ahead) as usize).copied()
    }
}
