//! What a line tells its shard between two turns.

use std::time::Duration;

use super::{Line, WaitsFor};
use crate::model::{BlockerCode, Time};
use crate::throttle::{BodyRef, Bucket, Meter, Rules, SLACK, Ticket};

/// A throttle with a shorter interval is as fast as a node, and paces nothing.
const FINEST_PACE: Duration = Duration::from_micros(50);
/// How far behind the head bodies are read ahead.
const READ_AHEAD_RUNS: usize = 100;
/// In a line of several priorities, no more runs than this are counted for `Outlook::wanted`.
const MOST_COUNTED: usize = 64;

/// What the shard needs to know of a line between its turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outlook {
    /// When it next has something to do, unless an input or the gate comes first.
    pub due: Time,
    /// What keeps it waiting at the gate.
    pub gated: Option<BlockerCode>,
    /// The priority of the run at its head.
    pub priority: i64,
    /// While it waits at the gate or has `asked`, how many places it could use at that priority.
    pub wanted: u32,
    /// For how many places it has asked its named limits.
    pub asked: u32,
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
        priority: 0,
        wanted: 0,
        asked: 0,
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
        let asked = rules.policy.worker.map_or(0, |_| self.places_asked());
        let wanting = head.filter(|_| gated.is_some() || asked > 0);
        Outlook {
            due,
            gated,
            priority: head.map_or(0, |head| head.priority()),
            wanted: wanting.map_or(0, |head| self.wanted(&head, rules, now).max(asked)),
            asked,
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
        let full_at = match rules.meter {
            Some(meter) => self.bucket.full_at(&meter),
            None if self.bucket == Bucket::default() => Time::ZERO,
            None => rules.owes_until,
        };
        if own.paused { Time::NEVER } else { own.cooldown_until.max(full_at + SLACK) }
    }

    /// Bodies that the next turns will need.
    pub fn upcoming(&self) -> [Option<BodyRef>; 2] {
        [self.head(), self.queue.nth(READ_AHEAD_RUNS)].map(|ticket| Some(ticket?.run.body))
    }

    /// Whether more runs wait than the bucket holds, so that the throttle sets their pace.
    fn outruns(&self, meter: &Meter) -> bool {
        let rate = meter.rate();
        self.queue.len() > rate.burst.into() && rate.period >= FINEST_PACE * rate.limit
    }

    /// How many runs of the head's priority could start now if the gate let them. It may be too high.
    fn wanted(&self, head: &Ticket, rules: &Rules, now: Time) -> u32 {
        let is_level = |ticket: &Ticket| ticket.rank == head.rank;
        let count = |tickets: &mut dyn Iterator<Item = Ticket>| {
            tickets.take(MOST_COUNTED).take_while(is_level).count() as u64
        };
        let queued = match self.queue.only_rank() == Some(head.rank) {
            true => self.queue.len(),
            false => count(&mut self.queue.from(head.place())),
        };
        let concurrency = rules.policy.worker.and_then(|worker| worker.concurrency);
        let bounds = [
            Some(queued + count(&mut self.due_again())),
            concurrency.map(|most| most.saturating_sub(self.running()).into()),
            rules.meter.filter(|_| !head.rank.exempt).map(|it| self.bucket.remaining(&it, now)),
        ];
        bounds.into_iter().flatten().fold(u32::MAX.into(), u64::min).max(1) as u32
    }
}
