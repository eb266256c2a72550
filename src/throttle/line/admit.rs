//! A line's decisions: which runs start, and which never will.

use std::time::Duration;

use super::inputs::cancelled;
use super::{Effects, Line, WaitsFor};
use crate::model::{Blocker, BlockerCode, BlockerSet, DeadReason, OverLimit, Time};
use crate::throttle::{Meter, Outcome, Rules, Run, SLACK, WorkerAccess};

/// A timer fires up to 2 ms late, so runs that are due closer together cannot each have their own.
const TIMER_GRAIN: Duration = Duration::from_millis(2);

/// A line's chance to decide.
#[derive(Clone, Debug)]
pub struct Turn {
    pub rules: Rules,
    pub now: Time,
    /// Bounds the cost of the runs that the turn deals with.
    pub budget: u32,
    pub workers: WorkerAccess,
}

/// A run that must end without starting.
pub(super) struct Removal {
    pub run: Run,
    pub outcome: Outcome,
}

impl Line {
    pub fn turn(&mut self, turn: &Turn, effects: &mut Effects) {
        if turn.budget > 0 {
            self.head_waits_for = WaitsFor::Schedule(self.scheduled(turn.now));
        }
        let mut budget = turn.budget;
        while budget > 0
            && let Some(run) = self.step(turn, effects)
        {
            budget = budget.saturating_sub(run.info.cost());
        }
        self.reschedule(&turn.rules, turn.now);
    }

    /// Notes what the head waits for. Call it when inputs or rules change a line outside a turn.
    pub fn reschedule(&mut self, rules: &Rules, now: Time) {
        self.review_claims(rules, now);
        let Some(head) = self.head() else {
            self.head_waits_for = WaitsFor::Other;
            return;
        };
        if self.permit_blocker().is_some() && rules.policy.worker.is_some() {
            return;
        }
        self.head_waits_for = match self.blockers(&head, rules, now).next() {
            None => WaitsFor::Schedule(self.scheduled(now)),
            // A due time is rounded up. Charging at it would lose the remainder with every run.
            Some(Blocker { code: BlockerCode::Throttled, retry_at: Some(due), .. }) => {
                WaitsFor::Schedule(due - Duration::from_nanos(1))
            }
            Some(_) => WaitsFor::Other,
        };
    }

    /// What keeps a run from starting if it is at the head, besides permits and named limits. The
    /// throttle's entry is what keeps G2. Admission and every report read this one list, so they
    /// cannot disagree.
    pub(super) fn blockers(
        &self,
        run: &Run,
        rules: &Rules,
        now: Time,
    ) -> impl Iterator<Item = Blocker> + use<> {
        let concurrency = rules.policy.worker.and_then(|worker| worker.concurrency);
        let meter = rules.meter.filter(|_| !run.rank.exempt);
        let due = meter.map(|meter| self.bucket.due(&meter, run.info.weight));
        let blockers = [
            rules.lacks_storage.then(|| BlockerCode::StorageFull.into()),
            concurrency.filter(|&it| self.running() >= it).map(|_| BlockerCode::Concurrency.into()),
            due.filter(|&due| due > now).map(|due| Blocker::until(BlockerCode::Throttled, due)),
        ];
        self.controls(rules).holds.blockers(now).chain(blockers.into_iter().flatten())
    }

    pub(super) fn permit_blocker(&self) -> Option<BlockerCode> {
        if let WaitsFor::Permit(code) = self.head_waits_for { Some(code) } else { None }
    }

    pub(super) fn blockers_on_arrival(&self, run: &Run, rules: &Rules, now: Time) -> BlockerSet {
        let own = self.blockers(run, rules, now).map(|blocker| blocker.code);
        // Each run ahead counts as one unit here: summing their weights would make arrivals slow.
        let ahead = self.queue.len();
        let crowded = rules.meter.filter(|meter| {
            ahead > 0 && !run.rank.exempt && self.bucket.remaining(meter, now) <= ahead
        });
        let shared = self.limit_blockers(now).map(|it| it.code).chain(self.permit_blocker());
        own.chain(crowded.map(|_| BlockerCode::Throttled)).chain(shared).collect()
    }

    fn scheduled(&self, now: Time) -> Time {
        if let WaitsFor::Schedule(at) = self.head_waits_for { at.min(now) } else { now }
    }

    /// Does one thing, if there is one to do, and returns the run that it concerned.
    fn step(&mut self, turn: &Turn, effects: &mut Effects) -> Option<Run> {
        if let Some(run) = self.fire_timer(turn, effects) {
            return Some(run);
        }
        if let Some(Removal { run, outcome }) = self.next_removal(&turn.rules, turn.now) {
            self.finish(&run, outcome, turn.now, effects);
            return Some(run);
        }
        self.try_head(turn, effects)
    }

    /// A run that must not start, whatever the throttle says.
    pub(super) fn next_removal(&self, rules: &Rules, now: Time) -> Option<Removal> {
        let head = self.head()?;
        // Cancels and `max_wait` end the oldest runs first, wherever their priority has put them.
        let may_end_oldest =
            rules.policy.max_wait.is_some() || self.controls(rules).cancelled_through > 0;
        let oldest = if may_end_oldest { self.queue.oldest() } else { None };
        if let Some(run) = oldest.into_iter().chain([head]).find(|it| self.is_cancelled(it, rules))
        {
            return Some(Removal { run, outcome: cancelled(rules) });
        }
        if let (Some(run), Some(wait)) = (oldest, rules.policy.max_wait)
            && run.info.enqueued + wait <= now
        {
            let error =
                format!("waited longer than max_wait ({})", humantime::format_duration(wait));
            return Some(Removal { run, outcome: Outcome::dead(DeadReason::Expired, error) });
        }
        let burst = rules.meter?.rate().burst;
        (head.charge() > burst).then(|| {
            let error = format!("its weight {} is above the burst of {burst}", head.info.weight);
            Removal { run: head, outcome: Outcome::dead(DeadReason::Overweight, error) }
        })
    }

    /// The run that `over_limit` or `max_waiting` turns away if the head is blocked.
    pub(super) fn surplus(&self, rules: &Rules) -> Option<Run> {
        match rules.policy.over_limit {
            OverLimit::Reject => self.queue.head(),
            OverLimit::Delay if self.queue.len() > rules.policy.max_waiting? => self.queue.newest(),
            OverLimit::Delay => None,
        }
    }

    /// Starts the head if nothing blocks it, and otherwise turns away a run that may not wait.
    fn try_head(&mut self, turn: &Turn, effects: &mut Effects) -> Option<Run> {
        let (head, rules) = (self.head()?, &turn.rules);
        let blocker = if let Some(blocker) = self.blockers(&head, rules, turn.now).next() {
            blocker
        } else if self.wait_to_be_tried_apart(head, turn, effects) {
            return Some(head);
        } else {
            match self.acquire(&head, turn, effects) {
                Ok(Acquired::All) => {
                    self.start(head, turn, effects);
                    return Some(head);
                }
                // Until the limits have answered, it is not known that the head must wait.
                Ok(Acquired::NoGrant) => self.limit_blockers(turn.now).next()?,
                Err(code) => {
                    self.head_waits_for = WaitsFor::Permit(code);
                    self.note_first_blockers(head.event(), &[code.into()], effects);
                    code.into()
                }
            }
        };
        let run = self.surplus(rules)?;
        let outcome = match (rules.policy.over_limit, rules.policy.max_waiting) {
            (OverLimit::Delay, Some(most)) => Outcome::dead(
                DeadReason::Overflow,
                format!("its line is full (max_waiting = {most})"),
            ),
            _ => rejected(&blocker),
        };
        effects.rejections.push((run.event(), blocker));
        self.finish(&run, outcome, turn.now, effects);
        Some(run)
    }

    /// Gets what the head shares with other lines: first a grant of its named limits, and then a
    /// worker permit. The error says why there is no permit.
    fn acquire(
        &mut self,
        head: &Run,
        turn: &Turn,
        effects: &mut Effects,
    ) -> Result<Acquired, BlockerCode> {
        let has_grant = self.has_grant(head, turn.now);
        if turn.rules.policy.limited && !head.rank.exempt && !has_grant {
            return self.claim(head, turn, effects).map(|()| Acquired::NoGrant);
        }
        match &turn.workers.permits {
            Some(permits) if has_grant => permits.take_with_grant(head.priority())?,
            Some(permits) => permits.take(head.priority(), turn.workers.now)?,
            None => {}
        }
        self.use_grant(head, turn.now);
        Ok(Acquired::All)
    }

    /// Charges a run at the time when it was due, up to the slack ago. Charging it when its timer
    /// happened to fire would lower the rate (G3).
    fn charge_as_of_due_time(&mut self, run: &Run, meter: &Meter, now: Time) {
        let scheduled = if is_finer_than_timers(meter) { Time::ZERO } else { self.scheduled(now) };
        let earliest = scheduled.max(run.info.enqueued).clamp(now - SLACK, now);
        self.bucket.charge(meter, run.info.weight, earliest);
    }

    fn start(&mut self, head: Run, turn: &Turn, effects: &mut Effects) {
        let Turn { rules, now, .. } = *turn;
        if let Some(meter) = rules.meter.filter(|_| !head.rank.exempt) {
            self.charge_as_of_due_time(&head, &meter, now);
            effects.spent += u64::from(head.info.weight);
        }
        match rules.policy.worker {
            Some(worker) => self.begin_attempt(head, &worker, now, effects),
            None => self.finish(&head, Outcome::Admitted, now, effects),
        }
    }
}

enum Acquired {
    All,
    /// The head has claimed its named limits, and waits for their answer.
    NoGrant,
}

pub(super) fn rejected(blocker: &Blocker) -> Outcome {
    Outcome::dead(DeadReason::Rejected, format!("could not start at once: {blocker}"))
}

fn is_finer_than_timers(meter: &Meter) -> bool {
    let rate = meter.rate();
    rate.period < TIMER_GRAIN * rate.limit
}
