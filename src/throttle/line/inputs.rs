//! What happens to a line. Taking it in starts no run, so a hibernating line needs no actor for it.

use super::admit::overweight;
use super::{ClearedRange, Effects, LimitReply, Line, WorkerReply};
use crate::model::{DeadReason, EventPosition, Extras, Rank, Time};
use crate::throttle::{
    AttemptId, BodyRef, Bucket, Control, Decided, Departure, Destination, NodeWorkers, Outcome,
    Place, Rules, Run, RunInfo, RunState,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Arrival(RunInfo, Rank, Extras),
    /// A run was admitted, but its stream was full. What it was charged stays spent.
    Return(RunInfo, Rank, Extras),
    /// A run that has left the line is known to be in its stream, and its function has `history`.
    Stored(RunInfo),
    /// Runs that took `spent` units were sent only `at`, which is later than the slack allows.
    SentLate {
        spent: u64,
        at: Time,
    },
    /// The record that names the cleared runs is stored.
    ClearanceStored,
    /// A cleared run was sent `at`, before the line was rebuilt from the journal.
    Sent {
        place: Place,
        at: Time,
    },
    /// The last owner had cleared these runs.
    InDoubt(ClearedRange),
    /// An earlier owner has stored this run `at`.
    Found {
        place: Place,
        at: Time,
    },
    /// No earlier owner has stored this run, or ever will.
    NotFound(Place),
    WorkerReply(AttemptId, WorkerReply),
    /// Workers' replies may have been lost until now.
    RepliesLost,
    LimitReply(LimitReply),
    Control(Control),
    /// The key has other rules than before.
    Retune,
    CancelRun(EventPosition),
    /// A run's body has been copied.
    BodyMoved {
        place: Place,
        to: BodyRef,
    },
}

impl Line {
    pub fn handle_input(
        &mut self,
        input: &Input,
        node: &NodeWorkers,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        self.retune(rules, now);
        match *input {
            Input::Arrival(info, rank, extras) => {
                let mut run = Run::queued(info, rank).with_extras(extras);
                self.set_share(extras.share, rules);
                run.info.first_blockers = self.blockers_on_arrival(&run, rules, now);
                self.insert(run);
                effects.arrived(run);
                if let Some(outcome) = overweight(&run, rules) {
                    self.finish(&run, outcome, now, effects);
                }
            }
            Input::Stored(run) => {
                // The record's departure needs the run's headers, so the body stays until that is sent.
                effects.pinned.push(run);
                effects.unpinned.push(run);
                effects.departures.push(Departure { run, to: Destination::Stored, at: now });
                effects.changed = true;
            }
            Input::Return(info, rank, extras) => {
                let run = Run::queued(info, rank).with_extras(extras);
                self.take_back();
                self.insert(run);
                effects.joined(run);
            }
            Input::SentLate { spent, at } => {
                if let Some(meter) = self.meter(rules) {
                    self.bucket = self.bucket.after_sending(&meter, spent, at);
                    if let Some(started) = &mut self.started {
                        started.last_charge = started.last_charge.max(at);
                    }
                    effects.changed = true;
                }
            }
            Input::ClearanceStored => self.handle_clearance_stored(now),
            Input::Sent { place, at } => self.redo_send(place, at, rules, effects),
            Input::InDoubt(range) => self.handle_doubt(range, rules, now, effects),
            Input::Found { place, at } => self.handle_found(place, at, rules, effects),
            Input::NotFound(place) => self.handle_not_found(place, effects),
            Input::WorkerReply(attempt, ref reply) => {
                self.handle_worker_reply(attempt, reply, node, rules, now, effects);
            }
            Input::RepliesLost => self.handle_replies_lost(rules, now, effects),
            Input::LimitReply(ref reply) => self.handle_limit_reply(reply, now, effects),
            Input::Control(control) => self.handle_control(control, rules, now, effects),
            Input::Retune => {
                self.take_back();
                effects.changed = true;
            }
            Input::CancelRun(event) => {
                if let Some(run) = self.find(event) {
                    self.decide(run, Decided::Cancelled, rules, now, effects);
                }
            }
            Input::BodyMoved { place, to } => {
                if let Some(old) = self.get(place) {
                    let new = Run { info: RunInfo { body: to, ..old.info }, ..old };
                    self.replace(&old, new, effects);
                    effects.unpinned.push(old.info);
                    effects.pinned.push(new.info);
                }
            }
        }
    }

    /// Ends a run at once, or else when the attempt under way has ended. No other attempt follows.
    pub(super) fn decide(
        &mut self,
        run: Run,
        how: Decided,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let mut new = run;
        match (&mut new.state, how) {
            (RunState::Running { decided, .. }, _) => {
                *decided = Some(how).max(*decided);
                self.replace(&run, new, effects);
            }
            (_, Decided::Done) => self.finish(&run, Outcome::Done, now, effects),
            (_, Decided::Cancelled) => self.finish(&run, cancelled(rules), now, effects),
        }
    }

    pub(super) fn handle_control(
        &mut self,
        control: Control,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        effects.changed = true;
        self.take_back();
        if control == Control::Reset {
            self.bucket = Bucket::default();
            self.forget_learned();
            return self.retune(rules, now);
        }
        let own = self.controls.get_or_insert_default();
        **own = own.still_standing(&rules.controls);
        own.apply(control);
        if matches!(control, Control::Resume | Control::ResumeAll) {
            self.resume_failed(effects);
        }
        if matches!(control, Control::Cancel { .. }) {
            self.set_aside_cancelled(rules);
            let ends = |run: &Run| !run.is_running() && self.is_cancelled(run, rules);
            for run in Vec::from_iter(self.started().filter(ends)) {
                self.finish(&run, cancelled(rules), now, effects);
            }
        }
    }

    /// How many waiting runs a cancel through that sequence would end, that no earlier one covers.
    pub fn cancellable(&self, through: u64, rules: &Rules) -> u64 {
        let covered = self.controls(rules).cancelled_through.saturating_add(1)..=through;
        let is_covered = |run: &Run| covered.contains(&run.event().sequence());
        let started = self.started().filter(|run| !run.is_running() && is_covered(run)).count();
        // A line may hold millions, and usually all of them are covered.
        let queued =
            match [self.queue.oldest(), self.queue.newest()].iter().flatten().all(is_covered) {
                true => self.queue.len(),
                false => self.queue.from(Place::FRONT).filter(is_covered).count() as u64,
            };
        started as u64 + queued
    }

    pub(super) fn is_cancelled(&self, run: &Run, rules: &Rules) -> bool {
        rules.removed
            || run.event().sequence() <= self.controls(rules).cancelled_through
            || matches!(run.state, RunState::Running { decided: Some(Decided::Cancelled), .. })
    }
}

pub(super) fn cancelled(rules: &Rules) -> Outcome {
    let error = if rules.removed { "its function was removed" } else { "cancelled on request" };
    Outcome::dead(DeadReason::Cancelled, error)
}
