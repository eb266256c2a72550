//! A line's decisions: which runs start, and which never will.

use std::time::Duration;

use super::inputs::cancellation;
use super::{Effects, Line, WaitsFor};
use crate::model::{Blocker, BlockerCode, BlockerSet, DeadReason, OverLimit, Time};
use crate::throttle::{BodyRef, Departure, Destination, Meter, Rules, SLACK, Stage, Ticket};

/// Runs that are due closer together than this cannot each have a timer of their own.
const TIMER_GRAIN: Duration = Duration::from_millis(2);
/// A run is not given up for a silence that may be ours. Bounded, since its own reply may be what
/// breaks the connection.
const SPARE_ATTEMPTS: u32 = 2;
/// A throttle with a shorter interval is as fast as a node, and paces nothing.
const FINEST_PACE: Duration = Duration::from_micros(50);
/// How far behind the head bodies are read ahead.
const READ_AHEAD_RUNS: usize = 100;

/// What the keys of one function share on their way to its workers.
pub trait Gate {
    /// Takes a place for one request, or says why there is none.
    fn enter(&mut self) -> Result<(), BlockerCode>;

    /// What `enter` would say, without taking a place.
    fn look(&self) -> Result<(), BlockerCode>;

    /// For a run that is about to ask for its limits. While nobody subscribes, few may.
    fn approach(&mut self) -> Result<(), BlockerCode> {
        self.look()
    }

    /// For a run whose limits are charged. It tries for workers at once, since a charge that is
    /// left to lapse would have kept others waiting in vain.
    fn enter_charged(&mut self) -> Result<(), BlockerCode> {
        self.enter()
    }
}

/// A line's chance to decide.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub rules: Rules,
    pub now: Time,
    /// Bounds the cost of the runs that leave in this turn.
    pub quota: u32,
}

/// What the shard needs to know of a line between its turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outlook {
    /// When it next has something to do, unless an input or the gate comes first.
    pub due: Time,
    /// What keeps it waiting at the gate.
    pub gated: Option<BlockerCode>,
    /// Only its throttle holds it up, so being late costs it some of its rate.
    pub paced: bool,
    /// It has asked for named limits.
    pub asking: bool,
    /// Its head has its named limits, and must start before they lapse.
    pub has_pass: bool,
    pub waiting: u64,
    pub running: u32,
    pub head_cost: u32,
    /// When the event of its oldest unstarted run was stored.
    pub waiting_since: Time,
}

impl Outlook {
    pub const EMPTY: Self = Self {
        due: Time::NEVER,
        gated: None,
        paced: false,
        asking: false,
        has_pass: false,
        waiting: 0,
        running: 0,
        head_cost: 1,
        waiting_since: Time::NEVER,
    };

    pub fn has_runs(&self) -> bool {
        self.waiting > 0 || self.running > 0
    }
}

impl Line {
    pub fn turn(&mut self, turn: &Turn, gate: &mut dyn Gate, effects: &mut Effects) {
        if turn.quota > 0 {
            self.waits_for = WaitsFor::Schedule(self.scheduled(turn.now));
        }
        let mut quota = turn.quota;
        while quota > 0
            && let Some(cost) = self.step(turn, gate, effects)
        {
            quota = quota.saturating_sub(cost);
        }
        self.reschedule(&turn.rules, turn.now);
    }

    /// Notes what the head waits for. Call it when inputs or rules change a line outside a turn.
    pub fn reschedule(&mut self, rules: &Rules, now: Time) {
        self.review_asking(rules, now);
        let Some(head) = self.head() else {
            self.waits_for = WaitsFor::Work;
            return;
        };
        if self.gate_blocker().is_some() && rules.policy.worker.is_some() {
            return;
        }
        self.waits_for = match self.blockers(&head, rules, now).next() {
            None => WaitsFor::Schedule(self.scheduled(now)),
            // A due time is rounded up. Charging at it would lose the remainder with every run.
            Some(Blocker { code: BlockerCode::Throttled, retry_at: Some(due), .. }) => {
                WaitsFor::Schedule(due - Duration::from_nanos(1))
            }
            Some(_) => WaitsFor::Work,
        };
    }

    pub fn outlook(&self, rules: &Rules, now: Time) -> Outlook {
        let head = self.head();
        let gated = match self.waits_for {
            WaitsFor::Gate(code) if head.is_some() && rules.policy.worker.is_some() => Some(code),
            _ => None,
        };
        let awaits_pass = head.is_some_and(|head| self.awaits_pass(&head));
        let head_due = head.filter(|_| gated.is_none() && !awaits_pass).map(|head| {
            let lifts = self.blockers(&head, rules, now).map(|b| b.retry_at.unwrap_or(Time::NEVER));
            lifts.max().unwrap_or(now)
        });
        let is_undecided = awaits_pass && self.limit_blockers(now).next().is_none();
        let must_shed =
            self.doomed(rules, now).is_some() || (self.surplus(rules).is_some() && !is_undecided);
        let waiting_since = self.queue.oldest().map_or(Time::NEVER, |oldest| oldest.run.enqueued);
        let timers = [
            head_due,
            must_shed.then_some(now),
            self.started.as_ref().and_then(|started| Some(started.next_timer()?.0)),
            rules.policy.max_wait.map(|wait| waiting_since + wait),
        ];
        let due = timers.into_iter().flatten().min().unwrap_or(Time::NEVER);
        Outlook {
            due,
            gated,
            paced: matches!(self.waits_for, WaitsFor::Schedule(_))
                && rules.meter.is_some_and(|meter| head_due > Some(now) || self.outruns(&meter)),
            asking: self.is_asking(),
            has_pass: head.is_some_and(|head| self.has_pass(&head, now)),
            waiting: self.waiting(),
            running: self.running(),
            head_cost: head.map_or(1, |head| head.run.cost()),
            waiting_since,
        }
    }

    /// When a line with no runs becomes the same as a new one, and can be forgotten.
    pub fn blank_at(&self, rules: &Rules) -> Time {
        let own = self.own_controls().unwrap_or_default().still_standing(&rules.controls);
        let full_at = rules.meter.map_or(Time::ZERO, |meter| self.bucket.full_at(&meter));
        if own.paused { Time::NEVER } else { own.cooldown_until.max(full_at + SLACK) }
    }

    /// Bodies that the next turns will need.
    pub fn upcoming(&self) -> [Option<BodyRef>; 2] {
        [self.head(), self.queue.nth(READ_AHEAD_RUNS)].map(|ticket| Some(ticket?.run.body))
    }

    /// What keeps a run from starting if it is at the head, the gate apart. Admission and every
    /// report read this one list, so they cannot disagree.
    pub(super) fn blockers(
        &self,
        ticket: &Ticket,
        rules: &Rules,
        now: Time,
    ) -> impl Iterator<Item = Blocker> + use<> {
        let controls = self.controls(rules);
        let until = |code, at: Time| (at > now).then(|| Blocker::until(code, at));
        let concurrency = rules.policy.worker.and_then(|worker| worker.concurrency);
        let meter = rules.meter.filter(|_| !ticket.rank.exempt);
        let blockers = [
            rules.lacks_storage.then(|| BlockerCode::StorageFull.into()),
            concurrency
                .filter(|&most| self.running() >= most)
                .map(|_| BlockerCode::Concurrency.into()),
            meter.and_then(|m| {
                until(BlockerCode::Throttled, self.bucket.due(&m, ticket.run.weight))
            }),
        ];
        controls.holds(now).chain(blockers.into_iter().flatten())
    }

    pub(super) fn gate_blocker(&self) -> Option<BlockerCode> {
        match self.waits_for {
            WaitsFor::Gate(code) => Some(code),
            WaitsFor::Work | WaitsFor::Schedule(_) => None,
        }
    }

    pub(super) fn blockers_on_arrival(
        &self,
        ticket: Ticket,
        rules: &Rules,
        now: Time,
    ) -> BlockerSet {
        let own = self.blockers(&ticket, rules, now).map(|blocker| blocker.code);
        // Each run ahead counts as one unit here: summing their weights would make arrivals slow.
        let ahead = self.queue.len();
        let crowded = rules.meter.filter(|meter| {
            ahead > 0 && !ticket.rank.exempt && self.bucket.remaining(meter, now) <= ahead
        });
        let shared =
            self.limit_blockers(now).map(|blocker| blocker.code).chain(self.gate_blocker());
        own.chain(crowded.map(|_| BlockerCode::Throttled)).chain(shared).collect()
    }

    pub(super) fn note_no_workers(&mut self) {
        self.waits_for = WaitsFor::Gate(BlockerCode::NoWorkers);
    }

    /// Whether more runs wait than the bucket holds, so that the throttle sets their pace.
    fn outruns(&self, meter: &Meter) -> bool {
        let rate = meter.rate();
        self.queue.len() > rate.burst.into() && rate.period >= FINEST_PACE * rate.limit
    }

    fn scheduled(&self, now: Time) -> Time {
        match self.waits_for {
            WaitsFor::Schedule(at) => at.min(now),
            WaitsFor::Work | WaitsFor::Gate(_) => now,
        }
    }

    /// Does one thing, if there is one to do, and returns its cost.
    fn step(&mut self, turn: &Turn, gate: &mut dyn Gate, effects: &mut Effects) -> Option<u32> {
        self.ring_timer(turn, effects)
            .or_else(|| self.bury_doomed(turn, effects))
            .or_else(|| self.try_head(turn, gate, effects))
    }

    /// Times out an attempt or ends a backoff.
    fn ring_timer(&mut self, turn: &Turn, effects: &mut Effects) -> Option<u32> {
        let (_, ticket) = self.started.as_ref()?.next_timer().filter(|&(at, _)| at <= turn.now)?;
        if let Some(Stage::Running { unheard, .. }) = ticket.stage() {
            let mut rules = turn.rules;
            let attempts = &mut rules.policy.worker.get_or_insert_default().attempts;
            *attempts = attempts.saturating_add(if unheard { SPARE_ATTEMPTS } else { 0 });
            self.fail(ticket, "no reply within the timeout", &rules, turn.now, effects);
        } else {
            self.replace(&ticket, ticket.with(ticket.failures(), Stage::Due), effects);
        }
        Some(ticket.run.cost())
    }

    fn bury_doomed(&mut self, turn: &Turn, effects: &mut Effects) -> Option<u32> {
        let (ticket, reason, error) = self.doomed(&turn.rules, turn.now)?;
        self.bury(&ticket, reason, error, effects);
        Some(ticket.run.cost())
    }

    /// A run that must not start, whatever the throttle says.
    fn doomed(&self, rules: &Rules, now: Time) -> Option<(Ticket, DeadReason, String)> {
        let head = self.head()?;
        let may_end_behind_head =
            rules.policy.max_wait.is_some() || self.controls(rules).cancelled_through > 0;
        let oldest = if may_end_behind_head { self.queue.oldest() } else { None };
        if let Some(ticket) = oldest.into_iter().chain([head]).find(|t| self.is_cancelled(t, rules))
        {
            return Some((ticket, DeadReason::Cancelled, cancellation(rules)));
        }
        if let (Some(ticket), Some(wait)) = (oldest, rules.policy.max_wait)
            && ticket.run.enqueued + wait <= now
        {
            let error =
                format!("waited longer than max_wait ({})", humantime::format_duration(wait));
            return Some((ticket, DeadReason::Expired, error));
        }
        let burst = rules.meter?.rate().burst;
        (head.charge() > burst).then(|| {
            let error = format!("its weight {} is above the burst of {burst}", head.run.weight);
            (head, DeadReason::Overweight, error)
        })
    }

    /// A run that may not wait, should the head be blocked.
    fn surplus(&self, rules: &Rules) -> Option<(Ticket, DeadReason)> {
        if rules.policy.over_limit == OverLimit::Reject {
            return Some((self.queue.head()?, DeadReason::Rejected));
        }
        rules.policy.max_waiting.filter(|&most| self.queue.len() > most)?;
        Some((self.queue.newest()?, DeadReason::Overflow))
    }

    /// Starts the head if nothing blocks it, and otherwise sheds a run that may not wait.
    fn try_head(&mut self, turn: &Turn, gate: &mut dyn Gate, effects: &mut Effects) -> Option<u32> {
        let (head, rules) = (self.head()?, &turn.rules);
        let lacks_pass = self.lacks_pass(&head, rules, turn.now);
        let (is_awaited, has_pass) = (self.awaits_pass(&head), self.has_pass(&head, turn.now));
        let try_gate = |_| match (lacks_pass, has_pass) {
            (true, _) if is_awaited && gate.look() == Err(BlockerCode::NoWorkers) => Ok(()),
            (true, _) => gate.approach(),
            (false, true) => gate.enter_charged(),
            (false, false) => gate.enter(),
        };
        let blocker = if let Some(blocker) = self.blockers(&head, rules, turn.now).next() {
            blocker
        } else if let Some(Err(code)) = rules.policy.worker.map(try_gate) {
            self.waits_for = WaitsFor::Gate(code);
            self.note_first_blockers(head.run.seq, &[code.into()], effects);
            code.into()
        } else if lacks_pass {
            self.ask(&head, turn, effects);
            self.limit_blockers(turn.now).next()?
        } else {
            self.use_pass(&head, turn.now);
            self.start(head, turn, effects);
            return Some(head.run.cost());
        };
        let (ticket, reason) = self.surplus(rules)?;
        let error = match (reason, rules.policy.max_waiting) {
            (DeadReason::Overflow, Some(most)) => {
                format!("its line is full (max_waiting = {most})")
            }
            _ => format!("could not start at once: {blocker}"),
        };
        effects.refusals.push((ticket.run.seq, blocker));
        self.bury(&ticket, reason, error, effects);
        Some(ticket.run.cost())
    }

    fn start(&mut self, head: Ticket, turn: &Turn, effects: &mut Effects) {
        let Turn { rules, now, .. } = *turn;
        if let Some(meter) = rules.meter.filter(|_| !head.rank.exempt) {
            let scheduled =
                if is_finer_than_timers(&meter) { Time::ZERO } else { self.scheduled(now) };
            let earliest = scheduled.max(head.run.enqueued).clamp(now - SLACK, now);
            self.bucket.charge(&meter, head.run.weight, earliest);
            effects.spent += u64::from(head.run.weight);
        }
        let to = if let Some(worker) = rules.policy.worker {
            let running =
                Stage::Running { since: now, deadline: now + worker.timeout, unheard: false };
            self.replace(&head, head.with(head.failures(), running), effects);
            Destination::Worker { attempt: head.failures() + 1 }
        } else {
            self.finish(&head, effects);
            Destination::Runs
        };
        effects.departures.push(Departure { run: head.run, to });
    }
}

fn is_finer_than_timers(meter: &Meter) -> bool {
    let rate = meter.rate();
    rate.period < TIMER_GRAIN * rate.limit
}
