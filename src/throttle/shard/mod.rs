//! A shard's state: its lines, and the commit that they are adding up to.
//!
//! One round is [`receive`](ShardState::receive) for each input, [`plan`](ShardState::plan), a
//! [`report`](ShardState::report) for each job, and [`seal`](ShardState::seal). The caller commits
//! the record, sends its departures, and says when they [`left`](ShardState::left).

mod attempts;
mod cancels;
mod commit;
mod forecast;
mod job;
mod parked;
mod pins;
mod record;
mod round;
mod slots;
mod snapshot;
mod survey;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

pub use attempts::RunKey;
pub use cancels::CancelTarget;
pub use commit::Pace;
pub use job::{Job, Report};
pub use parked::{Asked, Want};
pub use record::{LineRecord, Mark, Marks, Record};
pub use slots::SlotId;
pub use snapshot::Piece;
pub use survey::{Census, KeyRange, Slice};

use self::attempts::Attempts;
use self::cancels::Cancels;
use self::parked::{Asking, Parked};
use self::pins::Pins;
use self::slots::Slots;
use self::snapshot::Snapshots;
use super::{
    Control, Effects, EndedAttempt, FunctionControls, Input, Line, Rules, Run, Summary, Ticket,
    Units,
};
use crate::model::{Blocker, FunctionName, LineId, Time};

#[derive(Debug, Default)]
pub struct ShardState {
    pub marks: Marks,
    /// Of the latest record.
    sealed_at: Time,
    slots: Slots,
    functions: BTreeMap<FunctionName, Function>,
    /// Lines with inputs or effects since the last commit.
    touched: BTreeMap<SlotId, Touch>,
    attempts: Attempts,
    pins: Pins,
    /// Needed until the next commit says that the last one's departures have left.
    leaving: Vec<Run>,
    snapshots: Snapshots,
    cancels: Cancels,
    /// The latest runs that were turned away, with what blocked them.
    refusals: VecDeque<(FunctionName, u64, Blocker)>,
    /// The runs for which lines want named limits, in order. No runs withdraws what a line asked.
    pub asked: Vec<(LineId, Vec<Ticket>)>,
    /// Committed ends of attempts, for their named limits.
    pub attempts_ended: Vec<(RunKey, EndedAttempt)>,
}

#[derive(Debug)]
struct Function {
    configured: Rules,
    controls: FunctionControls,
    controls_changed: bool,
    parked: Parked,
    asking: Asking,
    totals: Totals,
}

impl Default for Function {
    fn default() -> Self {
        let (controls, parked, asking, totals) = Default::default();
        Self {
            configured: Rules::removed(),
            controls,
            controls_changed: false,
            parked,
            asking,
            totals,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub waiting: u64,
    pub running: u64,
}

#[derive(Debug, Default)]
struct Touch {
    /// Kept until the commit, so that they can be given again to a key whose actor panics.
    inputs: Vec<Input>,
    /// How many of them the line has been given.
    given: usize,
    effects: Effects,
    summary: Summary,
}

impl Touch {
    fn give_inputs(&mut self) -> Range<usize> {
        std::mem::replace(&mut self.given, self.inputs.len())..self.inputs.len()
    }
}

impl ShardState {
    pub fn receive(&mut self, line: &LineId, input: Input) {
        let slot = self.slots.find_or_add(line);
        self.touched.entry(slot).or_default().inputs.push(input);
    }

    /// Replaces the rules of all functions. Every line must be hibernating.
    pub fn configure(&mut self, mut rules: BTreeMap<FunctionName, Rules>, now: Time) {
        rules.keys().for_each(|name| _ = self.function_mut(name));
        let mut changed = Vec::new();
        for (name, function) in &mut self.functions {
            let new = rules.remove(name).unwrap_or_else(Rules::removed);
            let old = std::mem::replace(&mut function.configured, new);
            if old != new {
                changed.push(name.clone());
            }
            // A shard that hears late of a raise has charged by the old meter meanwhile. By the
            // new one those charges would count as partly repaid from the start.
            let lead =
                new.meter.zip(old.meter).map(|(new, old)| new.lead_over(&old, self.sealed_at));
            if let Some(lead) = lead.filter(|&lead| lead > Units::default()) {
                self.slots.lines_of(name).for_each(|line| line.postpone(lead));
            }
        }
        for name in &changed {
            if self.rules(name).removed {
                // Removal cancels every run, whatever its sequence.
                self.cancel_started(name, 0);
            }
        }
        if !changed.is_empty() {
            self.review_where(now, |line| changed.binary_search(&line.function).is_ok());
        }
    }

    /// Applies a control to all keys of a function. Every line must be hibernating.
    pub fn control_function(&mut self, name: &FunctionName, control: Control, now: Time) {
        let function = self.function_mut(name);
        function.controls.apply(control);
        function.controls_changed = true;
        if let Control::Cancel { through } = control {
            self.cancel_started(name, through);
        }
        self.review_where(now, |line| line.function == *name);
    }

    /// Workers' replies may have been lost until now.
    pub fn was_deaf(&mut self) {
        for slot in self.attempts.slots() {
            self.touched.entry(slot).or_default().inputs.push(Input::Unheard);
        }
    }

    pub fn rules(&self, function: &FunctionName) -> Rules {
        self.functions
            .get(function)
            .map_or_else(Rules::removed, |f| f.controls.govern(f.configured))
    }

    /// The line, if the shard remembers it and it is hibernating.
    pub fn line(&self, id: &LineId) -> Option<&Line> {
        self.slots[self.slots.find(id)?].line.as_deref()
    }

    /// The hibernating lines.
    #[cfg(test)]
    pub fn lines(&self) -> impl Iterator<Item = (&LineId, &Line, &super::Outlook)> {
        self.slots
            .iter()
            .filter_map(|(_, slot)| Some((&slot.id, slot.line.as_deref()?, &slot.outlook)))
    }

    pub fn line_id(&self, slot: SlotId) -> &LineId {
        &self.slots[slot].id
    }

    /// The line of a run that a worker has been given and that is not finished.
    pub fn line_of_started(&self, run: RunKey) -> Option<&LineId> {
        self.attempts.slot_of(run).map(|slot| self.line_id(slot))
    }

    pub fn attempts(&self) -> &Attempts {
        &self.attempts
    }

    pub fn totals(&self) -> impl Iterator<Item = (&FunctionName, Totals)> {
        self.functions.iter().map(|(name, function)| (name, function.totals))
    }

    /// What blocked a run that was lately rejected or overflowed.
    pub fn refusal(&self, function: &FunctionName, seq: u64) -> Option<&Blocker> {
        let mut latest = self.refusals.iter().rev();
        latest.find(|refusal| refusal.1 == seq && refusal.0 == *function).map(|refusal| &refusal.2)
    }

    pub fn pins(&self) -> &Pins {
        &self.pins
    }

    /// Reaches the runs that back off, which no turn looks at until they are due.
    fn cancel_started(&mut self, name: &FunctionName, through: u64) {
        let cancel = Input::Control(Control::Cancel { through });
        let slots = self.attempts.slots().into_iter();
        for slot in slots.filter(|&slot| self.slots[slot].id.function == *name) {
            self.touched.entry(slot).or_default().inputs.push(cancel.clone());
        }
    }

    fn function_mut(&mut self, name: &FunctionName) -> &mut Function {
        self.functions.entry(name.clone()).or_default()
    }
}
