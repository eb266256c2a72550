//! What happens to a line. Taking it in starts no run, so a hibernating line needs no actor for it.

use std::time::Duration;

use super::{Effects, Line, Place, Ruling};
use crate::model::{BlockerCode, DeadReason, Rank, Time};
use crate::throttle::{BodyRef, Bucket, Control, Rules, Run, Stage, Ticket};

const MAX_BACKOFF: Duration = Duration::from_secs(3600);
/// Keeps a worker that answers `Retry-After: 0` from spinning an unthrottled key.
const MIN_COOLDOWN: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Arrive(Run, Rank),
    /// A run was admitted, but its stream was full. What it was charged stays spent.
    Return(Run, Rank),
    /// Runs that took `spent` units left later than the slack allows.
    LeftLate {
        spent: u64,
        at: Time,
    },
    /// `request` is the time at which the answered request was admitted.
    Reply {
        seq: u64,
        request: Time,
        reply: WorkerReply,
    },
    /// Replies may have been lost until now.
    Unheard,
    Control(Control),
    Ruling(Ruling),
    Cancel {
        seq: u64,
    },
    /// A run's body has been copied.
    Moved {
        place: Place,
        to: BodyRef,
    },
}

/// What became of a request to a worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WorkerReply {
    Done,
    Progress,
    /// A 429.
    Later {
        until: Option<Time>,
    },
    /// A 429 for which a named limit cools down.
    LimitReached {
        until: Time,
    },
    /// Another attempt may succeed.
    Failed(String),
    /// No attempt can.
    Refused(String),
    /// Nobody subscribes, so nothing started.
    NoWorkers,
    /// The last owner may or may not have sent it.
    Unknown,
}

impl Line {
    pub fn absorb(&mut self, input: &Input, rules: &Rules, now: Time, effects: &mut Effects) {
        match *input {
            Input::Arrive(run, rank) => {
                let first_blockers = self.blockers_on_arrival(Ticket::fresh(run, rank), rules, now);
                let ticket = Ticket::fresh(Run { first_blockers, ..run }, rank);
                self.insert(ticket);
                effects.arrived(ticket);
            }
            Input::Return(run, rank) => {
                let ticket = Ticket::fresh(run, rank);
                self.insert(ticket);
                effects.joined(ticket);
            }
            Input::LeftLate { spent, at } => {
                if let Some(meter) = &rules.meter {
                    self.bucket = self.bucket.after_leaving(meter, spent, at);
                    if let Some(started) = &mut self.started {
                        started.last_charge = started.last_charge.max(at);
                    }
                    effects.changed = true;
                }
            }
            Input::Reply { seq, request, ref reply } => {
                if let Some(ticket) = self.find_started(seq) {
                    self.hear(ticket, request, reply, rules, now, effects);
                }
            }
            Input::Unheard => self.listen_longer(rules, now, effects),
            Input::Control(control) => self.obey(control, rules, effects),
            Input::Ruling(ref ruling) => self.take_ruling(ruling, effects),
            Input::Cancel { seq } => {
                if let Some(ticket) = self.find(seq) {
                    self.bury(
                        &ticket,
                        DeadReason::Cancelled,
                        "cancelled on request".into(),
                        effects,
                    );
                }
            }
            Input::Moved { place, to } => {
                if let Some(old) = self.get(place) {
                    let new = Ticket { run: Run { body: to, ..old.run }, ..old };
                    self.replace(&old, new, effects);
                    effects.unpinned.push(old.run);
                    effects.pinned.push(new.run);
                }
            }
        }
    }

    /// Leaves each worker time for its next report of progress.
    fn listen_longer(&mut self, rules: &Rules, now: Time, effects: &mut Effects) {
        let earliest = now + rules.policy.worker.unwrap_or_default().timeout / 2;
        for ticket in Vec::from_iter(self.started_from(0)) {
            if let Some(Stage::Running { since, deadline, .. }) = ticket.stage() {
                let stage =
                    Stage::Running { since, deadline: deadline.max(earliest), unheard: true };
                self.replace(&ticket, ticket.with(ticket.failures(), stage), effects);
            }
        }
    }

    fn obey(&mut self, control: Control, rules: &Rules, effects: &mut Effects) {
        effects.changed = true;
        if control == Control::Reset {
            self.bucket = Bucket::default();
            return;
        }
        let own = self.controls.get_or_insert_default();
        **own = own.still_standing(&rules.controls);
        own.apply(control);
        if matches!(control, Control::Cancel { .. }) {
            self.cancel_started(rules, effects);
        }
    }

    /// Ends the cancelled runs that wait for another attempt. Those that wait for their first go
    /// in turns, since there may be millions.
    fn cancel_started(&mut self, rules: &Rules, effects: &mut Effects) {
        let cancelled = |ticket: &Ticket| {
            !matches!(ticket.stage(), Some(Stage::Running { .. }))
                && self.is_cancelled(ticket, rules)
        };
        for ticket in self.started_from(0).filter(cancelled).collect::<Vec<_>>() {
            self.bury(&ticket, DeadReason::Cancelled, cancellation(rules), effects);
        }
    }

    /// How many waiting runs a cancel through that event would end, that no earlier one has.
    pub fn cancellable(&self, through: u64, rules: &Rules) -> u64 {
        let earlier = self.controls(rules).cancelled_through;
        let is_covered = |ticket: &Ticket| earlier < ticket.run.seq && ticket.run.seq <= through;
        let started = self.started_from(0).filter(|it| !it.is_running() && is_covered(it)).count();
        let ends = [self.queue.oldest(), self.queue.newest()];
        // A line may hold millions, and usually all of them are covered.
        let queued = match ends.iter().flatten().all(is_covered) {
            true => self.queue.len(),
            false => self.queue.from(Self::FRONT).filter(is_covered).count() as u64,
        };
        started as u64 + queued
    }

    pub(super) fn is_cancelled(&self, ticket: &Ticket, rules: &Rules) -> bool {
        rules.removed || ticket.run.seq <= self.controls(rules).cancelled_through
    }

    fn hear(
        &mut self,
        ticket: Ticket,
        request: Time,
        reply: &WorkerReply,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let worker = rules.policy.worker.unwrap_or_default();
        let is_current =
            matches!(ticket.stage(), Some(Stage::Running { since, .. }) if since == request);
        let due_again = ticket.with(ticket.failures(), Stage::Due);
        match reply {
            // However late it comes, the work is done, and doing it again would help nobody.
            WorkerReply::Done => self.finish(&ticket, effects),
            _ if !is_current => {}
            WorkerReply::Progress => {
                let running = Stage::Running {
                    since: request,
                    deadline: now + worker.timeout,
                    unheard: false,
                };
                self.replace(&ticket, ticket.with(ticket.failures(), running), effects);
            }
            WorkerReply::Later { until } => {
                let until = until.unwrap_or(now + worker.backoff).max(now + MIN_COOLDOWN);
                self.obey(Control::Cooldown { until }, rules, effects);
                self.replace(&ticket, due_again, effects);
            }
            &WorkerReply::LimitReached { until } => {
                // No limit holds back an exempt run, so its key has to.
                let until = Some(if ticket.rank.exempt { until } else { now });
                self.hear(ticket, request, &WorkerReply::Later { until }, rules, now, effects);
            }
            WorkerReply::Failed(error) => self.fail(ticket, error, rules, now, effects),
            WorkerReply::Refused(error) => {
                self.bury(&ticket, DeadReason::Failed, error.clone(), effects)
            }
            WorkerReply::NoWorkers => {
                if let (Some(meter), Some(started)) = (&rules.meter, &self.started) {
                    self.bucket.refund(meter, ticket.charge(), request, started.last_charge);
                }
                self.note_no_workers();
                let unstarted = Ticket::fresh(ticket.run, ticket.rank);
                let back = if ticket.failures() == 0 { unstarted } else { due_again };
                self.replace(&ticket, back, effects);
                self.note_first_blockers(ticket.run.seq, &[BlockerCode::NoWorkers.into()], effects);
            }
            WorkerReply::Unknown => self.replace(&ticket, due_again, effects),
        }
    }

    /// Counts a failed attempt, and schedules the next one if there is one.
    pub(super) fn fail(
        &mut self,
        ticket: Ticket,
        error: &str,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let worker = rules.policy.worker.unwrap_or_default();
        let failures = ticket.failures() + 1;
        if failures >= worker.attempts {
            let error = format!("attempt {failures} of {}: {error}", worker.attempts);
            self.bury(&ticket, DeadReason::Failed, error, effects);
        } else if self.is_cancelled(&ticket, rules) {
            self.bury(&ticket, DeadReason::Cancelled, cancellation(rules), effects);
        } else {
            let doubled = worker.backoff.saturating_mul(2_u32.saturating_pow(failures - 1));
            let until = now + doubled.min(MAX_BACKOFF.max(worker.backoff));
            self.replace(&ticket, ticket.with(failures, Stage::BackingOff { until }), effects);
        }
    }
}

pub(super) fn cancellation(rules: &Rules) -> String {
    if rules.removed { "its function was removed" } else { "cancelled on request" }.into()
}
