//! A line's decisions: which runs start, and which never will.

use std::time::Duration;

use super::inputs::cancellation;
use super::{Effects, Line, WaitsFor};
use crate::model::{Blocker, BlockerCode, BlockerSet, DeadReason, OverLimit, Time};
use crate::throttle::{Departure, Destination, Gate, Meter, Rules, SLACK, Ticket};

/// Runs that are due closer together than this cannot each have a timer of their own.
const TIMER_GRAIN: Duration = Duration::from_millis(2);

/// A line's chance to decide.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub rules: Rules,
    pub now: Time,
    /// Bounds the cost of the runs that leave in this turn.
    pub quota: u32,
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

    fn scheduled(&self, now: Time) -> Time {
        match self.waits_for {
            WaitsFor::Schedule(at) => at.min(now),
            WaitsFor::Work | WaitsFor::Gate(_) => now,
        }
    }

    /// Does one thing, if there is one to do, and returns its cost.
    fn step(&mut self, turn: &Turn, gate: &mut dyn Gate, effects: &mut Effects) -> Option<u32> {
        self.ring_timer(turn, gate, effects)
            .or_else(|| self.bury_doomed(turn, effects))
            .or_else(|| self.try_head(turn, gate, effects))
    }

    fn bury_doomed(&mut self, turn: &Turn, effects: &mut Effects) -> Option<u32> {
        let (ticket, reason, error) = self.doomed(&turn.rules, turn.now)?;
        self.bury(&ticket, reason, error, effects);
        Some(ticket.run.cost())
    }

    /// A run that must not start, whatever the throttle says.
    pub(super) fn doomed(&self, rules: &Rules, now: Time) -> Option<(Ticket, DeadReason, String)> {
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
    pub(super) fn surplus(&self, rules: &Rules) -> Option<(Ticket, DeadReason)> {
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
        let blocker = if let Some(blocker) = self.blockers(&head, rules, turn.now).next() {
            blocker
        } else if self.step_aside(head, turn, gate, effects) {
            return Some(head.run.cost());
        } else {
            match self.pass_gate(&head, turn, gate) {
                Err(code) => {
                    self.waits_for = WaitsFor::Gate(code);
                    self.note_first_blockers(head.run.seq, &[code.into()], effects);
                    code.into()
                }
                Ok(runs) if lacks_pass => {
                    self.ask(&head, runs, turn, effects);
                    self.limit_blockers(turn.now).next()?
                }
                Ok(_) => {
                    self.use_pass(&head, turn.now);
                    self.start(head, turn, effects);
                    return Some(head.run.cost());
                }
            }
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

    /// Takes a place for a head that can start. For one that lacks its named limits, it returns how
    /// many runs the line may ask them for.
    fn pass_gate(
        &self,
        head: &Ticket,
        turn: &Turn,
        gate: &mut dyn Gate,
    ) -> Result<u32, BlockerCode> {
        let (has_workers, priority) = (turn.rules.policy.worker.is_some(), head.priority());
        if self.lacks_pass(head, &turn.rules, turn.now) {
            return match self.places_asked() {
                _ if !has_workers => Ok(self.appetite(turn)),
                0 if self.awaits_pass(head)
                    && gate.look(priority) == Err(BlockerCode::NoWorkers) =>
                {
                    Ok(0)
                }
                0 => gate.approach(priority, self.appetite(turn)),
                asked => Ok(asked),
            };
        }
        match (has_workers, self.has_pass(head, turn.now)) {
            (false, _) => Ok(1),
            (true, true) => gate.enter_charged(priority).map(|()| 1),
            (true, false) => gate.enter(priority).map(|()| 1),
        }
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
            self.begin_attempt(head, &worker, now, effects)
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
