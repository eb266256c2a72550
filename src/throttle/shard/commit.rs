//! From a shard's state to its journal, and back.

use std::time::Duration;

use super::{LineRecord, Piece, Record, ShardState, SlotId, Touch};
use crate::model::{RunId, Time};
use crate::throttle::{BodyRef, Destination, Input, Line, SLACK};

const REFUSALS_KEPT: usize = 1024;

/// How the keys that their throttles pace have fared in a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    Easy,
    /// One whose runs are at most [`Pace::BRISK`] apart has started some in good time.
    Brisk,
    /// One used more than half of the slack.
    Late,
}

impl Pace {
    /// A slower key loses little of its rate by one late run.
    pub const BRISK: Duration = Duration::from_millis(100);
}

impl ShardState {
    /// Whether the next record carries a piece of a snapshot, for which all lines must hibernate.
    pub fn snapshot_is_due(&self) -> bool {
        let runs = self.totals().map(|(_, totals)| totals.waiting + totals.running).sum();
        self.snapshots.is_due(runs, self.slots.len())
    }

    /// Gathers what has changed since the last record, or nothing if there is no need to write.
    pub fn seal(&mut self, now: Time, must_write: bool) -> Option<(Record, Piece, Vec<BodyRef>)> {
        let mut record = Record { at: now, marks: self.marks, ..Record::default() };
        let left = std::mem::take(&mut self.leaving);
        for (slot, mut touch) in std::mem::take(&mut self.touched) {
            // Inputs that came after the plan belong to the next round.
            if touch.given < touch.inputs.len() {
                self.touched.entry(slot).or_default().inputs = touch.inputs.split_off(touch.given);
            }
            record.lines.extend(self.seal_line(slot, touch));
        }
        let piece =
            self.snapshot_is_due().then(|| self.snapshots.restate(&self.slots, &mut record));
        for (name, function) in &mut self.functions {
            let restate = piece.is_some_and(|p| p.first) && function.controls != Default::default();
            if std::mem::take(&mut function.controls_changed) || restate {
                record.functions.push((name.clone(), function.controls));
            }
        }
        self.cancels.forget_before(self.marks.event_seq, now);
        record.cancels = self.cancels.take_for_record(piece.is_some_and(|piece| piece.first));
        if !must_write && piece.is_none() && record.is_empty() {
            self.leaving = left;
            return None;
        }
        self.snapshots.count(&record);
        self.sealed_at = now;
        let emptied = left.iter().filter(|run| self.pins.unpin(run)).map(|run| run.body).collect();
        Some((record, piece.unwrap_or_default(), emptied))
    }

    /// Whether bodies stay pinned, and departures in doubt, until another record is written.
    pub fn is_unsettled(&self) -> bool {
        !self.leaving.is_empty()
    }

    /// Charges the keys of `record` for a departure later than the slack allows.
    pub fn left(&mut self, record: &Record, at: Time) -> Pace {
        let mut pace = Pace::Easy;
        for line in record.lines.iter().filter(|line| line.spent > 0) {
            let Some(meter) = self.rules(&line.id.function).meter else { continue };
            let bucket = line.summary.bucket;
            let is_late = |at| bucket.after_leaving(&meter, line.spent, at) != bucket;
            let own_pace = match meter.rate() {
                _ if is_late(at + SLACK / 2) => Pace::Late,
                rate if rate.period <= Pace::BRISK * rate.limit => Pace::Brisk,
                _ => Pace::Easy,
            };
            if own_pace > pace
                && self.slots.find(&line.id).is_some_and(|s| self.slots[s].outlook.paced)
            {
                pace = own_pace;
            }
            if is_late(at) {
                // Ahead of replies that have come meanwhile, or it would undo their refunds.
                let touch = self.touched.entry(self.slots.find_or_add(&line.id)).or_default();
                touch.inputs.insert(touch.given, Input::LeftLate { spent: line.spent, at });
            }
        }
        pace
    }

    /// Replays one record.
    pub fn redo(&mut self, record: &Record) {
        (self.marks, self.sealed_at) = (record.marks, record.at);
        self.snapshots.count(record);
        for (name, controls) in &record.functions {
            self.function_mut(name).controls = *controls;
        }
        for (target, through) in &record.cancels {
            self.cancels.remember(target.clone(), *through, record.at);
        }
        for LineRecord { id, summary, tickets, gone, .. } in &record.lines {
            let slot = self.slots.find_or_add(id);
            self.slots[slot].line.get_or_insert_default().redo(*summary, tickets, gone);
        }
    }

    /// Ends the replay. The departures of `last`, the last record, may not have left yet.
    pub fn open(&mut self, last: &Record, now: Time) {
        for (number, slot) in self.slots.iter() {
            let Some(line) = &slot.line else { continue };
            for ticket in line.started_from(0).chain(line.queued_from(Line::FRONT)) {
                self.pins.pin(&ticket.run);
            }
            for ticket in line.started_from(0) {
                let run = (ticket.run.seq, RunId::function_tag(&slot.id.function));
                self.attempts.update(run, number, &ticket);
            }
        }
        for (_, departure) in last.departures() {
            self.pins.pin(&departure.run);
            self.leaving.push(departure.run);
        }
        self.review_where(now, |_| true);
    }

    fn seal_line(&mut self, slot: SlotId, touch: Touch) -> Option<LineRecord> {
        let Touch { mut effects, summary, .. } = touch;
        if !effects.changed {
            return None;
        }
        let id = self.line_id(slot).clone();
        let (tickets, gone) = effects.take_edits();
        effects.pinned.iter().for_each(|run| self.pins.pin(run));
        self.leaving.append(&mut effects.unpinned);
        for departure in &effects.departures {
            if let Destination::Worker { .. } = departure.to {
                self.pins.pin(&departure.run);
                self.leaving.push(departure.run);
            }
        }
        if !self.attempts.is_empty() || tickets.iter().any(|ticket| ticket.progress.is_some()) {
            let tag = RunId::function_tag(&id.function);
            tickets.iter().for_each(|it| self.attempts.update((it.run.seq, tag), slot, it));
            gone.iter().for_each(|&(_, seq)| self.attempts.remove((seq, tag)));
            let ended = effects.attempts_ended.iter().map(|&it| ((it.seq, tag), it));
            self.attempts_ended.extend(ended);
        }
        for (seq, blocker) in effects.refusals {
            if self.refusals.len() == REFUSALS_KEPT {
                self.refusals.pop_front();
            }
            self.refusals.push_back((id.function.clone(), seq, blocker));
        }
        Some(LineRecord {
            id,
            summary,
            tickets,
            gone,
            departures: effects.departures,
            spent: effects.spent,
            arrivals: effects.arrivals,
        })
    }
}
