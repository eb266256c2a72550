//! What operators are told of a line and of its runs.

use serde::{Deserialize, Serialize};

use super::view::Standing;
use super::{Line, Place};
use crate::model::{Blocker, BlockerCode, BlockerSet, Rank, Time};
use crate::throttle::{BodyLog, BodyRef, Rules, Run, Stage, Ticket};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LineStatus {
    pub waiting: u64,
    pub running: u32,
    /// Whole units in the bucket. Absent without a throttle.
    pub remaining: Option<u64>,
    /// The head, or else the first run to end its backoff, or else a run that arrived now.
    pub next: RunStatus,
    pub drained_at: Option<Time>,
    pub waiting_since: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunStatus {
    pub ticket: Ticket,
    /// Absent while a worker has the run, and while it backs off.
    pub position: Option<u64>,
    pub eta: Option<Time>,
    /// More than the key's throttle has a say in `eta`.
    pub estimate: bool,
    pub blockers: Vec<Blocker>,
}

impl RunStatus {
    /// Adds what named limits say of a run that has not asked them.
    pub fn blocked_by(&mut self, blockers: Vec<Blocker>) {
        for blocker in blockers {
            self.eta = self.eta.zip(blocker.retry_at).map(|(eta, lifts)| eta.max(lifts));
            self.blockers.push(blocker);
        }
    }
    /// Adds what the function's gate says, which a line learns only when its head gets there.
    pub fn behind_gate(mut self, gate: Option<BlockerCode>) -> Self {
        let news = gate.filter(|&code| self.blockers.iter().all(|blocker| blocker.code != code));
        self.blockers.extend(news.map(Blocker::from));
        self.eta = self.eta.filter(|_| gate != Some(BlockerCode::NoWorkers));
        self
    }
}

/// Where a page of a line begins.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum After {
    Position(u64),
    /// The run with this sequence. Where it stood is unknown once it has left a line of several
    /// priorities, and then this is the front.
    Run(u64),
}

impl Line {
    pub fn status(&self, rules: &Rules, now: Time) -> LineStatus {
        let head = self.page(After::Position(0), 1, rules, now).pop();
        let backoffs = self.started_from(0).filter_map(|ticket| match ticket.stage()? {
            Stage::BackingOff { until } => Some((until, ticket.run.seq)),
            Stage::Running { .. } | Stage::Due => None,
        });
        let backoffs = Vec::from_iter(backoffs);
        let [first_retry, last_retry] = [backoffs.iter().min(), backoffs.iter().max()]
            .map(|backoff| self.explain(backoff?.1, rules, now));
        let last_starts = head.as_ref().map(|_| self.drained_at(rules, now)).into_iter();
        let last_starts = last_starts.chain(last_retry.map(|run| run.eta));
        let drained_at = last_starts.reduce(|a, b| Some(a?.max(b?))).flatten();
        let last_expiry = self.queue.newest().zip(rules.policy.max_wait);
        let last_expiry = last_expiry.map(|(newest, wait)| newest.run.enqueued + wait);
        LineStatus {
            waiting: self.waiting(),
            running: self.running(),
            remaining: rules.meter.map(|meter| self.bucket.remaining(&meter, now)),
            drained_at: drained_at.map(|at| at.min(last_expiry.unwrap_or(Time::NEVER))),
            next: head
                .or(first_retry)
                .unwrap_or_else(|| self.newcomer(Rank::default(), 1, rules, now)),
            waiting_since: self.queue.oldest().map(|oldest| oldest.run.enqueued),
        }
    }

    /// Up to `count` runs in the order of the line.
    pub fn page(&self, after: After, count: usize, rules: &Rules, now: Time) -> Vec<RunStatus> {
        let behind = |(rank, seq): Place| (rank, seq + 1);
        let from = match after {
            After::Run(seq) => {
                let rank = self.find(seq).map(|run| run.rank).or_else(|| self.queue.only_rank());
                rank.map_or(Self::FRONT, |rank| behind((rank, seq)))
            }
            After::Position(0) => Self::FRONT,
            After::Position(position) => match self.at_position(position) {
                Some(place) => behind(place),
                None => return Vec::new(),
            },
        };
        let standings = self.standings(from, count, rules, now);
        standings.iter().map(|standing| self.describe(standing, rules, now)).collect()
    }

    /// Up to `count` runs, from that sequence on, that have no position: a worker has them, or they
    /// back off.
    pub fn out_of_line(&self, seq: u64, count: usize, rules: &Rules, now: Time) -> Vec<RunStatus> {
        let out = self.started_from(seq).filter(|ticket| ticket.stage() != Some(Stage::Due));
        out.take(count).filter_map(|ticket| self.explain(ticket.run.seq, rules, now)).collect()
    }

    pub fn explain(&self, seq: u64, rules: &Rules, now: Time) -> Option<RunStatus> {
        let ticket = self.find(seq)?;
        let (eta, blockers) = match ticket.stage() {
            Some(Stage::Running { .. }) => (None, Vec::new()),
            Some(Stage::BackingOff { until }) => {
                let blockers = Vec::from_iter(self.blockers(&ticket, rules, now));
                let lifted = |at: Time, blocker: &Blocker| Some(at.max(blocker.retry_at?));
                (blockers.iter().try_fold(until, lifted), blockers)
            }
            Some(Stage::Due) | None => {
                let standing = self.standings(ticket.place(), 1, rules, now).pop()?;
                return Some(self.describe(&standing, rules, now));
            }
        };
        Some(RunStatus { ticket, position: None, eta, estimate: true, blockers })
    }

    /// A run that arrived now.
    pub fn newcomer(&self, rank: Rank, weight: u32, rules: &Rules, now: Time) -> RunStatus {
        let (body, first_blockers) = (BodyRef::new(BodyLog::Intake, 0, 0), BlockerSet::default());
        let run =
            Run { seq: u64::MAX, body, enqueued: now, weight, size: 0, first_blockers, origin: 0 };
        self.describe(&self.preview(Ticket::fresh(run, rank), rules, now), rules, now)
    }

    fn describe(&self, standing: &Standing, rules: &Rules, now: Time) -> RunStatus {
        let Standing { ticket, position, eta } = *standing;
        let may_expire_ahead = rules.policy.max_wait.is_some() && position > 1;
        let cools = self.controls(rules).cooldown_until > now;
        let is_shared = rules.policy.worker.is_some() || rules.policy.limited;
        let estimate = is_shared || may_expire_ahead || cools;
        let expiry = rules.policy.max_wait.filter(|_| ticket.progress.is_none());
        let expires_first = |eta: &Time| expiry.is_some_and(|it| ticket.run.enqueued + it <= *eta);
        // Behind the head, runs that expire may yet make room.
        let eta = eta.filter(|eta| position > 1 || !expires_first(eta));
        let blockers = self.blockers_of(standing, rules, now);
        RunStatus { ticket, position: Some(position), eta, estimate, blockers }
    }

    fn at_position(&self, position: u64) -> Option<Place> {
        // Runs that are due again may stand anywhere, so the search starts that many places early.
        let again = Vec::from_iter(self.due_again().map(|ticket| ticket.place()));
        let early = usize::try_from(position - 1).ok()?.saturating_sub(again.len());
        let from = if early == 0 { Self::FRONT } else { self.queue.nth(early)?.place() };
        let (ahead, _) = self.ahead_of(from);
        let queued = self.queue.from(from).take(again.len() + 1).map(|ticket| ticket.place());
        let mut places = Vec::from_iter(queued.chain(again.into_iter().filter(|&it| it >= from)));
        places.sort_unstable();
        places.get((position - 1 - ahead) as usize).copied()
    }
}
