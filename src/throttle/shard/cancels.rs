//! Cancels, which cover runs that have not reached the shard yet.
//!
//! A cancel names the last event that was stored when it was asked for. The router or the intake may
//! be far behind that event, so the shard remembers the cancel until it has taken the event in.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ShardState;
use crate::model::{FunctionName, LineId, RunId, Time};
use crate::throttle::{Control, Input};

/// Longer than a call of the API, whose caller may still ask for the count.
const COUNT_KEPT_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CancelTarget {
    Function(FunctionName),
    Line(LineId),
    /// A run that is in no line yet, and whose key is therefore unknown.
    Run(RunId),
}

#[derive(Debug, Default)]
pub struct Cancels {
    pending: BTreeMap<CancelTarget, Pending>,
    /// Since the last record.
    unwritten: Vec<(CancelTarget, u64)>,
}

#[derive(Debug, Default)]
struct Pending {
    /// The sequence of the last event that it covers.
    through: u64,
    since: Time,
    /// Covered runs that have arrived since. It is not stored.
    late_runs: u64,
}

impl Cancels {
    pub fn remember(&mut self, target: CancelTarget, through: u64, now: Time) {
        let pending = self.pending.entry(target).or_default();
        (pending.through, pending.since) = (pending.through.max(through), now);
    }

    pub fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// What the next record must hold: the new ones, or all of them if it begins a snapshot.
    pub fn take_for_record(&mut self, begins_snapshot: bool) -> Vec<(CancelTarget, u64)> {
        let unwritten = std::mem::take(&mut self.unwritten);
        let all = self.pending.iter().map(|(target, it)| (target.clone(), it.through));
        if begins_snapshot { all.collect() } else { unwritten }
    }

    /// The runs of one event may come in two chunks, so only a later event proves that all are in.
    pub fn forget_before(&mut self, event_seq: u64, now: Time) {
        self.pending.retain(|_, it| it.through >= event_seq || now < it.since + COUNT_KEPT_FOR);
    }
}

impl ShardState {
    /// Ends the target's waiting runs of the events up to `through`, whenever they arrive. Returns
    /// how many are here now. The target's lines must be hibernating.
    pub fn cancel(&mut self, target: CancelTarget, through: u64, now: Time) -> u64 {
        let control = Control::Cancel { through };
        let mut count = 0;
        match &target {
            CancelTarget::Function(name) => {
                let rules = self.rules(name);
                count = self.slots.lines_of(name).map(|it| it.cancellable(through, &rules)).sum();
                self.control_function(name, control, now);
            }
            CancelTarget::Line(id) => {
                let rules = self.rules(&id.function);
                count = self.line(id).map_or(0, |line| line.cancellable(through, &rules));
                self.receive(id, Input::Control(control));
            }
            CancelTarget::Run(_) => {}
        }
        self.cancels.unwritten.push((target.clone(), through));
        self.cancels.remember(target, through, now);
        count
    }

    /// Call it for each run, right after its arrival.
    pub fn cancel_if_covered(&mut self, line: &LineId, seq: u64, id: impl FnOnce() -> RunId) {
        if self.cancels.pending.is_empty() {
            return;
        }
        let targets = [
            CancelTarget::Function(line.function.clone()),
            CancelTarget::Line(line.clone()),
            CancelTarget::Run(id()),
        ];
        for target in targets {
            let pending = self.cancels.pending.get_mut(&target);
            let Some(pending) = pending.filter(|it| seq <= it.through) else { continue };
            pending.late_runs += 1;
            let through = pending.through;
            return match target {
                // The function's rules say so already.
                CancelTarget::Function(_) => {}
                // The line may have been empty, and forgotten, since it was told.
                CancelTarget::Line(_) => {
                    self.receive(line, Input::Control(Control::Cancel { through }))
                }
                CancelTarget::Run(_) => self.receive(line, Input::Cancel { seq }),
            };
        }
    }

    /// For when all runs of the events up to `through` have arrived. Returns how many of the
    /// target's came after its cancel.
    pub fn conclude_cancel(&mut self, target: &CancelTarget, through: u64) -> u64 {
        let Some(pending) = self.cancels.pending.get_mut(target) else { return 0 };
        let late_runs = std::mem::take(&mut pending.late_runs);
        if pending.through <= through {
            self.cancels.pending.remove(target);
        }
        late_runs
    }
}
