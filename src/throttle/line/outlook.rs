//! What a line tells its shard between two turns.

use super::{Line, WaitsFor};
use crate::model::{BlockerCode, Share, Time};
use crate::throttle::{Bucket, Meter, Rules, Run, SLACK, SizedBody};

/// The body of the run this far behind the head is read ahead. At 10,000 a second that is 10 ms
/// before it is needed.
const READ_AHEAD_RUNS: usize = 100;
/// In a line of several priorities, [`Outlook::permits_wanted`] counts no more runs than this, so
/// that an outlook stays cheap. A line that could use more says so again after its next turn.
const MOST_COUNTED: usize = 64;

/// How a shard should treat a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineState {
    /// Its head waits for a worker permit, and gets a turn when the shard is offered one.
    AwaitsPermit,
    /// Only its throttle holds it up, so a late turn costs it some of its rate (G3).
    Paced,
    /// Its head has a grant of its named limits, and must start before that expires.
    Granted,
    /// It is empty, blocked, or free to run as fast as it gets turns. A late turn costs only time.
    Unhurried,
}

/// What the shard needs to know of a line between its turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outlook {
    pub state: LineState,
    /// When the line next has something to do, unless an input or a permit comes first.
    pub due: Time,
    /// When its next cleared run may be sent.
    pub send_at: Time,
    /// The memory that the bodies of its cleared runs take.
    pub cleared_bytes: u32,
    /// The priority of the run at its head.
    pub priority: i64,
    pub share: Share,
    pub has_learned: bool,
    /// While the line waits for permits or grants: how many permits it could use at that priority.
    pub permits_wanted: u32,
    /// How many permits it will need for the runs that it has claimed named limits for.
    pub permits_awaited: u32,
    pub has_open_claims: bool,
    pub waiting: u64,
    pub running: u32,
    /// The waiting runs that back off, and those behind one that does in an `ordered` key.
    pub backing_off: u32,
    /// The first thing that holds up the other waiting runs.
    pub blocker: Option<BlockerCode>,
    /// Cancelled runs whose dead letters are yet to be written.
    pub cancelled: u64,
    pub head_cost: u32,
    /// When the event of its oldest queued run was stored.
    pub waiting_since: Time,
}

impl Outlook {
    pub const EMPTY: Self = Self {
        state: LineState::Unhurried,
        due: Time::NEVER,
        send_at: Time::NEVER,
        cleared_bytes: 0,
        priority: 0,
        share: Share::ONE,
        has_learned: false,
        permits_wanted: 0,
        permits_awaited: 0,
        has_open_claims: false,
        waiting: 0,
        running: 0,
        backing_off: 0,
        blocker: None,
        cancelled: 0,
        head_cost: 1,
        waiting_since: Time::NEVER,
    };

    pub fn unfinished(&self) -> u64 {
        self.waiting + u64::from(self.running)
    }

    pub fn is_empty(&self) -> bool {
        self.unfinished() + self.cancelled == 0
    }
}

impl Line {
    pub fn outlook(&self, rules: &Rules, now: Time) -> Outlook {
        let (head, has_workers) = (self.head(), rules.policy.worker.is_some());
        let awaits_permit = head.is_some() && has_workers && self.permit_blocker().is_some();
        let awaits_grant = head.is_some_and(|head| self.awaits_grant(&head));
        let head_due = head.filter(|_| !awaits_permit && !awaits_grant).map(|head| {
            let ends =
                self.blockers(&head, rules, now).map(|it| it.retry_at.unwrap_or(Time::NEVER));
            ends.max().unwrap_or(now)
        });
        let starts_only_cleared = self.starts_only_cleared(rules, now);
        let next_turn = match (&self.clearance, head.zip(head_due)) {
            (Some(clearance), _) => Some(clearance.renew_at),
            (None, Some((head, due))) if self.waits_for_time(&head, rules, now) => {
                Some(if self.has_booked_grant() {
                    now
                } else {
                    due - self.plans_ahead_by(&head, rules)
                })
            }
            (None, _) => head_due,
        };
        let is_paced = starts_only_cleared
            || matches!(self.head_waits_for, WaitsFor::Schedule(_))
                && self
                    .meter(rules)
                    .is_some_and(|it| head_due > Some(now) || self.has_backlog(&it));
        let state = match head {
            _ if awaits_permit => LineState::AwaitsPermit,
            _ if is_paced => LineState::Paced,
            Some(head) if self.grant_for(&head, now).is_some() => LineState::Granted,
            _ => LineState::Unhurried,
        };

        // No run is turned away before the limits have said that the head must wait.
        let is_undecided = awaits_grant && self.limit_blockers(now).next().is_none();
        let has_surplus = match starts_only_cleared {
            true => self.surplus_while_clearing(rules, now).is_some(),
            false => self.surplus(rules).is_some() && !is_undecided,
        };
        let must_end_a_run = has_surplus
            || self.blocked_surplus(rules).is_some()
            || self.cancelled.is_some()
            || self.next_removal(rules, now).is_some();
        let waiting_since = self.queue.oldest().map_or(Time::NEVER, |oldest| oldest.info.enqueued);
        let timers = [
            next_turn,
            must_end_a_run.then_some(now),
            self.started.as_ref().and_then(|started| started.next_timer()?.state.timer()),
            self.first_to_expire(rules).map(|run| run.expires_at(rules)),
        ];

        let permits_awaited = if has_workers { self.permits_awaited() } else { 0 };
        let wanting = head.filter(|_| awaits_permit || permits_awaited > 0);
        Outlook {
            state,
            due: timers.into_iter().flatten().min().unwrap_or(Time::NEVER),
            send_at: self.send_at(rules),
            cleared_bytes: self.clearance.as_ref().map_or(0, |clearance| clearance.bytes),
            priority: head.map_or(0, |head| head.priority()),
            share: self.share(rules),
            has_learned: self.learned().is_some(),
            permits_wanted: wanting
                .map_or(0, |head| self.could_start(&head, rules, now).max(permits_awaited)),
            permits_awaited,
            has_open_claims: self.has_open_claims(),
            waiting: self.waiting(),
            running: self.running(),
            backing_off: self.backing_off(rules),
            blocker: self.first_blocker(head.as_ref(), rules, now),
            cancelled: self.cancelled_count(),
            head_cost: head.map_or(1, |head| head.info.cost()),
            waiting_since,
        }
    }

    fn backing_off(&self, rules: &Rules) -> u32 {
        match self.started.as_ref().map_or(0, |started| started.resting()) {
            1.. if rules.policy.is_ordered() => self.waiting().try_into().unwrap_or(u32::MAX),
            resting => resting,
        }
    }

    fn first_blocker(&self, head: Option<&Run>, rules: &Rules, now: Time) -> Option<BlockerCode> {
        let Some(head) = head else {
            return self.partition_lines()?.all_blockers().next().map(|blocker| blocker.code);
        };
        let mut blockers = self.blockers(head, rules, now).chain(self.limit_blockers(now));
        let pace = match self.is_booked() {
            true => Some(BlockerCode::LimitReached),
            false => {
                self.meter(rules).filter(|it| self.has_backlog(it)).map(|_| BlockerCode::Throttled)
            }
        };
        blockers.next().map(|blocker| blocker.code).or(self.permit_blocker()).or(pace)
    }

    /// When a line with no runs becomes the same as a new one, and can be forgotten.
    pub fn blank_at(&self, rules: &Rules) -> Time {
        let own = self.own_controls().unwrap_or_default().still_standing(&rules.controls);
        let full_at = match self.meter(rules) {
            Some(meter) => self.bucket.full_at(&meter),
            None if self.bucket == Bucket::default() => Time::ZERO,
            None => rules.owes_until,
        };
        let held_until = if own.holds.paused { Time::NEVER } else { own.holds.cooldown_until };
        held_until.max(full_at + SLACK).max(self.remembers_until(rules))
    }

    /// Bodies that the next turns will need. A line that takes turns with many others, and so has a
    /// small `budget`, looks less far ahead, since their bodies share one cache.
    pub fn upcoming(&self, budget: u32) -> [Option<SizedBody>; 2] {
        let ahead = READ_AHEAD_RUNS.min(2 * budget as usize);
        [self.head(), self.queue.nth(ahead)].map(|run| Some(run?.info.sized_body()))
    }

    /// Whether more runs wait than the bucket holds, so that the throttle sets their pace.
    pub(super) fn has_backlog(&self, meter: &Meter) -> bool {
        self.queue.len() > meter.rate().burst.into() && meter.paces()
    }

    /// How many runs of the head's priority could start now if they had permits. It may be too
    /// high.
    fn could_start(&self, head: &Run, rules: &Rules, now: Time) -> u32 {
        let count = |runs: &mut dyn Iterator<Item = Run>| {
            runs.take(MOST_COUNTED).take_while(|run| run.rank == head.rank).count() as u64
        };
        let queued = match self.queue.only_rank() == Some(head.rank) {
            true => self.queue.len(),
            false => count(&mut self.queue.from(head.place())),
        };
        let bounds = [
            Some(queued + count(&mut self.due_again())),
            rules.policy.most_running().map(|most| most.saturating_sub(self.running()).into()),
            self.meter(rules)
                .filter(|_| !head.rank.exempt)
                .map(|it| self.bucket.remaining(&it, now)),
        ];
        bounds.into_iter().flatten().fold(u32::MAX.into(), u64::min).max(1) as u32
    }
}
