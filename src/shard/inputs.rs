//! What happens to a shard: configurations, new runs, workers' replies and operators' controls.
//!
//! An input for one line is only queued here. The line takes it in during the next round.

use std::collections::BTreeMap;

use super::{CancelOutcome, LimitFeedback, Record, Shard};
use crate::model::{EventPosition, Extras, FunctionName, Key, LineId, RunId, Share, Time};
use crate::throttle::{AttemptId, BodyRef, Control, Input, Place, Rules, Run, RunKey, WorkerReply};

impl Shard {
    /// Replaces the rules of all functions. Every line must be hibernating.
    pub fn handle_rules(&mut self, mut rules: BTreeMap<FunctionName, Rules>, now: Time) {
        self.lines.assert_all_hibernate();
        rules.keys().for_each(|name| _ = self.function_mut(name));
        let (mut changed, last_charge) =
            (Vec::new(), self.last_record.at.max(self.flights.last_sent));
        for (name, function) in &mut self.functions {
            let new = rules.remove(name);
            let old = std::mem::replace(&mut function.configured, new);
            if old != new {
                changed.push(name.clone());
            }
            // A shard that hears late of a new rate has charged by the old meter meanwhile. By a
            // faster one, those charges would count as partly repaid from the start. By a slower
            // one, a key would stand still for all that it had rightly sent.
            let meters = old.and_then(|it| it.meter).zip(new.and_then(|it| it.meter));
            if let Some((old, new)) =
                meters.filter(|(old, new)| old != new && last_charge > new.since())
            {
                let (from, to) = (old.reading(last_charge), new.reading(last_charge));
                self.lines.of_function(name).for_each(|line| line.rebase(from, to));
            }
        }
        for name in &changed {
            if self.rules(name).removed {
                // Removal cancels every run, whatever its sequence.
                self.control_started(name, Control::Cancel { through: 0 });
            }
        }
        if !changed.is_empty() {
            let is_changed = |line: &LineId| changed.binary_search(&line.function).is_ok();
            self.reschedule_where(now, is_changed);
            // The journal must learn from when a key's own meter has had its new rate.
            let tuned = self
                .lines
                .iter()
                .filter(|(_, it)| is_changed(&it.id) && it.hibernating().has_own_meter());
            for index in Vec::from_iter(tuned.map(|(index, _)| index)) {
                self.touch(index).inputs.push(Input::Retune);
            }
        }
    }

    /// A new run. Its `id` is worked out only while a cancel is pending.
    pub fn handle_arrival(
        &mut self,
        line: &LineId,
        run: Run,
        share: Share,
        id: impl FnOnce() -> RunId,
    ) {
        self.queue_input(line, Input::Arrival(run.info, run.rank, extras_of(&run, share)));
        self.cancel_if_covered(line, &run, id);
    }

    /// A run that was admitted goes back to its line, because the runs stream is full.
    pub fn handle_return(&mut self, line: &LineId, run: Run, id: RunId) {
        let has_history = self.has_history(&line.function);
        self.returned.extend(has_history.then(|| RunKey::new(&line.function, run.event())));
        self.queue_input(line, Input::Return(run.info, run.rank, extras_of(&run, Share::ONE)));
        self.cancel_if_covered(line, &run, || id);
    }

    pub fn handle_body_moved(&mut self, line: &LineId, place: Place, to: BodyRef) {
        self.queue_input(line, Input::BodyMoved { place, to });
    }

    pub fn handle_worker_reply(&mut self, attempt: AttemptId, reply: WorkerReply) {
        if let Some(index) = self.attempts.line_of(attempt.run) {
            self.touch(index).inputs.push(Input::WorkerReply(attempt, reply));
        }
    }

    /// What a worker's reply says about named limits. It counts even if the run has ended.
    pub fn handle_limit_feedback(&mut self, attempt: AttemptId, feedback: LimitFeedback) {
        self.broker.handle_feedback(attempt, feedback);
        // If the run has ended, no line asks for the round that passes this on.
        self.commit_by = Some(Time::ZERO);
    }

    /// The record's requests may never have been sent, so those that have no reply go again.
    pub fn handle_requests_in_doubt(&mut self, record: &Record) {
        for (line, departure) in record.departures().filter(|(_, it)| it.is_request()) {
            self.handle_worker_reply(departure.attempt_id(&line.function), WorkerReply::Unknown);
        }
    }

    /// Workers' replies may have been lost until now.
    pub fn handle_replies_lost(&mut self) {
        for index in self.attempts.lines() {
            self.touch(index).inputs.push(Input::RepliesLost);
        }
    }

    /// Applies a control to one key, which must be hibernating, or to a whole function, for which
    /// every line must be. Returns when the cooldown there ends.
    pub fn handle_control(
        &mut self,
        function: &FunctionName,
        key: Option<Key>,
        control: Control,
        now: Time,
    ) -> Time {
        let rules = self.rules(function);
        let mut before = rules.controls;
        if let Some(key) = key {
            let id = LineId { function: function.clone(), key };
            before = self.hibernating_line(&id).map_or(before, |line| line.controls(&rules));
            self.queue_input(&id, Input::Control(control));
        } else {
            self.lines.assert_all_hibernate();
            let entry = self.function_mut(function);
            entry.controls.apply(control);
            entry.controls_changed = true;
            if let Control::Cancel { .. } | Control::ResumeAll = control {
                self.control_started(function, control);
            }
            self.reschedule_where(now, |line| line.function == *function);
        }
        match control {
            Control::Cooldown { until } => until.max(before.holds.cooldown_until),
            _ => before.holds.cooldown_until,
        }
    }

    /// Cancels one run of a hibernating line. An attempt under way may finish, and no other
    /// follows.
    pub fn handle_cancel_run(&mut self, line: &LineId, event: EventPosition) -> CancelOutcome {
        let Some(run) = self.hibernating_line(line).and_then(|line| line.find(event)) else {
            return CancelOutcome::NotFound;
        };
        self.queue_input(line, Input::CancelRun(event));
        if run.is_running() { CancelOutcome::WasRunning } else { CancelOutcome::WasWaiting }
    }

    pub(super) fn queue_input(&mut self, line: &LineId, input: Input) {
        let index = self.find_or_add_line(line);
        self.touch(index).inputs.push(input);
    }

    /// No turn looks at a run that backs off until it is due, nor at one that has failed. So a
    /// control of its whole function is also given to its line.
    fn control_started(&mut self, function: &FunctionName, control: Control) {
        for index in self.attempts.lines() {
            if self.line_id(index).function == *function {
                self.touch(index).inputs.push(Input::Control(control));
            }
        }
    }
}

fn extras_of(&Run { partitions, tags, .. }: &Run, share: Share) -> Extras {
    Extras { share, partitions, tags, ..Extras::default() }
}
