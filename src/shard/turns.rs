//! Which lines get a turn, and when.
//!
//! Lines that are due take turns, as many in each round as the budget allows. So a line with a
//! backlog gets no more turns than any other (G6).

use std::time::Duration;

use super::{CONFIRM_DELAY, Job, LineIndex, Report, Route, Shard};
use crate::model::{LineId, Time};
use crate::throttle::{Line, LineState, Outlook, RoundTurn, Scope, Turn};

/// Bounds a round when very many keys fall due together. It is four times what a round can serve.
const MAX_TIMERS_PER_ROUND: usize = 4096;
/// Empty lines are forgotten on whole seconds, so that they wake the shard together.
const FORGET_GRAIN_NANOS: u64 = 1_000_000_000;
/// Each panic of a key costs a recovery from the journal. This allows four a second.
const REST_AFTER_PANIC: Duration = Duration::from_millis(250);

/// About how many runs one round may deal with. With none, lines only take in their inputs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// For lines that lose rate or a grant by waiting.
    pub urgent: u32,
    pub other: u32,
}

impl Shard {
    /// When the next round has something to do, unless an input comes or the waker is woken first.
    pub fn poll_timeout(&self) -> Time {
        self.next_decision().min(self.broker.next_exchange())
    }

    /// Leaves out the exchanges with pools, which a line that waits for a grant repeats for ever.
    pub(super) fn next_decision(&self) -> Time {
        let has_changes = self.cancels.has_unwritten()
            || self.functions.values().any(|function| function.controls_changed);
        if has_changes || self.has_ready_lines() || self.snapshot_is_due() {
            return Time::ZERO;
        }
        let commit_by = self.commit_by.unwrap_or(Time::NEVER);
        let others = [
            commit_by,
            self.confirm_at(),
            self.node.permits_due,
            self.broker.next_expiry(),
            self.overrides.next_expiry(),
        ];
        others.into_iter().fold(self.lines.next_timer(), Time::min)
    }

    /// Whether lines have inputs or turns that cannot wait for the next round.
    pub fn has_news(&self) -> bool {
        self.commit_by == Some(Time::ZERO) || self.has_ready_lines()
    }

    /// Whether a line could start a run, and waits only for its turn.
    pub fn has_ready_lines(&self) -> bool {
        self.lines.has_ready()
    }

    /// Begins a round: gives the lines their inputs, and picks those that get a turn. The shard
    /// has all the replies that workers sent up to `heard_until`.
    pub fn poll_jobs(&mut self, now: Time, heard_until: Time, budget: Budget) -> Vec<Job> {
        self.expire_overrides(now);
        self.accept_permits(now);
        let touched = Vec::from_iter(self.touched.keys().copied());
        self.give_all_inputs(now);
        self.fire_timers(now);

        let mut jobs = Vec::new();
        for (is_urgent, all) in [(true, budget.urgent), (false, budget.other)] {
            let picked = self.pick(is_urgent, all);
            let (count, room_bytes) = (picked.len().max(1) as u32, self.room_bytes());
            for index in picked {
                let entry = &self.lines[index];
                let has_unacknowledged = self.flights.has_runs_of(&entry.id);
                // A line may double what it holds, so a fast key is not held to a slow one's share.
                let room_bytes =
                    (room_bytes / count).max(entry.outlook.cleared_bytes.min(room_bytes));
                let budget_for_deaths = (budget.other / count).max(1);
                let round =
                    RoundTurn { heard_until, budget_for_deaths, room_bytes, has_unacknowledged };
                jobs.push(self.job(index, now, Scope::Round(round), (all / count).max(1)));
            }
        }
        // A line that is awake gets its inputs through its actor, even if it has no turn.
        for index in touched {
            if self.touched.get(&index).is_some_and(|touch| touch.given < touch.inputs.len()) {
                jobs.push(self.job(index, now, Scope::Send, 0));
            }
        }
        jobs
    }

    pub fn handle_report(&mut self, mut report: Report, now: Time) {
        let claims = report.effects.claims.take().filter(|_| report.outlook.has_open_claims);
        if let Some(claims) = claims {
            self.claims.push((self.line_id(report.index).clone(), claims));
        }
        self.add_to_flight(report.index, std::mem::take(&mut report.effects.sent));
        // What cleared runs change is committed at leisure, since nothing waits for it.
        let deadline = if report.scope == Scope::Send { now + CONFIRM_DELAY } else { Time::ZERO };
        let touch = self.touch_by(report.index, deadline);
        (touch.effects, touch.summary) = (report.effects, report.summary);
        if let Some(line) = report.line {
            self.lines.hibernate(report.index, line);
        }
        self.schedule(report.index, report.outlook, now);
    }

    /// Takes back a line from its actor between two jobs.
    pub fn handle_hibernation(&mut self, index: LineIndex, line: Box<Line>) {
        self.lines.hibernate(index, line);
    }

    /// In place of a report, if the key's actor panicked. The line gets no turn until
    /// [`handle_lost_line`](Self::handle_lost_line), which must come before the next round.
    pub fn handle_panic(&mut self, index: LineIndex) {
        self.set_send_time(index, Time::NEVER);
        self.touch(index).is_lost = true;
    }

    /// The line becomes what `committed`, a recovery from the journal, holds of it, and is given
    /// its inputs again.
    pub fn handle_lost_line(&mut self, index: LineIndex, committed: &mut Self, now: Time) {
        let line =
            committed.lines.find(self.line_id(index)).and_then(|it| committed.lines.wake(it));
        let mut line = line.unwrap_or_default();
        for it in self.last_record.corrections.iter().filter(|it| it.id == *self.line_id(index)) {
            line.redo(&it.summary, &it.changes);
        }
        self.lines.hibernate(index, line);
        let touch = self.touch(index);
        (touch.effects, touch.given, touch.is_lost) = Default::default();
        // The journal may name cleared runs, which the line has forgotten now.
        touch.effects.changed = true;
        self.give_inputs(index, now);
        self.repeat_label_cancels_in(index..index + 1, now);
        if let Some(outlook) = self.give_inputs(index, now) {
            let due = outlook.due.max(now + REST_AFTER_PANIC);
            self.schedule(index, Outlook { due, ..outlook }, now);
        }
    }

    /// Gives each hibernating line its new inputs.
    pub fn give_all_inputs(&mut self, now: Time) {
        for index in Vec::from_iter(self.touched.keys().copied()) {
            if let Some(outlook) = self.give_inputs(index, now) {
                self.schedule(index, outlook, now);
            }
        }
    }

    /// The same for one line.
    pub fn give_inputs_to(&mut self, id: &LineId, now: Time) {
        if let Some(index) = self.lines.find(id)
            && let Some(outlook) = self.give_inputs(index, now)
        {
            self.schedule(index, outlook, now);
        }
    }

    /// Takes back what the chosen lines have cleared, and works out anew when they are due.
    pub(super) fn reschedule_where(&mut self, now: Time, is_chosen: impl Fn(&LineId) -> bool) {
        for index in 0..self.lines.end() {
            if self.lines.get(index).is_some_and(|entry| is_chosen(&entry.id)) {
                self.reschedule(index, now);
            }
        }
    }

    /// The same for one line, unless it is awake.
    pub(super) fn reschedule(&mut self, index: LineIndex, now: Time) {
        let rules = self.rules_of(self.line_id(index));
        if let Some(line) = self.lines[index].line_mut() {
            line.take_back();
            line.reschedule(&rules, now);
            let outlook = line.outlook(&rules, now);
            self.schedule(index, outlook, now);
        }
    }

    /// Gives a line its new inputs, unless it is awake.
    pub(super) fn give_inputs(&mut self, index: LineIndex, now: Time) -> Option<Outlook> {
        let rules = self.rules_of(self.line_id(index));
        let (line, touch) = (self.lines[index].line_mut()?, self.touched.get_mut(&index)?);
        for input in touch.give_inputs() {
            line.handle_input(
                &touch.inputs[input],
                &self.node.workers,
                &rules,
                now,
                &mut touch.effects,
            );
        }
        line.reschedule(&rules, now);
        touch.summary = line.summary();
        Some(line.outlook(&rules, now))
    }

    fn fire_timers(&mut self, now: Time) {
        for _ in 0..MAX_TIMERS_PER_ROUND {
            let Some(index) = self.lines.pop_timer(now) else { return };
            let outlook = self.lines[index].outlook;
            if !outlook.is_empty() {
                self.lines.make_ready(index, outlook.state == LineState::Paced);
            } else if self.touched.contains_key(&index) {
                self.lines.set_timer(index, now + CONFIRM_DELAY);
            } else {
                let function = self.lines.forget(index).function;
                let totals = &mut self.function_mut(&function).totals;
                totals.lines -= 1;
                totals.learned -= u64::from(outlook.has_learned);
            }
        }
    }

    fn pick(&mut self, is_urgent: bool, mut budget: u32) -> Vec<LineIndex> {
        let mut picked = Vec::new();
        while budget > 0
            && let Some(index) = self.lines.pop_ready(is_urgent)
        {
            budget = budget.saturating_sub(self.lines[index].outlook.head_cost);
            picked.push(index);
        }
        picked
    }

    pub(super) fn job(&mut self, index: LineIndex, now: Time, scope: Scope, budget: u32) -> Job {
        let (name, rules) = (&self.lines[index].id.function, self.rules_of(self.line_id(index)));
        let function = self.functions.get_mut(name).expect("a function outlasts its lines");
        let allowance = match scope {
            Scope::Round(_) => function.permit_waiters.take_allowance(index),
            Scope::Send => 0,
        };
        let workers = self.node.access(name, function, allowance, now);
        let turn = Turn { rules, now, scope, budget, workers };
        let (line, touch) = (self.lines.wake(index), self.touched.entry(index).or_default());
        let inputs = touch.give_inputs().map(|input| touch.inputs[input].clone()).collect();
        let effects = std::mem::take(&mut touch.effects);
        Job { index, line, may_stay_awake: true, inputs, turn, effects }
    }

    /// Has a line that has cleared runs look at them at that time.
    pub(super) fn set_send_time(&mut self, index: LineIndex, at: Time) {
        let old = std::mem::replace(&mut self.lines[index].outlook.send_at, at);
        if old != Time::NEVER || at != Time::NEVER {
            let has_workers = self.rules(&self.line_id(index).function).policy.worker.is_some();
            let route = if has_workers { Route::Workers } else { Route::Stream };
            self.flights.move_timer(index, old, route, at);
        }
    }

    /// Takes in a line's new outlook, and puts the line where that says it should wait.
    fn schedule(&mut self, index: LineIndex, outlook: Outlook, now: Time) {
        self.set_send_time(index, outlook.send_at);
        let was_cleared = self.lines[index].outlook.cleared_bytes;
        self.cleared_bytes =
            self.cleared_bytes + u64::from(outlook.cleared_bytes) - u64::from(was_cleared);
        if was_cleared > 0 && outlook.cleared_bytes == 0 {
            // The journal must hear that the line has taken its runs back.
            let summary = self.lines[index].line().map(Line::summary);
            let touch = self.touch_by(index, now + CONFIRM_DELAY);
            touch.effects.changed = true;
            summary.into_iter().for_each(|summary| touch.summary = summary);
        }
        let rules = outlook.is_empty().then(|| self.rules_of(self.line_id(index)));
        let entry = &mut self.lines[index];
        let old = std::mem::replace(&mut entry.outlook, outlook);
        let function = self.functions.get_mut(&entry.id.function);
        let function = function.expect("a function outlasts its lines");
        function.totals.waiting = function.totals.waiting + outlook.waiting - old.waiting;
        function.totals.cancelled = function.totals.cancelled + outlook.cancelled - old.cancelled;
        function.totals.running =
            function.totals.running + u64::from(outlook.running) - u64::from(old.running);
        function.totals.learned =
            function.totals.learned + u64::from(outlook.has_learned) - u64::from(old.has_learned);
        function.permit_waiters.update(index, &old, &outlook, now);
        if old.has_open_claims && !outlook.has_open_claims {
            self.claims.push((entry.id.clone(), Default::default()));
        }

        let timer = if let Some((line, rules)) = entry.line_mut().zip(rules) {
            let grains = line.blank_at(&rules).max(now).as_nanos() / FORGET_GRAIN_NANOS;
            Time::from_nanos((grains + 1).saturating_mul(FORGET_GRAIN_NANOS))
        } else if outlook.due <= now {
            let is_urgent = old.state == LineState::Paced
                || matches!(outlook.state, LineState::Paced | LineState::Granted);
            self.lines.make_ready(index, is_urgent);
            Time::NEVER
        } else {
            outlook.due
        };
        self.lines.set_timer(index, timer);
    }
}
