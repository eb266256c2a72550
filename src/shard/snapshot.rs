//! A snapshot, taken a piece at a time.
//!
//! Each commit restates some lines beside its own changes. Once all are restated, the journal from
//! before the first piece has nothing left to say. So no commit ever waits for a whole snapshot.

use std::ops::Bound;

use super::lines::Lines;
use super::overrides::KeyOverrides;
use super::{LineIndex, LineRecord, Record};
use crate::model::{EventPosition, LineId};
use crate::throttle::{Changes, Destination, Line, Piece, Place, Run};

// Sizes are in runs: what it costs to recover something, against what one run costs.
/// About what one run takes in a record.
const RUN_BYTES: usize = 32;
/// A line's name has to be hashed, and its entry allocated. An override costs as much.
const LINE_SIZE: u64 = 3;
/// A record is a message of its own, which has to be fetched.
const RECORD_SIZE: u64 = 16;
/// About 70 KB, which takes about a millisecond to store.
const PIECE_SIZE: u64 = 2048;
/// A journal of up to four pieces is read in moments, and is not worth a snapshot.
const SPARE_SIZE: u64 = 4 * PIECE_SIZE;

#[derive(Debug, Default)]
pub struct Snapshots {
    journal_size: u64,
    is_requested: bool,
    /// Present while a snapshot is under way.
    cursor: Option<Cursor>,
}

/// The first run that the snapshot has not restated.
#[derive(Debug)]
struct Cursor {
    line: LineIndex,
    started_from: EventPosition,
    queued_from: Place,
    /// Overrides follow the last line.
    last_override: Option<LineId>,
    /// The size of the records since the first piece.
    journal_size: u64,
}

impl Snapshots {
    /// Waiting for twice the state's size keeps snapshots to half of all that is written. `lines`
    /// counts overrides too.
    pub fn is_due(&self, runs: u64, lines: usize) -> bool {
        self.is_requested
            || self.cursor.is_some()
            || self.journal_size > 2 * state_size(runs, lines) + SPARE_SIZE
    }

    /// Takes one snapshot early, if that frees a fifth of the journal.
    pub fn request(&mut self, runs: u64, lines: usize) {
        let needed = state_size(runs, lines) + 4 * RECORD_SIZE;
        self.is_requested = self.cursor.is_none() && self.journal_size > needed + needed / 4;
    }

    pub fn count(&mut self, record: &Record) {
        let size_of = |LineRecord { changes, departures, .. }: &LineRecord| {
            let results = departures.iter().map(|departure| match &departure.to {
                Destination::Done(success) => success.result.body.len() / RUN_BYTES,
                _ => 0,
            });
            let runs = changes.runs.len() + changes.gone.len() + departures.len();
            LINE_SIZE + (runs + results.sum::<usize>()) as u64
        };
        let size = RECORD_SIZE
            + LINE_SIZE * record.overrides.len() as u64
            + record.lines.iter().map(size_of).sum::<u64>();
        self.journal_size += size;
        if let Some(cursor) = &mut self.cursor {
            cursor.journal_size += size;
        }
    }

    /// Adds the next piece to `record`.
    pub fn restate(
        &mut self,
        lines: &Lines,
        overrides: &KeyOverrides,
        record: &mut Record,
    ) -> Piece {
        lines.assert_all_hibernate();
        let first = self.cursor.is_none();
        self.is_requested = false;
        let cursor = self.cursor.get_or_insert_with(Cursor::new);
        // The piece outgrows the record's own changes, or a busy shard might never finish.
        let growth = record.lines.iter().map(|line| LINE_SIZE + line.changes.runs.len() as u64);
        let mut room = PIECE_SIZE + growth.sum::<u64>() + LINE_SIZE * record.overrides.len() as u64;
        while room > 0 && cursor.line < lines.end() {
            let mut is_finished = true;
            if let Some(entry) = lines.get(cursor.line) {
                let runs = cursor.take(entry.hibernating(), room as usize);
                is_finished = (runs.len() as u64) < room;
                room = room.saturating_sub(LINE_SIZE + runs.len() as u64);
                let (id, summary) = (entry.id.clone(), entry.hibernating().summary());
                let error_of =
                    |run: &Run| Some((run.event(), entry.hibernating().last_error(run.event())?));
                let changes = Changes {
                    errors: runs.iter().filter_map(error_of).collect(),
                    runs,
                    gone: Vec::new(),
                };
                record.lines.push(LineRecord { changes, ..LineRecord::new(id, summary) });
            }
            if is_finished {
                cursor.line += 1;
                (cursor.started_from, cursor.queued_from) = (EventPosition::FIRST, Place::FRONT);
            }
        }
        let after = cursor.last_override.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = overrides.from(after);
        for (id, &to) in rest.by_ref().take((room / LINE_SIZE) as usize) {
            record.overrides.push((id.clone(), Some(to)));
            cursor.last_override = Some(id.clone());
        }
        let done = self.cursor.take_if(|it| it.line >= lines.end() && rest.next().is_none());
        if let Some(cursor) = &done {
            self.journal_size = cursor.journal_size;
        }
        Piece { first, last: done.is_some() }
    }
}

fn state_size(runs: u64, lines: usize) -> u64 {
    runs + LINE_SIZE * lines as u64
}

impl Cursor {
    fn new() -> Self {
        let (started_from, queued_from) = (EventPosition::FIRST, Place::FRONT);
        Self { line: 0, started_from, queued_from, last_override: None, journal_size: 0 }
    }

    /// A run that moves behind the cursor meanwhile is not missed, because its move is in a record.
    fn take(&mut self, line: &Line, count: usize) -> Vec<Run> {
        let rest = line.started_from(self.started_from).chain(line.queued_from(self.queued_from));
        let runs = Vec::from_iter(rest.take(count));
        match runs.last() {
            Some(last) if last.has_started() => self.started_from = last.event().next(),
            Some(last) => {
                (self.started_from, self.queued_from) = (EventPosition::LAST, last.place().next())
            }
            None => {}
        }
        runs
    }
}
