//! One key of one function: its bucket, its waiting runs and its unfinished ones.
//!
//! [`Line::handle_input`] takes in what has happened, and starts no run. [`Line::turn`] decides
//! which runs start, and which it clears to start later. Both record what they did in [`Effects`], and [`Line::outlook`] says when the
//! next turn is due.

mod admit;
mod attempts;
mod cancelled;
mod claims;
mod clearance;
mod columns;
mod effects;
mod failures;
mod forecast;
mod inputs;
mod outlook;
mod partition_claims;
mod partition_lines;
mod plan;
mod queue;
mod segments;
mod selection;
mod started;
mod status;
#[cfg(test)]
mod tests;
mod timeouts;
mod tuning;
mod view;

use itertools::{Either, Itertools};

pub use self::admit::{RoundTurn, Scope, Turn};
pub use self::attempts::{AttemptOutcome, EndedAttempt, Ending, WorkerReply};
use self::claims::Claims;
pub use self::claims::{ClaimedRun, Grant, LEAST_CLAIMED, LimitReply, LineClaims, Timing};
use self::clearance::Clearance;
pub use self::clearance::{ClearedRange, ClearedRanges};
pub use self::effects::{Arrivals, Changes, ClearedStart, Effects};
pub use self::inputs::Input;
pub use self::outlook::{LineState, Outlook};
use self::partition_claims::ByPartitions;
use self::queue::Queue;
pub use self::selection::Selection;
use self::started::Started;
pub use self::status::{After, LineStatus, RunStatus};
pub use self::tuning::Tuning;
use super::{Bucket, Controls, Departure, Destination, Meter, Outcome, Place, Rules, Run, Units};
use crate::model::{BlockerCode, EventPosition, Time};

#[derive(Debug, Default)]
pub struct Line {
    bucket: Bucket,
    queue: Queue,
    // These are boxed because most lines have none of them, and there may be millions of lines.
    started: Option<Box<Started>>,
    controls: Option<Box<Controls>>,
    tuning: Option<Box<Tuning>>,
    by_partitions: Option<Box<ByPartitions>>,
    claims: Option<Box<Claims>>,
    clearance: Option<Box<Clearance>>,
    /// Queued runs that a cancel covers, and whose dead letters are yet to be written.
    cancelled: Option<Box<Queue>>,
    head_waits_for: WaitsFor,
}

/// All that is stored of a line besides its runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub bucket: Bucket,
    pub controls: Option<Controls>,
    pub tuning: Option<Box<Tuning>>,
    pub cleared: Option<ClearedRanges>,
}

impl Summary {
    /// The meter that the bucket is a reading of.
    pub fn meter(&self, rules: &Rules) -> Option<Meter> {
        self.tuning.as_ref().and_then(|tuning| tuning.meter).or(rules.meter)
    }
}

/// What a line remembers from one turn to the next about the run at its head.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum WaitsFor {
    /// There is no head, or something else than the throttle blocks it.
    #[default]
    Other,
    /// Only the throttle or its turn. However late it starts, it may be charged as early as this.
    Schedule(Time),
    /// A worker permit, which it was refused for this reason.
    Permit(BlockerCode),
}

impl Line {
    /// Applies what a record of the journal says of this line.
    pub fn redo(&mut self, summary: &Summary, Changes { runs, gone, errors }: &Changes) {
        (self.bucket, self.controls) = (summary.bucket, summary.controls.map(Box::new));
        self.tuning.clone_from(&summary.tuning);
        for &place in gone {
            self.get(place).inspect(|old| self.remove(old));
        }
        for &run in runs {
            match self.get(run.place()) {
                Some(old) => self.swap(&old, run),
                None => self.insert(run),
            }
        }
        if let Some(started) = &mut self.started {
            errors.iter().for_each(|(event, error)| started.note_error(*event, error.clone()));
        }
    }

    /// The function's meter is replaced. That is nothing to a key with its own.
    pub fn rebase(&mut self, from: Units, to: Units) {
        if !self.has_own_meter() {
            self.bucket.rebase(from, to);
        }
    }

    pub fn has_own_meter(&self) -> bool {
        self.tuning.as_ref().is_some_and(|tuning| tuning.meter.is_some())
    }

    pub fn summary(&self) -> Summary {
        let cleared = self.clearance.as_ref().map(|clearance| clearance.ranges.clone());
        let tuning = self.tuning.clone();
        Summary { bucket: self.bucket, controls: self.own_controls(), tuning, cleared }
    }

    fn own_controls(&self) -> Option<Controls> {
        self.controls.as_deref().copied()
    }

    /// The key's controls and its function's together, with the pause that a failed run causes.
    pub fn controls(&self, rules: &Rules) -> Controls {
        let mut all = self.own_controls().map_or(rules.controls, |own| own.under(&rules.controls));
        all.holds.paused |= self.failed().next().is_some();
        all
    }

    /// Whether the key itself is paused or cools down.
    pub fn has_own_hold(&self, rules: &Rules, now: Time) -> bool {
        let own = self.own_controls().map(|own| own.still_standing(&rules.controls));
        own.is_some_and(|own| own.holds.is_active(now))
    }

    pub fn running(&self) -> u32 {
        self.started.as_ref().map_or(0, |started| started.running())
    }

    /// Unfinished runs that no worker has at the moment.
    pub fn waiting(&self) -> u64 {
        let started = self.started.as_ref().map_or(0, |started| started.len());
        self.queue.len() + started - u64::from(self.running())
    }

    pub fn find(&self, event: EventPosition) -> Option<Run> {
        self.find_started(event).or_else(|| self.queue.find(event))
    }

    /// Like [`Self::find`], and quick however many priorities there are.
    pub fn get(&self, place: Place) -> Option<Run> {
        let queued = || self.queue.get(place).or_else(|| self.cancelled.as_ref()?.get(place));
        self.find_started(place.event).or_else(queued)
    }

    /// All unfinished runs: first those that have started, then the queued ones.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.started().chain(self.queued_from(Place::FRONT))
    }

    /// The cancelled ones among them too, since the journal still holds those.
    pub fn queued_from(&self, place: Place) -> impl Iterator<Item = Run> {
        let cancelled = self.cancelled.iter().flat_map(move |queue| queue.from(place));
        self.queue.from(place).merge_by(cancelled, |a, b| a.place() < b.place())
    }

    pub fn started_from(&self, event: EventPosition) -> impl Iterator<Item = Run> {
        self.started.iter().flat_map(move |started| started.from(event))
    }

    pub fn started(&self) -> impl Iterator<Item = Run> {
        self.started_from(EventPosition::FIRST)
    }

    fn find_started(&self, event: EventPosition) -> Option<Run> {
        self.started.as_ref()?.get(event)
    }

    fn due_again(&self) -> impl Iterator<Item = Run> {
        self.started.iter().flat_map(|started| started.due())
    }

    /// The run that an `ordered` key must finish before any other. A key has several that have
    /// started only if its function was not `ordered` then.
    fn current(&self) -> Option<Run> {
        self.started().find(|run| !run.is_passed_over())
    }

    /// If the current run of an `ordered` key is due again, no other run can start. The inner value
    /// is that run, unless its partitions are blocked.
    fn sole_candidate(&self) -> Option<Option<Run>> {
        self.started.as_ref().filter(|started| started.is_ordered)?;
        let run = self.current().filter(Run::is_in_line)?;
        let is_free = self.partition_lines().is_none_or(|it| it.blockers_of(&run).is_empty());
        Some(is_free.then_some(run))
    }

    /// The runs that may start, in their order: those that stand in the line, without those of
    /// blocked partitions.
    fn candidates(&self) -> impl Iterator<Item = Run> {
        match self.sole_candidate() {
            Some(run) => Either::Left(run.into_iter()),
            None => Either::Right(self.in_line()),
        }
    }

    /// The runs that stand in the line, in its order, without those of blocked partitions.
    fn in_line(&self) -> impl Iterator<Item = Run> {
        match self.partition_lines() {
            Some(lines) => Either::Left(lines.unblocked().filter_map(|place| self.get(place))),
            None => Either::Right(
                self.due_again()
                    .merge_by(self.queue.from(Place::FRONT), |a, b| a.place() < b.place()),
            ),
        }
    }

    /// The run that starts next: the least by [`Place`] (G4).
    fn head(&self) -> Option<Run> {
        if let Some(run) = self.sole_candidate() {
            return run;
        }
        if let Some(lines) = self.partition_lines() {
            return self.get(lines.fronts().next()?);
        }
        match self.due_again().next() {
            Some(again) => {
                self.queue.head().filter(|it| it.place() < again.place()).or(Some(again))
            }
            None => self.queue.head(),
        }
    }

    fn insert(&mut self, run: Run) {
        if run.is_in_line() {
            self.plan_for(run.place());
        }
        if run.has_started() {
            self.started.get_or_insert_default().insert(run);
        } else {
            debug_assert_eq!(run.history, Default::default(), "the queue keeps no history");
            self.queue.insert(run);
        }
        match &mut self.by_partitions {
            _ if !run.is_in_line() => {}
            Some(by_partitions) => by_partitions.lines.insert(run),
            None if run.partitions.is_none() => {}
            None => self.sort_by_partitions(),
        }
    }

    fn leave_partition_line(&mut self, run: &Run) {
        self.by_partitions.take_if(|it| {
            it.lines.remove(run);
            it.lines.is_empty()
        });
    }

    fn remove(&mut self, run: &Run) {
        self.leave_partition_line(run);
        if !run.has_started() {
            if self.queue.remove(run.place()).is_none() {
                self.cancelled.take_if(|it| it.remove(run.place()).is_some() && it.len() == 0);
            }
        } else if let Some(started) = &mut self.started {
            started.remove(run.event());
            self.started.take_if(|started| started.len() == 0);
        }
    }

    /// Every change of a run's state goes through here.
    fn replace(&mut self, old: &Run, new: Run, effects: &mut Effects) {
        debug_assert_eq!(old.place(), new.place(), "the journal knows a run by its place");
        self.swap(old, new);
        effects.updated(new);
    }

    fn swap(&mut self, old: &Run, new: Run) {
        match &mut self.started {
            // The set is not dropped in between, because it also remembers the last charge and the
            // run's last error.
            Some(started) if old.has_started() && new.has_started() => {
                started.take_out(old.event());
                self.leave_partition_line(old);
            }
            _ => self.remove(old),
        }
        self.insert(new);
    }

    /// Every run ends here. A dead letter departs with the same commit (G1).
    fn finish(&mut self, run: &Run, outcome: Outcome, now: Time, effects: &mut Effects) {
        self.remove(run);
        effects.finished(run);
        if let Outcome::Dead { reason, error } = outcome {
            let to = Destination::Dead { reason, error, attempts: run.history.failures };
            effects.departures.push(Departure { run: run.info, to, at: now });
        }
    }
}
