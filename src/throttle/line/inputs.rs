//! What happens to a line. Taking it in starts no run, so a hibernating line needs no actor for it.

use super::{Effects, Line, Place, Ruling, WorkerReply};
use crate::model::{DeadReason, Rank, Time};
use crate::throttle::{BodyRef, Bucket, Control, Outcome, Rules, Run, Stage, Ticket};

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
                    self.cancel(ticket, rules, effects);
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

    /// An attempt under way may finish, and no other follows it.
    fn cancel(&mut self, ticket: Ticket, rules: &Rules, effects: &mut Effects) {
        match ticket.is_running() {
            true => self.replace(&ticket, ticket.with_outcome(Outcome::Cancelled), effects),
            false => self.bury(&ticket, DeadReason::Cancelled, cancellation(rules), effects),
        }
    }

    pub(super) fn obey(&mut self, control: Control, rules: &Rules, effects: &mut Effects) {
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
        rules.removed
            || ticket.run.seq <= self.controls(rules).cancelled_through
            || ticket.past().outcome == Some(Outcome::Cancelled)
    }
}

pub(super) fn cancellation(rules: &Rules) -> String {
    if rules.removed { "its function was removed" } else { "cancelled on request" }.into()
}
