//! Cancels, which cover runs that have not reached the shard yet.
//!
//! A cancel names the last event that was stored when it was asked for. The router or the intake
//! may be far behind that event, so the shard remembers the cancel until it has taken the event in.
//! A cancel of a label is in no line's record, so the shard also remembers it until the dead letters
//! of all its runs are written.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{LineIndex, Shard};
use crate::model::{FunctionName, LineId, RunId, Selector, Tag, Time};
use crate::throttle::{Control, Input, Run};

/// A call of the API ends within 8 s, and until then its caller may still ask for the count.
const COUNT_KEPT_FOR: Duration = Duration::from_secs(10);

/// Ends the target's waiting runs of all events up to the sequence `through`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cancel {
    pub target: CancelTarget,
    pub through: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CancelTarget {
    Function(FunctionName),
    Line(LineId),
    /// A run that is in no line yet, and whose key is therefore unknown.
    Run(RunId),
    Label(FunctionName, Tag),
}

/// What a cancel of one run has found in the run's line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CancelOutcome {
    NotFound,
    WasWaiting,
    WasRunning,
}

#[derive(Debug, Default)]
pub struct Cancels {
    pending: BTreeMap<CancelTarget, Pending>,
    /// The cancels since the last record.
    unwritten: Vec<Cancel>,
}

#[derive(Debug, Default)]
struct Pending {
    through: u64,
    since: Time,
    /// Covered runs that have arrived since the cancel. The count is not stored.
    late_runs: u64,
}

impl Cancels {
    pub fn remember(&mut self, Cancel { target, through }: Cancel, now: Time) {
        let pending = self.pending.entry(target).or_default();
        (pending.through, pending.since) = (pending.through.max(through), now);
    }

    pub fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }
}

impl Shard {
    /// What the next record must hold: the new cancels, or all pending ones if it begins a snapshot.
    pub(super) fn cancels_for_record(&mut self, begins_snapshot: bool, now: Time) -> Vec<Cancel> {
        let Cancels { pending, unwritten } = &mut self.cancels;
        let owes_letters = |target: &CancelTarget| {
            let CancelTarget::Label(name, _) = target else { return false };
            self.functions.get(name).is_some_and(|function| function.totals.cancelled > 0)
        };
        // The runs of one event may come in two chunks, so only a later event proves that all are
        // in.
        pending.retain(|target, it| {
            it.through >= self.marks.event_seq
                || now < it.since + COUNT_KEPT_FOR
                || owes_letters(target)
        });
        let unwritten = std::mem::take(unwritten);
        let all = pending
            .iter()
            .map(|(target, it)| Cancel { target: target.clone(), through: it.through });
        if begins_snapshot { all.collect() } else { unwritten }
    }

    /// For a new owner, once it has said which runs in doubt were found. Every line must be
    /// hibernating.
    pub fn repeat_label_cancels(&mut self, now: Time) {
        self.give_all_inputs(now);
        self.repeat_label_cancels_in(0..self.lines.end(), now);
    }

    /// For lines that were rebuilt from the journal.
    pub(super) fn repeat_label_cancels_in(&mut self, lines: Range<LineIndex>, now: Time) {
        let labels = self.cancels.pending.iter().filter_map(|(target, it)| match target {
            CancelTarget::Label(name, label) => Some((name.clone(), *label, it.through)),
            _ => None,
        });
        for (name, label, through) in Vec::from_iter(labels) {
            self.cancel_label(&name, label, through, lines.clone(), now);
        }
    }

    /// Returns how many waiting runs it has cancelled.
    fn cancel_label(
        &mut self,
        name: &FunctionName,
        label: Tag,
        through: u64,
        lines: Range<LineIndex>,
        now: Time,
    ) -> u64 {
        let (selector, mut count) = (Selector::Label(label), 0);
        for index in lines {
            if self.lines.get(index).is_none_or(|entry| entry.id.function != *name) {
                continue;
            }
            let line = self.lines[index].line_mut().expect("the line should be hibernating");
            let started =
                line.started_among(selector).filter(|it| it.event().sequence() <= through);
            let started = Vec::from_iter(started);
            let queued = line.set_aside_among(selector, through);
            count += queued + started.iter().filter(|run| !run.is_running()).count() as u64;
            if queued > 0 {
                self.reschedule(index, now);
            }
            for run in started {
                self.touch(index).inputs.push(Input::CancelRun(run.event()));
            }
        }
        count
    }

    /// Ends the covered runs, whenever they arrive, and returns how many are here now. Every line
    /// must be hibernating.
    pub fn handle_cancel(&mut self, cancel: Cancel, now: Time) -> u64 {
        let (through, mut count) = (cancel.through, 0);
        match &cancel.target {
            CancelTarget::Function(name) => {
                let rules = self.rules(name);
                count =
                    self.lines.of_function(name).map(|it| it.cancellable(through, &rules)).sum();
                self.handle_control(name, None, Control::Cancel { through }, now);
            }
            CancelTarget::Line(id) => {
                let rules = self.rules(&id.function);
                count =
                    self.hibernating_line(id).map_or(0, |line| line.cancellable(through, &rules));
                self.queue_input(id, Input::Control(Control::Cancel { through }));
            }
            CancelTarget::Run(_) => {}
            &CancelTarget::Label(ref name, label) => {
                count = self.cancel_label(name, label, through, 0..self.lines.end(), now);
            }
        }
        self.cancels.unwritten.push(cancel.clone());
        self.cancels.remember(cancel, now);
        count
    }

    /// For when all runs that the cancel covers have arrived. Returns how many came after it.
    pub fn handle_cancel_concluded(&mut self, Cancel { target, through }: &Cancel) -> u64 {
        let Some(pending) = self.cancels.pending.get_mut(target) else { return 0 };
        let late_runs = std::mem::take(&mut pending.late_runs);
        if pending.through <= *through && !matches!(target, CancelTarget::Label(..)) {
            self.cancels.pending.remove(target);
        }
        late_runs
    }

    /// For each run, right after its arrival. The lines of no function hold only dead letters.
    pub(super) fn cancel_if_covered(
        &mut self,
        line: &LineId,
        run: &Run,
        id: impl FnOnce() -> RunId,
    ) {
        if self.cancels.pending.is_empty() || line.function == FunctionName::none() {
            return;
        }
        let targets = [
            CancelTarget::Function(line.function.clone()),
            CancelTarget::Line(line.clone()),
            CancelTarget::Run(id()),
            CancelTarget::Label(line.function.clone(), run.tags.label),
        ];
        for target in targets {
            let pending = self.cancels.pending.get_mut(&target);
            let Some(pending) = pending.filter(|it| run.event().sequence() <= it.through) else {
                continue;
            };
            pending.late_runs += 1;
            let input = match target {
                // The function's rules say so already.
                CancelTarget::Function(_) => return,
                // The line may have been empty, and forgotten, since it was told.
                CancelTarget::Line(_) => {
                    Input::Control(Control::Cancel { through: pending.through })
                }
                CancelTarget::Run(_) | CancelTarget::Label(..) => Input::CancelRun(run.event()),
            };
            return self.queue_input(line, input);
        }
    }
}
