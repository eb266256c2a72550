//! Runs that are committed ahead, so that they can be sent the moment that they are due (G3).
//!
//! A run is *cleared* once a stored record says that it may have been sent. It stays in its line
//! and is not charged. Whether it starts is decided only when it is due, by the same blockers as
//! for any run. So a pause, a 429 or a new rate has nothing to undo: the line forgets what it had
//! cleared. A new owner finds out which of the cleared runs were sent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use itertools::Either;

use super::{ClearedStart, Effects, Line, Turn, WaitsFor};
use crate::model::{BlockerCode, EventPosition, PartitionSet, Time};
use crate::throttle::{Departure, Destination, Outcome, Place, Rules, Run, RunState, SLACK};

/// How the journal names a line's cleared runs. It may cover more runs than are cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClearedRange {
    pub partitions: PartitionSet,
    pub through: Place,
    pub oldest: EventPosition,
    pub newest: EventPosition,
}

/// One range for each set of partitions that has cleared runs, in the order of the sets. A single
/// range would also cover all the blocked runs in between.
pub type ClearedRanges = Arc<[ClearedRange]>;

impl ClearedRange {
    pub fn of(run: &Run) -> Self {
        let (partitions, event) = (run.partitions, run.event());
        Self { partitions, through: run.place(), oldest: event, newest: event }
    }

    /// Joins the ranges of each set. Gives `None` if there are none.
    pub fn join(ranges: impl Iterator<Item = Self>) -> Option<ClearedRanges> {
        let mut joined = BTreeMap::new();
        for range in ranges {
            let it: &mut Self = joined.entry(range.partitions).or_insert(range);
            it.through = it.through.max(range.through);
            (it.oldest, it.newest) = (it.oldest.min(range.oldest), it.newest.max(range.newest));
        }
        (!joined.is_empty()).then(|| joined.into_values().collect())
    }
}

#[derive(Debug)]
pub(super) struct Clearance {
    pub runs: BTreeMap<SendOrder, Cleared>,
    pub ranges: ClearedRanges,
    /// The last place that any of them covers.
    pub through: Place,
    pub bytes: u32,
    /// When the line should clear more runs.
    pub renew_at: Time,
    /// The plan has stopped short of the line's end.
    pub leaves_out_runs: bool,
}

/// Runs are sent in the order of their places, except that each booked grant has its own time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SendOrder {
    pub booked: Time,
    pub place: Place,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Cleared {
    /// When the line learned that its record is stored, if it has.
    pub since: Option<Time>,
    pub bytes: u32,
}

impl Line {
    /// Forgets what is cleared, if anything is. The runs then wait for a commit like any others.
    /// Their grants go too, since a later run's would be of no use without an earlier one's.
    pub fn take_back(&mut self) {
        if self.clearance.take().is_some() {
            self.forget_grants();
        }
    }

    /// Something has happened that may let the line clear more runs, or other ones.
    pub(super) fn plan_again(&mut self) {
        if let Some(clearance) = &mut self.clearance {
            clearance.renew_at = Time::ZERO;
        }
    }

    /// A run has joined the line. The plan stands if it has stopped short of that place anyway.
    pub(super) fn plan_for(&mut self, place: Place) {
        let stands = |it: &Clearance| it.through < place && it.leaves_out_runs;
        if !self.clearance.as_deref().is_some_and(stands) {
            self.plan_again();
        }
    }

    pub(super) fn handle_clearance_stored(&mut self, now: Time) {
        let runs = self.clearance.iter_mut().flat_map(|clearance| clearance.runs.values_mut());
        runs.for_each(|cleared| _ = cleared.since.get_or_insert(now));
    }

    /// When the next cleared run may be sent.
    pub(super) fn send_at(&self, rules: &Rules) -> Time {
        let Some((order, since)) = self.next_cleared() else { return Time::NEVER };
        self.get(order.place).map_or(since, |run| self.due_time(&run, order, since, rules))
    }

    /// Starts the cleared runs that are due.
    pub(super) fn send_cleared(&mut self, turn: &Turn, effects: &mut Effects) {
        let (&Turn { ref rules, now, .. }, mut budget) = (turn, turn.budget);
        while budget > 0
            && let Some((order, since)) = self.next_cleared()
        {
            // A run may have ended since it was cleared.
            if let Some(run) = self.get(order.place).filter(Run::is_in_line) {
                let due = self.due_time(&run, order, since, rules);
                if let Some(outcome) = self.reason_to_end(&run, rules, now) {
                    self.end_unstarted(&run, outcome, turn, effects);
                } else if due > now {
                    return;
                } else if self.wait_to_be_tried_apart(run, turn, effects) {
                    // It backs off, and the runs behind it go on.
                } else if self.may_send(&run, turn) {
                    // A due time is rounded up. Charging at it would lose the remainder each time.
                    let charged_at = (due - Duration::from_nanos(1)).max(now - SLACK);
                    let departure = self.start(run, charged_at, rules, now, effects);
                    let after = self.find_started(run.event());
                    effects.sent.push(ClearedStart { before: run, after, departure, charged_at });
                    budget = budget.saturating_sub(run.info.cost());
                } else {
                    return self.take_back();
                }
            }
            self.clearance.take_if(|clearance| {
                clearance.bytes -= clearance.runs.remove(&order).map_or(0, |it| it.bytes);
                clearance.runs.is_empty()
            });
        }
    }

    /// Repeats what sending a cleared run did to the line, after its actor has panicked.
    pub(super) fn redo_send(&mut self, place: Place, at: Time, rules: &Rules, to: &mut Effects) {
        if let Some(run) = self.get(place).filter(Run::is_in_line) {
            self.start(run, at, rules, at, to);
        }
    }

    /// The waiting runs that a range covers, even if a cancel covers them too.
    fn runs_within(&self, range: ClearedRange) -> impl Iterator<Item = Run> {
        let is_ahead = move |run: &Run| run.place() <= range.through;
        let in_line = match self.partition_lines() {
            Some(lines) => {
                Either::Left(lines.runs_of(range.partitions).filter_map(|it| self.get(it)))
            }
            None => Either::Right(self.in_line()),
        };
        let cancelled = self.cancelled.iter().flat_map(|queue| queue.from(Place::FRONT));
        let events = range.oldest..=range.newest;
        (in_line.take_while(is_ahead).chain(cancelled.take_while(is_ahead)))
            .filter(move |it| it.partitions == range.partitions && events.contains(&it.event()))
    }

    /// For a new owner. A run that an earlier owner may have sent keeps its place, and no longer
    /// expires, as if a worker had had it.
    pub(super) fn handle_doubt(
        &mut self,
        range: ClearedRange,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let runs = self.runs_within(range).filter(|run| run.state != RunState::Failed);
        let (runs, mut units) = (Vec::from_iter(runs), 0_u32);
        for run in runs {
            units = units.saturating_add(run.charge());
            self.replace(&run, run.in_state(RunState::Due), effects);
        }
        // Nothing tells which requests reached a worker, so all count as spent.
        if let Some(meter) = self.meter(rules).filter(|_| rules.policy.worker.is_some()) {
            self.bucket.charge_in_doubt(&meter, units, now);
        }
        effects.changed = true;
    }

    /// A run that was in doubt turns out to have been stored `at`.
    pub(super) fn handle_found(
        &mut self,
        place: Place,
        at: Time,
        rules: &Rules,
        effects: &mut Effects,
    ) {
        let found = self.get(place);
        if let Some(run) = found.filter(Run::is_in_line) {
            self.meter(rules).inspect(|meter| self.bucket.charge(meter, run.charge(), at - SLACK));
            self.finish(&run, Outcome::Done, at, effects);
            if rules.policy.history.is_some() {
                effects.departures.push(Departure { run: run.info, to: Destination::Stored, at });
            }
        }
        // The last owner left out the runs ahead of this one that had expired. They must not start
        // now (G4).
        let Some(wait) = rules.policy.max_wait else { return };
        let ahead = self.due_again().take_while(|run| run.place() < place);
        let ahead =
            ahead.filter(|run| found.is_none_or(|found| found.partitions == run.partitions));
        let left_out =
            ahead.filter(|it| it.rank == place.rank && it.info.enqueued + wait <= at + SLACK);
        for run in Vec::from_iter(left_out) {
            self.handle_not_found(run.place(), effects);
        }
    }

    /// A run that was in doubt can no longer turn up in the stream, so it waits like any other.
    pub(super) fn handle_not_found(&mut self, place: Place, effects: &mut Effects) {
        let was_only_in_doubt = |run: &Run| run.is_in_line() && run.history == Default::default();
        if let Some(run) = self.find_started(place.event).filter(was_only_in_doubt) {
            self.replace(&run, run.in_state(RunState::Queued), effects);
        }
    }

    /// The places of the cleared runs whose record is stored, each with the time since when.
    pub(super) fn stored_clearances(&self) -> BTreeMap<Place, Time> {
        let runs = self.clearance.iter().flat_map(|clearance| &clearance.runs);
        runs.filter_map(|(order, cleared)| Some((order.place, cleared.since?))).collect()
    }

    /// A run of a higher priority goes first once its own record is stored. To wait for that would
    /// cost the key a commit's time for each such run.
    fn next_cleared(&self) -> Option<(SendOrder, Time)> {
        self.clearance.as_ref()?.runs.iter().find_map(|(&order, it)| Some((order, it.since?)))
    }

    fn due_time(&self, run: &Run, order: SendOrder, since: Time, rules: &Rules) -> Time {
        let meter = self.meter(rules).filter(|_| !run.rank.exempt);
        let throttled = meter.map_or(since, |meter| self.bucket.due(&meter, run.info.weight));
        throttled.max(order.booked).max(since)
    }

    /// Takes the run's grant and its worker permit, unless something blocks it.
    fn may_send(&mut self, run: &Run, turn: &Turn) -> bool {
        let &Turn { ref rules, now, .. } = turn;
        let lacks_grant = run.needs_grant(rules) && self.grant_for(run, now).is_none();
        if lacks_grant || self.blockers(run, rules, now).next().is_some() {
            return false;
        }
        let taken: Result<(), BlockerCode> = self.take_permit_and_grant(run, turn);
        taken.inspect_err(|&code| self.head_waits_for = WaitsFor::Permit(code)).is_ok()
    }
}
