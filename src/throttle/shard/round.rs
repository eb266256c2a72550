//! Which lines get a turn, and when.

use std::time::Duration;

use super::{Asked, Job, Report, ShardState, SlotId, Want};
use crate::model::{FunctionName, LineId, Time};
use crate::throttle::{Line, Outlook, Places, Turn};

/// Bounds a round when very many keys fall due together.
const MAX_TIMERS_PER_ROUND: usize = 4096;
/// Empty lines are forgotten together, so that each does not wake the shard.
const FORGET_GRAIN_NANOS: u64 = 1_000_000_000;
/// Keeps a key that panics at every turn from slowing the others.
const REST_AFTER_PANIC: Duration = Duration::from_millis(250);

impl ShardState {
    /// When the next round has something to do, unless an input comes first.
    pub fn next_due(&self) -> Time {
        let unwritten = !self.touched.is_empty()
            || self.cancels.has_unwritten()
            || self.functions.values().any(|f| f.controls_changed);
        let busy = unwritten || self.has_ready_lines() || self.snapshot_is_due();
        if busy { Time::ZERO } else { self.slots.next_timer() }
    }

    /// Whether a line could start a run, and waits only for its turn.
    pub fn has_ready_lines(&self) -> bool {
        self.slots.ready() > 0
    }

    /// Takes in the inputs, and picks lines whose runs will cost about `quota`, and `paced_quota`
    /// more for those that their throttles pace.
    pub fn plan(&mut self, now: Time, quota: u32, paced_quota: u32) -> Vec<Job> {
        let touched: Vec<_> = self.touched.keys().copied().collect();
        for &slot in &touched {
            if let Some(outlook) = self.absorb(slot, now) {
                self.schedule(slot, outlook, now);
            }
        }
        self.ring_timers(now);

        // Paced lines lose rate by waiting, so they share a quota of their own.
        let mut jobs = Vec::new();
        for (paced, quota) in [(true, paced_quota), (false, quota)] {
            let picked = self.pick(paced, quota);
            let share = (quota / picked.len().max(1) as u32).max(1);
            jobs.extend(picked.into_iter().map(|slot| self.job(slot, now, share)));
        }
        for slot in touched {
            if self.touched.get(&slot).is_some_and(|touch| touch.given < touch.inputs.len()) {
                jobs.push(self.job(slot, now, 0));
            }
        }
        jobs
    }

    pub fn report(&mut self, mut report: Report, now: Time) {
        if let Some(tickets) = report.effects.asked.take().filter(|_| report.outlook.asking) {
            self.asked.push((self.line_id(report.slot).clone(), tickets));
        }
        let touch = self.touched.entry(report.slot).or_default();
        (touch.effects, touch.summary) = (report.effects, report.summary);
        self.slots[report.slot].line = report.line;
        self.schedule(report.slot, report.outlook, now);
    }

    /// Takes back a line from its actor between two jobs.
    pub fn hibernate(&mut self, slot: SlotId, line: Box<Line>) {
        self.slots[slot].line = Some(line);
    }

    /// Replaces a line whose actor panicked by the one that the journal holds.
    pub fn restore_line(&mut self, slot: SlotId, journal: &mut Self, now: Time) {
        let committed = journal.slots.find(self.line_id(slot));
        let line = committed.and_then(|committed| journal.slots[committed].line.take());
        self.slots[slot].line = Some(line.unwrap_or_default());
        let touch = self.touched.entry(slot).or_default();
        (touch.effects, touch.given) = Default::default();
        if let Some(outlook) = self.absorb(slot, now) {
            let due = outlook.due.max(now + REST_AFTER_PANIC);
            self.schedule(slot, Outlook { due, ..outlook }, now);
        }
    }

    /// Functions with lines that wait at the gate.
    pub fn parked_functions(&self) -> impl Iterator<Item = &FunctionName> {
        self.functions.iter().filter(|(_, f)| !f.parked.is_empty()).map(|(name, _)| name)
    }

    /// What they want, the highest priority first.
    pub fn wants(&self, function: &FunctionName) -> impl Iterator<Item = Want> {
        self.functions.get(function).into_iter().flat_map(|function| function.parked.wants())
    }

    /// What the function's lines have asked their named limits for, the highest priority first.
    pub fn asked_places(&self, function: &FunctionName) -> impl Iterator<Item = (i64, Asked)> {
        self.functions.get(function).into_iter().flat_map(|function| function.asking.iter())
    }

    pub fn is_parked(&self, line: &LineId) -> bool {
        self.slots.find(line).is_some_and(|slot| self.slots[slot].parked.is_some())
    }

    /// Gives another turn to those that are first in line for so many places.
    pub fn unpark(&mut self, function: &FunctionName, places: u64) {
        let Some(function) = self.functions.get_mut(function) else { return };
        for number in function.parked.first_for(places) {
            let slot = &mut self.slots[number];
            slot.parked.take().inspect(|&turn| function.parked.remove(turn, &slot.outlook));
            self.slots.make_ready(number, false);
        }
    }

    /// The function's gate, if this is its only shard.
    pub fn places(&self, function: &FunctionName) -> Places {
        let most = self.rules(function).policy.worker.unwrap_or_default().max_in_flight;
        let running = self.functions.get(function).map_or(0, |it| it.totals.running);
        let least_priority = self.wants(function).next().map_or(i64::MIN, |want| want.priority);
        Places { free: most.saturating_sub(running as u32), least_priority, has_workers: true }
    }

    /// Works out anew when the chosen hibernating lines are due.
    pub(super) fn review_where(&mut self, now: Time, chosen: impl Fn(&LineId) -> bool) {
        for slot in 0..self.slots.end() {
            if self.slots.get(slot).is_some_and(|slot| chosen(&slot.id))
                && let rules = self.rules(&self.slots[slot].id.function)
                && let Some(line) = &mut self.slots[slot].line
            {
                line.reschedule(&rules, now);
                let outlook = line.outlook(&rules, now);
                self.schedule(slot, outlook, now);
            }
        }
    }

    /// Gives a line its inputs, if it is hibernating.
    pub(super) fn absorb(&mut self, slot: SlotId, now: Time) -> Option<Outlook> {
        let rules = self.rules(&self.slots[slot].id.function);
        let (line, touch) = (self.slots[slot].line.as_mut()?, self.touched.get_mut(&slot)?);
        for index in touch.give_inputs() {
            line.absorb(&touch.inputs[index], &rules, now, &mut touch.effects);
        }
        line.reschedule(&rules, now);
        touch.summary = line.summary();
        Some(line.outlook(&rules, now))
    }

    fn ring_timers(&mut self, now: Time) {
        for _ in 0..MAX_TIMERS_PER_ROUND {
            let Some(slot) = self.slots.pop_timer(now) else { return };
            let outlook = self.slots[slot].outlook;
            if outlook.has_runs() {
                self.slots.make_ready(slot, outlook.paced);
            } else {
                self.slots.forget(slot);
            }
        }
    }

    fn pick(&mut self, paced: bool, mut quota: u32) -> Vec<SlotId> {
        let mut picked = Vec::new();
        while quota > 0
            && let Some(slot) = self.slots.pop_ready(paced)
        {
            quota = quota.saturating_sub(self.slots[slot].outlook.head_cost);
            picked.push(slot);
        }
        picked
    }

    fn job(&mut self, slot: SlotId, now: Time, quota: u32) -> Job {
        let function = self.slots[slot].id.function.clone();
        let turn = Turn { rules: self.rules(&function), now, quota };
        let line = self.slots[slot].line.take();
        let touch = self.touched.entry(slot).or_default();
        let inputs = touch.give_inputs().map(|index| touch.inputs[index].clone()).collect();
        let effects = std::mem::take(&mut touch.effects);
        Job { slot, function, line, may_stay_awake: true, inputs, turn, effects }
    }

    fn schedule(&mut self, number: SlotId, outlook: Outlook, now: Time) {
        let slot = &mut self.slots[number];
        let old = std::mem::replace(&mut slot.outlook, outlook);
        let function = self.functions.entry(slot.id.function.clone()).or_default();
        function.totals.waiting = function.totals.waiting + outlook.waiting - old.waiting;
        function.totals.running =
            function.totals.running + u64::from(outlook.running) - u64::from(old.running);
        if old.asking && !outlook.asking {
            self.asked.push((slot.id.clone(), Vec::new()));
        }
        function.asking.replace(&old, &outlook);
        let turn = slot.parked.take().inspect(|&turn| function.parked.remove(turn, &old));
        if outlook.gated.is_some() {
            let kept = turn.filter(|_| old.priority == outlook.priority);
            slot.parked = Some(function.parked.add(number, &outlook, kept));
        }

        let timer = if let Some(line) = slot.line.as_ref().filter(|_| !outlook.has_runs()) {
            let blank_at = line.blank_at(&function.controls.govern(function.configured)).max(now);
            let grains = blank_at.as_nanos() / FORGET_GRAIN_NANOS + 1;
            Time::from_nanos(grains.saturating_mul(FORGET_GRAIN_NANOS))
        } else if outlook.due <= now {
            self.slots.make_ready(number, old.paced || outlook.paced || outlook.has_pass);
            Time::NEVER
        } else {
            outlook.due
        };
        self.slots.set_timer(number, timer);
    }
}
