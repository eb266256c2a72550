//! Gathering a round's changes into a record, and what follows once its departures are sent.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::{
    Function, LastRecord, LineIndex, LineNotes, LineRecord, Record, Rejection, Shard, Touch,
};
use crate::model::{LineId, RunId, Time};
use crate::throttle::{
    BodyRef, Departure, Destination, Effects, Input, LineState, Piece, Run, RunInfo, RunKey, SLACK,
};

/// A shard that has been idle this long confirms its last record, so that a successor need not find
/// out what was sent. A key at 50 a second or more never pays for that extra write.
pub const CONFIRM_DELAY: Duration = Duration::from_millis(20);
/// While runs are cleared, a record is stored this often, which shows that the shard is still the
/// owner. That is half of the least time for which a record shows it.
const RENEW_OWNERSHIP: Duration = Duration::from_millis(75);
/// `submit` asks for a rejection within a round or two, and the largest round has this many runs.
const REJECTIONS_KEPT: usize = 1024;

#[derive(Debug)]
pub struct Commit {
    pub record: Record,
    pub piece: Piece,
    /// Once the record is stored, no run needs the chunks of these bodies.
    pub unneeded: Vec<BodyRef>,
    /// The runs that may be sent once the record is stored. The driver must have their bodies.
    pub cleared: Vec<(LineId, Vec<Run>)>,
}

/// What the lines of one record add up to.
struct Gathering {
    /// The runs whose bodies are no longer needed once the record is stored.
    confirmed: Vec<RunInfo>,
    cleared: Vec<(LineId, Vec<Run>)>,
    unacknowledged: BTreeMap<LineId, Vec<Run>>,
}

/// How the paced keys have fared in a round. The worst of them counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// None has sent a run, or only slow ones, in good time.
    Idle,
    /// A key whose runs are at most [`Pace::FAST`] apart has sent some in good time.
    OnTime,
    /// A key has used more than half of the slack.
    Late,
}

impl Pace {
    /// A slower key loses little of its rate by one late run.
    pub const FAST: Duration = Duration::from_millis(100);
}

impl Shard {
    /// Whether the next record carries a piece of a snapshot, for which all lines must hibernate.
    pub fn snapshot_is_due(&self) -> bool {
        self.snapshots.is_due(self.unfinished_runs(), self.lines.len() + self.overrides.len())
    }

    /// For when the journal is short of room.
    pub fn request_snapshot(&mut self) {
        self.snapshots.request(self.unfinished_runs(), self.lines.len() + self.overrides.len());
    }

    fn unfinished_runs(&self) -> u64 {
        self.totals().map(|(_, totals)| totals.waiting + totals.running + totals.cancelled).sum()
    }

    /// When another record is due, even if nothing has changed.
    pub fn confirm_at(&self) -> Time {
        let LastRecord { at, confirm_at, ref unconfirmed, .. } = self.last_record;
        let renewal = (self.cleared_bytes > 0).then_some(at + RENEW_OWNERSHIP);
        let confirmation = (!unconfirmed.is_empty()).then_some(confirm_at);
        renewal.into_iter().chain(confirmation).min().unwrap_or(Time::NEVER)
    }

    /// The chunk before an empty one can be removed only once a record has named the empty one.
    pub fn handle_empty_chunk(&mut self) {
        self.must_commit_marks = true;
    }

    /// Takes back all that is cleared, as before a handover. Every line must be hibernating.
    pub fn take_back_all(&mut self, now: Time) {
        self.lines.assert_all_hibernate();
        if self.cleared_bytes > 0 {
            self.reschedule_where(now, |_| true);
        }
    }

    /// Makes the next round confirm the last record at once, as before a handover.
    pub fn confirm_now(&mut self) {
        self.last_record.confirm_at = Time::ZERO;
    }

    /// Gathers what has changed since the last record, or nothing if there is no need to write.
    pub fn poll_commit(&mut self, now: Time) -> Option<Commit> {
        // Storing a record says that the last one's departures were sent. If they were not, a crash
        // would lose them (G1).
        assert!(!self.last_record.is_being_sent, "`handle_sent` must follow each commit");
        let mut record = Record { at: now, marks: self.marks, ..Record::default() };
        let must_confirm = std::mem::take(&mut self.must_commit_marks) || self.confirm_at() <= now;
        let mut round = Gathering {
            confirmed: std::mem::take(&mut self.last_record.unconfirmed),
            cleared: Vec::new(),
            unacknowledged: self.unacknowledged_runs(),
        };
        self.commit_by = None;
        for (index, mut touch) in std::mem::take(&mut self.touched) {
            // Inputs that came after the jobs were handed out belong to the next round.
            if touch.given < touch.inputs.len() {
                self.touch(index).inputs = touch.inputs.split_off(touch.given);
            }
            record.lines.extend(self.commit_line(index, touch, &mut round));
        }
        let Gathering { confirmed, cleared, unacknowledged } = round;
        self.broker.settle_late_replies();
        record.overrides = std::mem::take(&mut self.unwritten_overrides);
        let piece = self
            .snapshot_is_due()
            .then(|| self.snapshots.restate(&self.lines, &self.overrides, &mut record));
        let begins_snapshot = piece.is_some_and(|piece| piece.first);
        self.functions.retain(|name, function| {
            let is_restated = begins_snapshot && function.controls != Default::default();
            if std::mem::take(&mut function.controls_changed) || is_restated {
                record.functions.push((name.clone(), function.controls));
            }
            !function.can_be_forgotten(record.marks.event_seq, now)
        });
        record.cancels = self.cancels_for_record(begins_snapshot, now);
        if !must_confirm && piece.is_none() && record.is_empty() {
            self.last_record.unconfirmed = confirmed;
            return None;
        }
        self.state_as_waiting(&mut record, unacknowledged);
        self.snapshots.count(&record);
        (self.last_record.at, self.last_record.is_being_sent) = (now, true);
        let unneeded = confirmed.iter().filter(|run| self.pins.unpin(run)).map(|run| run.body);
        Some(Commit {
            unneeded: unneeded.collect(),
            cleared,
            record,
            piece: piece.unwrap_or_default(),
        })
    }

    /// The commit is stored, by a write that began at `began` or later.
    pub fn handle_stored(&mut self, commit: &Commit, began: Time, now: Time) {
        self.flights.owned_until = began + self.lookahead.ownership_lasts();
        if commit.cleared.is_empty() {
            return;
        }
        let starting = commit.record.lines.iter().filter(|line| line.has_starts());
        let starting = HashSet::<_>::from_iter(starting.map(|line| &line.id));
        // Cleared runs must not pass those that the record itself starts.
        for (id, _) in commit.cleared.iter().filter(|(id, _)| !starting.contains(id)) {
            self.release_cleared(id, now);
        }
    }

    /// The last of the record's departures was sent `at`. A key whose runs were sent later than the
    /// slack allows is charged for the delay, or its next runs would follow too closely (G2).
    pub fn handle_sent(&mut self, record: &Record, at: Time, now: Time) -> Pace {
        (self.last_record.is_being_sent, self.last_record.confirm_at) =
            (false, now + CONFIRM_DELAY);
        self.broker.handle_departures(record);
        self.broker.handle_sent(record, at, now);
        self.note_stored(record, now);
        let deaths = record.departures().filter(|(_, it)| it.is_dead_letter());
        self.latest_death =
            deaths.map(|(_, it)| it.run.event.sequence()).fold(self.latest_death, Ord::max);
        let mut pace = Pace::Idle;
        for &LineRecord { ref id, ref summary, spent, .. } in
            record.lines.iter().filter(|it| it.spent > 0)
        {
            let Some(meter) = summary.meter(&self.rules(&id.function)) else { continue };
            let is_late = |at| summary.bucket.after_sending(&meter, spent, at) != summary.bucket;
            let own_pace = if is_late(at + SLACK / 2) { Pace::Late } else { self.pace_of(id) };
            let is_paced = |index| self.lines[index].outlook.state == LineState::Paced;
            if own_pace > pace && self.lines.find(id).is_some_and(is_paced) {
                pace = own_pace;
            }
            if is_late(at) {
                self.queue_late_charge(id, spent, at, now);
            }
        }
        for line in record.lines.iter().filter(|it| it.summary.cleared.is_some() && it.has_starts())
        {
            self.release_cleared(&line.id, now);
        }
        pace
    }

    /// The history learns of a run for the stream only once it is there, since the stream may
    /// refuse it. That goes with the record which also says that the run has been sent.
    pub(super) fn note_stored(&mut self, record: &Record, now: Time) {
        for line in record.lines.iter().filter(|line| !line.departures.is_empty()) {
            if !self.has_history(&line.id.function) {
                continue;
            }
            for it in line.departures.iter().filter(|it| it.to == Destination::Runs) {
                if !self.returned.remove(&RunKey::new(&line.id.function, it.run.event)) {
                    let index = self.find_or_add_line(&line.id);
                    self.touch_by(index, now + CONFIRM_DELAY).inputs.push(Input::Stored(it.run));
                }
            }
        }
    }

    /// Whether a run may have left its line without its outcome being sent yet. Two rounds settle
    /// that: one to hear that the stream has the run, and one to commit.
    pub fn owes_outcomes(&self) -> bool {
        let is_untold = |(&index, touch): (&LineIndex, &Touch)| {
            let is_end = |it: &Departure| matches!(it.to, Destination::Done(_));
            self.has_history(&self.line_id(index).function)
                || touch.effects.departures.iter().any(is_end)
        };
        self.touched.iter().any(is_untold)
            || self.unacknowledged_runs().keys().any(|line| self.has_history(&line.function))
    }

    fn release_cleared(&mut self, id: &LineId, now: Time) {
        let Some(index) = self.lines.find(id) else { return };
        let touch = self.touch_by(index, now + CONFIRM_DELAY);
        if !touch.is_lost {
            touch.inputs.push(Input::ClearanceStored);
            self.set_send_time(index, now);
        }
    }

    /// How a key has fared that has sent its runs in good time.
    pub(super) fn pace_of(&self, id: &LineId) -> Pace {
        let rate = self.rules_of(id).policy.rate;
        let is_fast = rate.is_some_and(|rate| rate.period <= Pace::FAST * rate.limit);
        if is_fast { Pace::OnTime } else { Pace::Idle }
    }

    pub(super) fn queue_late_charge(&mut self, id: &LineId, spent: u64, at: Time, now: Time) {
        self.flights.last_sent = self.flights.last_sent.max(at);
        let index = self.find_or_add_line(id);
        let touch = self.touch_by(index, now + CONFIRM_DELAY);
        // This goes ahead of replies that have come meanwhile, or it would undo their refunds.
        touch.inputs.insert(touch.given, Input::SentLate { spent, at });
    }

    fn commit_line(
        &mut self,
        index: LineIndex,
        touch: Touch,
        round: &mut Gathering,
    ) -> Option<LineRecord> {
        let Touch { mut effects, summary, .. } = touch;
        if !effects.changed {
            return None;
        }
        let (id, changes) = (self.line_id(index).clone(), effects.take_changes());
        effects.pinned.iter().for_each(|run| self.pins.pin(run));
        let unacknowledged = round.unacknowledged.get(&id).map_or(&[][..], Vec::as_slice);
        match effects.departures.is_empty() {
            true => round.confirmed.append(&mut effects.unpinned),
            false => self.last_record.unconfirmed.append(&mut effects.unpinned),
        }
        // A run may end by its reply while its request is still unconfirmed, so each has its own
        // pin.
        let requests = effects.departures.iter().filter(|it| it.is_request()).map(|it| it.run);
        for run in requests.chain(unacknowledged.iter().map(|run| run.info)) {
            self.pins.pin(&run);
            self.last_record.unconfirmed.push(run);
        }
        if !effects.cleared.is_empty() {
            round.cleared.push((id.clone(), effects.cleared));
        }
        if !self.attempts.is_empty() || changes.runs.iter().any(|run| run.has_started()) {
            let function_tag = RunId::function_tag(&id.function);
            let key = |event| RunKey { event, function_tag };
            changes.runs.iter().for_each(|run| self.attempts.update(key(run.event()), index, run));
            changes.gone.iter().for_each(|place| self.attempts.remove(key(place.event)));
            effects
                .ended_attempts
                .iter()
                .for_each(|it| self.broker.settle_attempt(key(it.run), it));
        }
        self.broker.forget_ended(&id.function, &changes.gone);
        for (event, blocker) in effects.rejections {
            if self.rejections.len() == REJECTIONS_KEPT {
                self.rejections.pop_front();
            }
            self.rejections.push_back(Rejection { run: RunKey::new(&id.function, event), blocker });
        }
        let Effects { departures, spent, arrivals, ended_attempts, paused_by, .. } = effects;
        let notes = LineNotes { arrivals, ended_attempts, paused_by };
        Some(LineRecord { id, summary, changes, departures, spent, notes })
    }
}

impl Function {
    /// A function that is gone is remembered only for its lines, and for what outlasts its removal.
    fn can_be_forgotten(&self, event_seq: u64, now: Time) -> bool {
        self.configured.is_none_or(|rules| rules.removed && rules.owes_until <= now)
            && self.totals.lines + self.totals.overrides == 0
            && self.permits.is_none()
            && self.controls.is_blank(event_seq, now)
    }
}
