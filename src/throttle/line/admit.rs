//! A line's decisions: which runs start, and which never will.

use std::time::Duration;

use super::inputs::cancelled;
use super::queue::Queue;
use super::{Effects, Line, WaitsFor};
use crate::model::{Blocker, BlockerCode, BlockerSet, DeadReason, Death, OverLimit, Time};
use crate::throttle::{
    Departure, Destination, Meter, Outcome, Place, Rules, Run, SLACK, WorkerAccess,
};

/// A timer fires up to 2 ms late, so runs that are due closer together cannot each have their own.
const TIMER_GRAIN: Duration = Duration::from_millis(2);

/// A line's chance to decide.
#[derive(Debug)]
pub struct Turn {
    pub rules: Rules,
    pub now: Time,
    pub scope: Scope,
    /// Bounds the cost of the runs that the turn deals with.
    pub budget: u32,
    pub workers: WorkerAccess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A commit follows, so the line may decide anything.
    Round(RoundTurn),
    /// The line may only send what it has cleared.
    Send,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundTurn {
    /// All replies that workers sent up to then are in, so only earlier deadlines have passed.
    pub heard_until: Time,
    /// The part of the budget for runs that expire or are cancelled, which must give way to paced
    /// keys.
    pub budget_for_deaths: u32,
    /// Bounds the memory for the bodies of the runs that the line clears.
    pub room_bytes: u32,
    /// Cleared runs of the line are on their way, and may yet turn out to be late.
    pub has_unacknowledged: bool,
}

impl RoundTurn {
    /// Returns `None` if the budget is used up.
    fn spend_on_death(&mut self, run: &Run) -> Option<()> {
        let budget = self.budget_for_deaths.checked_sub(1)?;
        self.budget_for_deaths = budget.saturating_sub(run.info.cost() - 1);
        Some(())
    }
}

/// A run that must end without starting.
pub(super) struct Removal {
    pub run: Run,
    pub outcome: Outcome,
}

impl Line {
    pub fn turn(&mut self, turn: &Turn, effects: &mut Effects) {
        self.retune(&turn.rules, turn.now);
        self.set_aside_cancelled(&turn.rules);
        match turn.scope {
            _ if turn.budget == 0 => {}
            Scope::Send => self.send_cleared(turn, effects),
            Scope::Round(mut round) => {
                self.head_waits_for = WaitsFor::Schedule(self.scheduled(turn.now));
                let mut budget = turn.budget;
                while budget > 0
                    && let Some(run) = self.step(turn, &mut round, effects)
                {
                    budget = budget.saturating_sub(run.info.cost());
                }
                self.plan(turn, &round, effects);
                self.claim_for_partition_lines(turn, effects);
                self.end_cancelled(budget.min(round.budget_for_deaths), turn, effects);
            }
        }
        self.reschedule(&turn.rules, turn.now);
    }

    /// Notes what the head waits for. Call it when inputs or rules change a line outside a turn.
    pub fn reschedule(&mut self, rules: &Rules, now: Time) {
        self.started.iter_mut().for_each(|it| it.is_ordered = rules.policy.is_ordered());
        self.retune(rules, now);
        self.set_aside_cancelled(rules);
        self.review_claims(rules, now);
        let Some(head) = self.head() else {
            self.head_waits_for = WaitsFor::Other;
            return self.take_back();
        };
        if self.permit_blocker().is_some() && rules.policy.worker.is_some() {
            return self.take_back();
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
        let is_busy = rules.policy.most_running().is_some_and(|most| self.running() >= most)
            || rules.policy.is_ordered()
                && self.current().is_some_and(|it| it.event() != run.event());
        let meter = self.meter(rules).filter(|_| !run.rank.exempt);
        let due = meter.map(|meter| self.bucket.due(&meter, run.info.weight));
        let blockers = [
            rules.lacks_storage.then(|| BlockerCode::StorageFull.into()),
            is_busy.then(|| BlockerCode::Concurrency.into()),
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
        let crowded = self.meter(rules).filter(|meter| {
            ahead > 0 && !run.rank.exempt && self.bucket.remaining(meter, now) <= ahead
        });
        let shared =
            self.limit_blockers_of(run, now).map(|it| it.code).chain(self.permit_blocker());
        own.chain(crowded.map(|_| BlockerCode::Throttled)).chain(shared).collect()
    }

    fn scheduled(&self, now: Time) -> Time {
        if let WaitsFor::Schedule(at) = self.head_waits_for { at.min(now) } else { now }
    }

    /// Does one thing, if there is one to do, and returns the run that it concerned.
    fn step(&mut self, turn: &Turn, round: &mut RoundTurn, effects: &mut Effects) -> Option<Run> {
        let &Turn { ref rules, now, .. } = turn;
        if let Some(run) = self.due_timer(round.heard_until) {
            if run.is_passed_over() {
                round.spend_on_death(&run)?;
            }
            self.fire_timer(run, turn, effects);
            return Some(run);
        }
        if let Some(Removal { run, outcome }) = self.next_removal(rules, now) {
            round.spend_on_death(&run)?;
            self.end_unstarted(&run, outcome, turn, effects);
            return Some(run);
        }
        if let Some((run, blocker)) = self.blocked_surplus(rules) {
            return Some(self.turn_away(run, blocker, turn, effects));
        }
        if !round.has_unacknowledged && !self.starts_only_cleared(rules, now) {
            return self.try_head(turn, effects);
        }
        let (run, blocker) = self.surplus_while_clearing(rules, now)?;
        Some(self.turn_away(run, blocker, turn, effects))
    }

    pub(super) fn end_unstarted(&mut self, run: &Run, how: Outcome, turn: &Turn, to: &mut Effects) {
        if run.expires_at(&turn.rules) <= turn.now {
            self.note_expiry(turn.now);
        }
        self.finish(run, how, turn.now, to);
    }

    /// A waiting run that must not start, whatever the throttle says.
    pub(super) fn next_removal(&self, rules: &Rules, now: Time) -> Option<Removal> {
        let removal = |run| Some(Removal { run, outcome: self.reason_to_end(&run, rules, now)? });
        self.first_to_expire(rules).and_then(removal).or_else(|| removal(self.head()?))
    }

    /// The oldest runs expire first, wherever their priority or their backoff has put them.
    pub(super) fn first_to_expire(&self, rules: &Rules) -> Option<Run> {
        let queued = rules.policy.longest_wait().and_then(|_| self.queue.oldest());
        let started =
            rules.policy.give_up_after().and_then(|_| self.started.as_ref()?.oldest_waiting());
        queued.into_iter().chain(started).min_by_key(|run| run.expires_at(rules))
    }

    /// The outcome of a run that was allowed to live that long.
    pub(super) fn expired(&self, run: &Run, life: Duration, rules: &Rules) -> Outcome {
        let spelled = humantime::format_duration(life);
        let mut error = match rules.policy.give_up_after() == Some(life) {
            true => format!("not finished within give_up_after ({spelled})"),
            false => format!("waited longer than max_wait ({spelled})"),
        };
        error.extend(self.last_error(run.event()).map(|it| format!("; its last error: {it}")));
        Outcome::dead(DeadReason::Expired, error)
    }

    /// The same as [`reason_to_end`](Self::reason_to_end), without the cost of its words.
    pub(super) fn must_end(&self, run: &Run, rules: &Rules, now: Time) -> bool {
        let is_overweight =
            self.meter(rules).is_some_and(|meter| run.charge() > meter.rate().burst);
        is_overweight || run.expires_at(rules) <= now || self.is_cancelled(run, rules)
    }

    pub(super) fn reason_to_end(&self, run: &Run, rules: &Rules, now: Time) -> Option<Outcome> {
        if self.is_cancelled(run, rules) {
            return Some(cancelled(rules));
        }
        if let expiry = run.expires_at(rules)
            && expiry <= now
        {
            return Some(self.expired(run, expiry.since(run.info.enqueued), rules));
        }
        overweight(run, rules)
    }

    /// The queued runs that `max_waiting` is to be held against.
    fn longest_queue(&self) -> Option<&Queue> {
        self.partition_lines().map_or(Some(&self.queue), |lines| lines.longest(false))
    }

    /// The run that `over_limit` or `max_waiting` turns away if the head is blocked.
    pub(super) fn surplus(&self, rules: &Rules) -> Option<Run> {
        match rules.policy.over_limit {
            OverLimit::Reject => self.queue.head(),
            OverLimit::Delay => {
                let most = rules.policy.max_waiting?;
                self.longest_queue().filter(|queue| queue.len() > most)?.newest()
            }
        }
    }

    /// The same for a line that starts only cleared runs, with what blocks it. A run that waits
    /// only for its clearance is no surplus, since it would have started in another line.
    pub(super) fn surplus_while_clearing(
        &self,
        rules: &Rules,
        now: Time,
    ) -> Option<(Run, Blocker)> {
        let (run, head) = (self.surplus(rules)?, self.head()?);
        if let Some(blocker) =
            self.blockers(&head, rules, now).chain(self.limit_blockers(now)).next()
        {
            return Some((run, blocker));
        }
        let most =
            rules.policy.max_waiting.filter(|_| rules.policy.over_limit == OverLimit::Delay)?;
        let (code, room) = match self.meter(rules).filter(|_| !self.is_booked()) {
            Some(meter) => (BlockerCode::Throttled, self.bucket.remaining(&meter, now)),
            None => {
                let grant = self.grant_for(&head, now);
                let is_due = grant.is_some_and(|it| it.booked <= Some(now + SLACK));
                (BlockerCode::LimitReached, is_due.into())
            }
        };
        let queue = self.longest_queue()?;
        let exempt = queue.ahead_of(Place::FIRST_UNEXEMPT).runs;
        let is_full = queue.len() - exempt > most.saturating_add(room);
        Some((queue.newest_unexempt().filter(|_| is_full)?, code.into()))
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
                    let charged_at = self.due_time_to_charge(&head, rules, turn.now);
                    let departure = self.start(head, charged_at, rules, turn.now, effects);
                    effects.departures.push(departure);
                    effects.spent += u64::from(self.meter(rules).map_or(0, |_| head.charge()));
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
        Some(self.turn_away(self.surplus(rules)?, blocker, turn, effects))
    }

    fn turn_away(&mut self, run: Run, blocker: Blocker, turn: &Turn, effects: &mut Effects) -> Run {
        let outcome = match (turn.rules.policy.over_limit, turn.rules.policy.max_waiting) {
            (OverLimit::Delay, Some(most)) => Outcome::dead(
                DeadReason::Overflow,
                format!("its line is full (max_waiting = {most})"),
            ),
            _ => rejected(&blocker),
        };
        effects.rejections.push((run.event(), blocker));
        self.finish(&run, outcome, turn.now, effects);
        run
    }

    /// Gets what the head shares with other lines: first a grant of its named limits, and then a
    /// worker permit. The error says why there is no permit.
    fn acquire(
        &mut self,
        head: &Run,
        turn: &Turn,
        effects: &mut Effects,
    ) -> Result<Acquired, BlockerCode> {
        if head.needs_grant(&turn.rules) && self.grant_for(head, turn.now).is_none() {
            return self.claim(head, turn, effects).map(|()| Acquired::NoGrant);
        }
        self.take_permit_and_grant(head, turn).map(|()| Acquired::All)
    }

    pub(super) fn take_permit_and_grant(
        &mut self,
        run: &Run,
        turn: &Turn,
    ) -> Result<(), BlockerCode> {
        let has_grant = self.grant_for(run, turn.now).is_some();
        match &turn.workers.permits {
            Some(permits) if has_grant => permits.take_with_grant(run.priority())?,
            Some(permits) => permits.take(run.priority(), turn.workers.now)?,
            None => {}
        }
        self.use_grant(run, &turn.rules, turn.now);
        Ok(())
    }

    /// When the head was due, up to the slack ago. Charging it when its timer happened to fire
    /// would lower the rate (G3).
    fn due_time_to_charge(&self, head: &Run, rules: &Rules, now: Time) -> Time {
        let is_fine = self.meter(rules).is_some_and(|meter| is_finer_than_timers(&meter));
        let scheduled = if is_fine { Time::ZERO } else { self.scheduled(now) };
        scheduled.max(head.info.enqueued).clamp(now - SLACK, now)
    }

    /// Every run starts here. Returns the message that must be sent for it.
    pub(super) fn start(
        &mut self,
        run: Run,
        charged_at: Time,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) -> Departure {
        if let Some(meter) = self.meter(rules).filter(|_| !run.rank.exempt) {
            self.bucket.charge(&meter, run.info.weight, charged_at);
        }
        let to = match rules.policy.worker {
            Some(worker) => self.begin_attempt(run, &worker, now, effects),
            None => {
                self.finish(&run, Outcome::Admitted, now, effects);
                Destination::Runs
            }
        };
        Departure { run: run.info, to, at: now }
    }
}

enum Acquired {
    All,
    /// The head has claimed its named limits, and waits for their answer.
    NoGrant,
}

pub(super) fn overweight(run: &Run, rules: &Rules) -> Option<Outcome> {
    let Death { reason, error } = rules.policy.rate?.refuse_weight(run.charge().into())?;
    Some(Outcome::dead(reason, error))
}

pub(super) fn rejected(blocker: &Blocker) -> Outcome {
    Outcome::dead(DeadReason::Rejected, format!("could not start at once: {blocker}"))
}

fn is_finer_than_timers(meter: &Meter) -> bool {
    let rate = meter.rate();
    rate.period < TIMER_GRAIN * rate.limit
}
