//! Which lines get a turn, and when.

use std::time::Duration;

use super::{Job, Report, ShardState, SlotId};
use crate::model::{FunctionName, LineId, Time};
use crate::throttle::{Line, Outlook, Turn};

/// Bounds a round when very many keys fall due together.
const MAX_TIMERS_PER_ROUND: usize = 4096;
/// Empty lines are forgotten together, so that each does not wake the shard.
const FORGET_GRAIN_NANOS: u64 = 1_000_000_000;
/// Keeps a key that panics at every turn from slowing the others.
const REST_AFTER_PANIC: Duration = Duration::from_millis(250);

impl ShardState {
    /// When the next round has something to do, unless an input comes first.
    pub fn next_due(&self) -> Time {
        let busy = self.slots.ready() > 0 || !self.touched.is_empty() || self.snapshot_is_due();
        if busy { Time::ZERO } else { self.slots.next_timer() }
    }

    /// Lines that could start a run and wait only for their turn.
    pub fn ready_lines(&self) -> usize {
        self.slots.ready()
    }

    /// Takes in the inputs, and picks lines whose runs will cost about `quota`.
    pub fn plan(&mut self, now: Time, quota: u32) -> Vec<Job> {
        let touched: Vec<_> = self.touched.keys().copied().collect();
        touched.iter().for_each(|&slot| self.absorb(slot, now));
        self.ring_timers(now);

        // A paced line asks for little, and loses rate if it gets less. The others share the quota.
        let (paced, unpaced) = (self.pick(true, quota), self.pick(false, quota));
        let share = (quota / unpaced.len().max(1) as u32).max(1);
        let mut turns: Vec<_> = paced.into_iter().map(|slot| (slot, quota)).collect();
        turns.extend(unpaced.into_iter().map(|slot| (slot, share)));
        for slot in touched.into_iter().filter(|&slot| self.slots[slot].line.is_none()) {
            if !turns.iter().any(|&(chosen, _)| chosen == slot) {
                turns.push((slot, 0));
            }
        }
        turns.into_iter().map(|(slot, quota)| self.job(slot, now, quota)).collect()
    }

    pub fn report(&mut self, report: Report, now: Time) {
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
        let rules = self.rules(&self.slots[slot].id.function);
        let touch = self.touched.entry(slot).or_default();
        touch.effects = Default::default();
        if let Some(line) = &mut self.slots[slot].line {
            touch
                .inputs
                .iter()
                .for_each(|input| line.absorb(input, &rules, now, &mut touch.effects));
            touch.summary = line.summary();
            let outlook = line.outlook(&rules, now);
            self.schedule(
                slot,
                Outlook { due: outlook.due.max(now + REST_AFTER_PANIC), ..outlook },
                now,
            );
        }
    }

    /// Functions with lines that wait at the gate.
    pub fn parked_functions(&self) -> impl Iterator<Item = &FunctionName> {
        self.functions.iter().filter(|(_, f)| !f.parked.is_empty()).map(|(name, _)| name)
    }

    /// Gives up to `count` of them another turn.
    pub fn unpark(&mut self, function: &FunctionName, mut count: u32) {
        while count > 0
            && let Some(number) = self.function_mut(function).parked.pop_front()
        {
            let slot = self.slots.get_mut(number).filter(|slot| slot.id.function == *function);
            if slot.is_some_and(|slot| std::mem::take(&mut slot.parked)) {
                self.slots.make_ready(number, false);
                count -= 1;
            }
        }
    }

    /// Works out anew when the chosen hibernating lines are due.
    pub(super) fn review_where(&mut self, now: Time, chosen: impl Fn(&LineId) -> bool) {
        for number in 0..self.slots.end() {
            let Some(slot) = self.slots.get(number).filter(|slot| chosen(&slot.id)) else {
                continue;
            };
            if let Some(line) = &slot.line {
                self.schedule(number, line.outlook(&self.rules(&slot.id.function), now), now);
            }
        }
    }

    fn absorb(&mut self, slot: SlotId, now: Time) {
        let rules = self.rules(&self.slots[slot].id.function);
        let (Some(line), Some(touch)) = (&mut self.slots[slot].line, self.touched.get_mut(&slot))
        else {
            return;
        };
        touch.inputs.iter().for_each(|input| line.absorb(input, &rules, now, &mut touch.effects));
        touch.summary = line.summary();
        let outlook = line.outlook(&rules, now);
        self.schedule(slot, outlook, now);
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
        let inputs = if line.is_some() { Vec::new() } else { touch.inputs.clone() };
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
        if outlook.gated.is_some() && !std::mem::replace(&mut slot.parked, true) {
            function.parked.push_back(number);
        }

        let timer = if let Some(line) = slot.line.as_ref().filter(|_| !outlook.has_runs()) {
            let blank_at = line.blank_at(&function.controls.govern(function.configured)).max(now);
            let grains = blank_at.as_nanos() / FORGET_GRAIN_NANOS + 1;
            Time::from_nanos(grains.saturating_mul(FORGET_GRAIN_NANOS))
        } else if outlook.due <= now {
            self.slots.make_ready(number, old.paced);
            Time::NEVER
        } else {
            outlook.due
        };
        self.slots.set_timer(number, timer);
    }
}
