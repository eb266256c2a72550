//! A snapshot, taken a piece at a time.
//!
//! Each commit restates some lines beside its own changes. Once all are restated, the journal from
//! before the first piece has nothing left to say. No commit ever waits for a whole snapshot.

use super::slots::Slots;
use super::{LineRecord, Record, SlotId};
use crate::throttle::{Line, Place, Ticket};

// Sizes are in tickets: what it costs to replay a line or a record, against one ticket.
const LINE_SIZE: u64 = 3;
const RECORD_SIZE: u64 = 16;
const PIECE_SIZE: u64 = 2048;
/// A journal this short is not worth a snapshot.
const SPARE_SIZE: u64 = 8192;

#[derive(Debug, Default)]
pub struct Snapshots {
    journal_size: u64,
    current: Option<Cursor>,
}

#[derive(Debug)]
struct Cursor {
    slot: SlotId,
    started_from: u64,
    queued_from: Place,
    /// Of the records since the first piece.
    journal_size: u64,
}

/// What a record does for a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Piece {
    pub first: bool,
    pub last: bool,
}

impl Snapshots {
    pub fn is_due(&self, runs: u64, lines: usize) -> bool {
        let state_size = runs + LINE_SIZE * lines as u64;
        self.current.is_some() || self.journal_size > 2 * state_size + SPARE_SIZE
    }

    pub fn count(&mut self, record: &Record) {
        let size_of =
            |line: &LineRecord| line.tickets.len() + line.gone.len() + line.departures.len();
        let lines = record.lines.iter().map(|line| LINE_SIZE + size_of(line) as u64);
        let size = RECORD_SIZE + lines.sum::<u64>();
        self.journal_size += size;
        if let Some(cursor) = &mut self.current {
            cursor.journal_size += size;
        }
    }

    /// Adds the next piece to `record`. Every line must be hibernating.
    pub fn restate(&mut self, slots: &Slots, record: &mut Record) -> Piece {
        let first = self.current.is_none();
        let cursor = self.current.get_or_insert(Cursor::at(0, 0));
        // The piece outgrows the record's own changes, or a busy shard might never finish.
        let growth = record.lines.iter().map(|line| LINE_SIZE + line.tickets.len() as u64);
        let mut room = PIECE_SIZE + growth.sum::<u64>();
        while room > 0 && cursor.slot < slots.end() {
            let mut finished = true;
            if let Some(slot) = slots.get(cursor.slot) {
                let line = slot.line.as_deref().expect("lines hibernate for a snapshot");
                let tickets = cursor.take(line, room as usize);
                finished = (tickets.len() as u64) < room;
                room = room.saturating_sub(LINE_SIZE + tickets.len() as u64);
                let (id, summary) = (slot.id.clone(), line.summary());
                let (gone, departures) = Default::default();
                let (spent, arrivals) = Default::default();
                record.lines.push(LineRecord {
                    id,
                    summary,
                    tickets,
                    gone,
                    departures,
                    spent,
                    arrivals,
                });
            }
            if finished {
                *cursor = Cursor::at(cursor.slot + 1, cursor.journal_size);
            }
        }
        let done = self.current.take_if(|cursor| cursor.slot >= slots.end());
        if let Some(cursor) = &done {
            self.journal_size = cursor.journal_size;
        }
        Piece { first, last: done.is_some() }
    }
}

impl Cursor {
    fn at(slot: SlotId, journal_size: u64) -> Self {
        Self { slot, started_from: 0, queued_from: Line::FRONT, journal_size }
    }

    /// A run that moves behind the cursor meanwhile is not missed: its move is journaled.
    fn take(&mut self, line: &Line, count: usize) -> Vec<Ticket> {
        let rest = line.started_from(self.started_from).chain(line.queued_from(self.queued_from));
        let tickets: Vec<_> = rest.take(count).collect();
        match tickets.last() {
            Some(last) if last.progress.is_some() => self.started_from = last.run.seq + 1,
            Some(last) => {
                (self.started_from, self.queued_from) = (u64::MAX, (last.rank, last.run.seq + 1))
            }
            None => {}
        }
        tickets
    }
}
