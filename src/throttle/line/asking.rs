//! A line's side of the named limits: it asks for passes, and starts a run only on its pass.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Effects, Line};
use crate::model::{Blocker, DeadReason, OverLimit, Time};
use crate::throttle::{Rules, Run, SLACK, Ticket, Turn};

/// A line asks for twice as many runs as it has lately started, and for at least this many.
const LEAST_ASKED: u32 = 8;
const HALF_LIFE: Duration = Duration::from_millis(25);

/// What the named limits have to say to a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// The run's limits are charged, and it may start before `lapses`.
    Pass { seq: u64, lapses: Time },
    /// The run waits for its limits.
    Blocked { seq: u64, blockers: Vec<Blocker> },
    /// The run may not wait, and would have to.
    Rejected { seq: u64, blocker: Box<Blocker> },
    /// No wait would help the run.
    Unfit { seq: u64, reason: DeadReason, error: String },
    /// What the line asked for has been forgotten, and its passes are void.
    AskAgain,
}

/// None of it is stored: a shard's next owner asks again.
#[derive(Debug, Default)]
pub(super) struct Asking {
    /// The limits may know of runs of this line.
    is_standing: bool,
    /// The head, while there is nothing to do but wait for its pass.
    awaited: Option<u64>,
    /// How many of the runs that it last asked for have not started.
    asked: u32,
    blocked: Option<(u64, Vec<Blocker>)>,
    passes: VecDeque<(u64, Time)>,
    /// Passes used, halved for each half-life up to `used_at`.
    used: u32,
    used_at: Time,
}

impl Line {
    pub(super) fn take_ruling(&mut self, ruling: &Ruling, effects: &mut Effects) {
        let asking = self.asking.get_or_insert_default();
        let (seq, reason, error) = match ruling {
            &Ruling::Pass { seq, lapses } => {
                (asking.awaited, asking.blocked) = (None, None);
                return asking.passes.push_back((seq, lapses));
            }
            Ruling::Blocked { seq, blockers } => {
                asking.blocked = Some((*seq, blockers.clone()));
                return self.note_first_blockers(*seq, blockers, effects);
            }
            Ruling::AskAgain => {
                (asking.awaited, asking.asked) = (None, 0);
                return asking.passes.clear();
            }
            Ruling::Rejected { seq, blocker } => {
                effects.refusals.push((*seq, Blocker::clone(blocker)));
                (*seq, DeadReason::Rejected, format!("could not start at once: {blocker}"))
            }
            Ruling::Unfit { seq, reason, error } => (*seq, *reason, error.clone()),
        };
        (asking.awaited, asking.asked) = (None, asking.asked.saturating_sub(1));
        if let Some(ticket) = self.find(seq).filter(|ticket| !ticket.is_running()) {
            self.bury(&ticket, reason, error, effects);
        }
    }

    pub(super) fn lacks_pass(&self, head: &Ticket, rules: &Rules, now: Time) -> bool {
        rules.policy.limited && !head.rank.exempt && !self.has_pass(head, now)
    }

    pub(super) fn has_pass(&self, head: &Ticket, now: Time) -> bool {
        let mut passes = self.asking.iter().flat_map(|asking| &asking.passes);
        passes.any(|&(seq, lapses)| seq == head.run.seq && now < lapses)
    }

    pub(super) fn use_pass(&mut self, head: &Ticket, now: Time) {
        if let Some(asking) = &mut self.asking {
            asking.passes.retain(|&(seq, _)| seq != head.run.seq);
            let half_lives = now.since(asking.used_at).as_nanos() / HALF_LIFE.as_nanos();
            if half_lives > 0 {
                (asking.used, asking.used_at) = (asking.used >> half_lives.min(31), now);
            }
            (asking.used, asking.asked) = (asking.used + 1, asking.asked.saturating_sub(1));
        }
    }

    pub(super) fn is_asking(&self) -> bool {
        self.asking.as_ref().is_some_and(|asking| asking.is_standing)
    }

    pub(super) fn awaits_pass(&self, head: &Ticket) -> bool {
        self.asking.as_ref().is_some_and(|asking| asking.awaited == Some(head.run.seq))
    }

    /// What the limits last said holds up the head.
    pub(super) fn limit_blockers(&self, now: Time) -> impl Iterator<Item = Blocker> {
        let blocked = self.asking.as_ref().and_then(|asking| asking.blocked.as_ref());
        let of_head = blocked.filter(|(seq, _)| self.head().is_some_and(|it| it.run.seq == *seq));
        of_head.into_iter().flat_map(|(_, blockers)| blockers).map(move |blocker| Blocker {
            retry_at: blocker.retry_at.filter(|&at| at > now),
            ..blocker.clone()
        })
    }

    /// The places of `max_in_flight` that the line will need once its limits answer. One that its
    /// own partition holds up needs none, since that says nothing of when other lines can go.
    pub(super) fn places_asked(&self) -> u32 {
        let Some(asking) = &self.asking else { return 0 };
        let mut blockers = asking.blocked.iter().flat_map(|(_, blockers)| blockers);
        if blockers.any(|blocker| blocker.partition.is_some()) { 0 } else { asking.asked }
    }

    /// How many runs it would like to ask for.
    pub(super) fn appetite(&self, Turn { rules, quota, .. }: &Turn) -> u32 {
        let used = self.asking.as_ref().map_or(0, |asking| asking.used);
        let appetite = match rules.policy.over_limit {
            OverLimit::Delay => used.saturating_mul(2).max(LEAST_ASKED),
            OverLimit::Reject => *quota,
        };
        let concurrency = rules.policy.worker.and_then(|worker| worker.concurrency);
        appetite.min(*quota).min(concurrency.map_or(u32::MAX, |most| most - self.running()))
    }

    /// Asks for the head, and for the runs behind it that nothing else would hold up: `count` at most.
    pub(super) fn ask(&mut self, head: &Ticket, count: u32, turn: &Turn, effects: &mut Effects) {
        if self.awaits_pass(head) {
            return;
        }
        let (Turn { rules, now, .. }, count) = (*turn, count as usize);
        let mut next = Vec::from_iter(self.due_again().take(count));
        next.extend(self.queue.from(head.place()).take(count));
        next.sort_by_key(Ticket::place);
        let mut bucket = self.bucket;
        let could_start = |ticket: &Ticket| {
            let is_due = rules.meter.is_none_or(|meter| {
                let is_due = bucket.due(&meter, ticket.run.weight) <= now;
                bucket.charge(
                    &meter,
                    ticket.run.weight,
                    ticket.run.enqueued.clamp(now - SLACK, now),
                );
                is_due
            });
            is_due && ticket.may_wait(&rules) == head.may_wait(&rules)
        };
        let asked = Vec::from_iter(next.into_iter().take(count).take_while(could_start));
        let asking = self.asking.get_or_insert_default();
        (asking.is_standing, asking.awaited) = (true, Some(head.run.seq));
        asking.asked = asked.len() as u32;
        // Asking for a run again ends its earlier grant.
        asking.passes.clear();
        effects.asked = Some(asked);
    }

    /// Stops asking unless only its limits hold up the head.
    pub(super) fn review_asking(&mut self, rules: &Rules, now: Time) {
        if self.asking.is_none() {
            return;
        }
        let is_free = |head: Ticket| self.blockers(&head, rules, now).next().is_none();
        let goes_on = rules.policy.limited
            && self.gate_blocker().is_none()
            && self.head().is_some_and(is_free);
        // The broker gives back the passes of a line that waits at the gate.
        let keeps_passes = self.waiting() > 0 && self.gate_blocker().is_none();
        self.asking.take_if(|asking| {
            asking.passes.retain(|&(_, lapses)| now < lapses && keeps_passes);
            if !goes_on {
                (asking.is_standing, asking.awaited, asking.blocked) = (false, None, None);
                asking.asked = 0;
            }
            !asking.is_standing && asking.passes.is_empty()
        });
    }

    pub(super) fn note_first_blockers(
        &mut self,
        seq: u64,
        blockers: &[Blocker],
        effects: &mut Effects,
    ) {
        if let Some(old) = self.head().filter(|head| head.run.seq == seq)
            && old.run.first_blockers == Default::default()
        {
            let first_blockers = blockers.iter().map(|blocker| blocker.code).collect();
            effects.arrivals.held += 1;
            self.replace(&old, Ticket { run: Run { first_blockers, ..old.run }, ..old }, effects);
        }
    }
}
