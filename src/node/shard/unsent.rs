//! The runs and dead letters of one record, on their way to their streams.

use std::collections::VecDeque;
use std::sync::Arc;

use super::bodies::Loads;
use crate::model::{DeadReason, LineId, Time};
use crate::node::Context;
use crate::protocol::{Entry, Fate, Names, Payload, Stream, header};
use crate::store::Message;
use crate::throttle::{Departure, Destination, Record, Run};

/// For the subject and the headers that a run or a dead letter gets.
const OWN_HEADER_BYTES: usize = 512;

pub struct Letter {
    run: Run,
    pub entry: Arc<Entry>,
    pub death: Option<(DeadReason, String)>,
}

impl Letter {
    fn of(line: &LineId, departure: &Departure, load: Option<Arc<Entry>>) -> Option<Self> {
        let entry = load.unwrap_or_else(|| without_body(line, &departure.run));
        let death = match (&departure.to, &entry.fate) {
            (Destination::Worker { .. }, _) => return None,
            (_, Fate::Dead { reason, error }) | (Destination::Dead { reason, error }, _) => {
                Some((*reason, error.clone()))
            }
            (Destination::Runs, Fate::Run { .. }) => None,
        };
        Some(Self { run: departure.run, entry, death })
    }

    /// About what it takes up in its stream, and no less.
    pub fn bytes(&self) -> u64 {
        // The key's header may be percent-encoded.
        (self.entry.bytes() + 2 * self.entry.key.as_str().len() + OWN_HEADER_BYTES) as u64
    }

    pub fn stream(&self) -> Stream {
        if self.death.is_some() { Stream::Dead } else { Stream::Runs }
    }

    fn message(&self, names: &Names, now: &str, id_round: u32) -> Message {
        let (subject, mut headers) = match &self.death {
            Some((reason, error)) => (names.dead(*reason), self.entry.dead_headers(error)),
            None => (names.admitted(self.entry.function.as_str()), self.entry.run_headers(now)),
        };
        let id = self.entry.own_id();
        let id = if id_round == 0 { id.into() } else { format!("{id}-{id_round}") };
        headers.push(header::MESSAGE_ID, id);
        Message { headers, ..Message::new(subject, self.entry.payload.body.clone()) }
    }
}

pub const BODY_IS_GONE: &str = "its body was deleted from JetStream";

fn without_body(line: &LineId, run: &Run) -> Arc<Entry> {
    let LineId { function, key } = line.clone();
    let fate = Fate::Dead { reason: DeadReason::Failed, error: BODY_IS_GONE.into() };
    let (seq, enqueued) = (run.seq, run.enqueued);
    Arc::new(Entry { function, key, seq, enqueued, fate, payload: Payload::default() })
}

/// The letters of one record that are not known to be stored, by key.
pub struct Unsent {
    pub lines: Vec<VecDeque<Letter>>,
    /// When the last of the others was stored, or later.
    pub left: Time,
    /// The last run that turned out to have been stored by an earlier try.
    pub last_duplicate: Option<u64>,
    /// The last wave stored a run and met no known id. So the stream takes writes, and no earlier
    /// try has left ids behind that it would refuse.
    pub went_smoothly: bool,
}

impl Unsent {
    pub fn of(record: &Record, loads: &Loads) -> Self {
        let mut loads = loads.iter().cloned();
        let lines = record.lines.iter().map(|line| {
            let departures = line.departures.iter().zip(loads.by_ref());
            VecDeque::from_iter(departures.filter_map(|(it, load)| Letter::of(&line.id, it, load)))
        });
        let lines = lines.filter(|line| !line.is_empty()).collect();
        Self { lines, left: Time::ZERO, last_duplicate: None, went_smoothly: false }
    }

    pub fn letters(&self) -> impl Iterator<Item = &Letter> {
        self.lines.iter().flatten()
    }

    pub fn runs(&self) -> impl Iterator<Item = &Letter> {
        self.letters().filter(|letter| letter.stream() == Stream::Runs)
    }

    pub fn is_all_runs(&self) -> bool {
        self.letters().all(|letter| letter.stream() == Stream::Runs)
    }

    pub fn take_runs(&mut self) -> Vec<(Arc<Entry>, Run)> {
        let runs = self.runs().map(|letter| (letter.entry.clone(), letter.run)).collect();
        self.lines.iter_mut().for_each(|line| line.retain(|it| it.stream() != Stream::Runs));
        self.lines.retain(|line| !line.is_empty());
        runs
    }

    pub fn wave(&self, context: &Context, depth: usize, id_round: u32) -> Vec<Message> {
        let (names, now) = (context.names(), context.now().to_string());
        let letters = self.lines.iter().flat_map(|line| line.iter().take(depth));
        letters.map(|letter| letter.message(names, &now, id_round)).collect()
    }
}
