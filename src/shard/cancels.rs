//! Cancels, which cover runs that have not reached the shard yet.
//!
//! A cancel names the last event that was stored when it was asked for. The router or the intake
//! may be far behind that event, so the shard remembers the cancel until it has taken the event in.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Shard;
use crate::model::{EventPosition, FunctionName, LineId, RunId, Time};
use crate::throttle::{Control, Input};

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

    /// What the next record must hold: the new cancels, or all pending ones if it begins a
    /// snapshot. `event_seq` is the last event that the shard has taken in.
    pub fn take_for_record(
        &mut self,
        begins_snapshot: bool,
        event_seq: u64,
        now: Time,
    ) -> Vec<Cancel> {
        // The runs of one event may come in two chunks, so only a later event proves that all are
        // in.
        self.pending.retain(|_, it| it.through >= event_seq || now < it.since + COUNT_KEPT_FOR);
        let unwritten = std::mem::take(&mut self.unwritten);
        let all = self.pending.iter();
        let all = all.map(|(target, it)| Cancel { target: target.clone(), through: it.through });
        if begins_snapshot { all.collect() } else { unwritten }
    }
}

impl Shard {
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
        }
        self.cancels.unwritten.push(cancel.clone());
        self.cancels.remember(cancel, now);
        count
    }

    /// For when all runs that the cancel covers have arrived. Returns how many came after it.
    pub fn handle_cancel_concluded(&mut self, Cancel { target, through }: &Cancel) -> u64 {
        let Some(pending) = self.cancels.pending.get_mut(target) else { return 0 };
        let late_runs = std::mem::take(&mut pending.late_runs);
        if pending.through <= *through {
            self.cancels.pending.remove(target);
        }
        late_runs
    }

    /// For each run, right after its arrival. The lines of no function hold only dead letters.
    pub(super) fn cancel_if_covered(
        &mut self,
        line: &LineId,
        event: EventPosition,
        id: impl FnOnce() -> RunId,
    ) {
        if self.cancels.pending.is_empty() || line.function == FunctionName::none() {
            return;
        }
        let targets = [
            CancelTarget::Function(line.function.clone()),
            CancelTarget::Line(line.clone()),
            CancelTarget::Run(id()),
        ];
        for target in targets {
            let pending = self.cancels.pending.get_mut(&target);
            let Some(pending) = pending.filter(|it| event.sequence() <= it.through) else {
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
                CancelTarget::Run(_) => Input::CancelRun(event),
            };
            return self.queue_input(line, input);
        }
    }
}
