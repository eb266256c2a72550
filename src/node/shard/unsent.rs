//! The runs and dead letters of one record, on their way to their streams.

use std::collections::VecDeque;
use std::sync::Arc;

use itertools::Itertools;

use super::bodies::{BODY_IS_GONE, Entries};
use crate::model::{DeadReason, Death, Headers, LineId, Time};
use crate::node::Context;
use crate::protocol::{Entry, Fate, Names, Payload, Stream, header};
use crate::shard::Record;
use crate::store::Message;
use crate::throttle::{Departure, Destination, RunInfo};

/// For the subject, and for the six headers of about 60 bytes that Weir adds.
const OWN_HEADER_BYTES: usize = 512;

/// A run or a dead letter that is to be stored.
pub struct Outgoing {
    pub run: RunInfo,
    pub entry: Arc<Entry>,
    pub death: Option<Death>,
}

impl Outgoing {
    fn of(line: &LineId, departure: &Departure, entry: Option<Arc<Entry>>) -> Option<Self> {
        let entry = entry.unwrap_or_else(|| without_body(line, &departure.run));
        let death = match (&departure.to, &entry.fate) {
            (Destination::Worker { .. } | Destination::Done(_) | Destination::Stored, _)
            | (_, Fate::Filtered) => return None,
            (_, Fate::Dead { reason, error }) | (Destination::Dead { reason, error, .. }, _) => {
                Some(Death { reason: *reason, error: error.clone() })
            }
            (Destination::Runs, Fate::Run { .. }) => None,
        };
        Some(Self { run: departure.run, entry, death })
    }

    pub fn bytes(&self) -> u64 {
        stored_bytes(&self.entry)
    }

    pub fn stream(&self) -> Stream {
        if self.death.is_some() { Stream::Dead } else { Stream::Runs }
    }

    fn message(&self, names: &Names, now: &str, id_round: u32) -> Message {
        let (subject, mut headers) = match &self.death {
            Some(Death { reason, error }) => (names.dead(*reason), self.entry.dead_headers(error)),
            None => (names.admitted(self.entry.function.as_str()), self.entry.run_headers(now)),
        };
        push_id(&mut headers, &self.entry, id_round);
        Message { headers, ..Message::new(subject, self.entry.payload.body.clone()) }
    }
}

/// Gives a message the id by which a second try is harmless, and by which a search finds it.
pub fn push_id(headers: &mut Headers, entry: &Entry, id_round: u32) {
    let id = entry.own_id();
    match id_round {
        0 => headers.push(header::MESSAGE_ID, id.write(&mut Default::default())),
        _ => headers.push(header::MESSAGE_ID, format!("{id}-{id_round}")),
    }
}

/// An upper estimate of what an entry's run or dead letter takes up in its stream.
pub fn stored_bytes(entry: &Entry) -> u64 {
    // The key's header may be percent-encoded.
    (entry.bytes() + 2 * entry.key.as_str().len() + OWN_HEADER_BYTES) as u64
}

pub fn without_body(line: &LineId, run: &RunInfo) -> Arc<Entry> {
    let LineId { function, key } = line.clone();
    let fate = Fate::Dead { reason: DeadReason::Failed, error: BODY_IS_GONE.into() };
    let (event, enqueued) = (run.event, run.enqueued);
    Arc::new(Entry { function, key, event, enqueued, fate, payload: Payload::default() })
}

/// The messages of one record that are not known to be stored.
pub struct Unsent {
    /// Each holds one key's runs, or its dead letters, and none is empty.
    pub lines: Vec<VecDeque<Outgoing>>,
    /// When the last run that is no longer here was stored, or later.
    pub last_stored: Time,
    /// The last run that turned out to have been stored by an earlier try.
    pub last_duplicate: Option<u64>,
    /// The last write stored a run and met no known id. So the stream takes writes, and no earlier
    /// try has left ids behind that it would refuse.
    pub went_smoothly: bool,
}

impl Unsent {
    pub fn of(record: &Record, entries: &Entries) -> Self {
        let mut entries = entries.iter().cloned();
        let lines = record.lines.iter().flat_map(|line| {
            let departures = line.departures.iter().zip(entries.by_ref());
            let messages = departures.filter_map(|(it, entry)| Outgoing::of(&line.id, it, entry));
            <[VecDeque<_>; 2]>::from(messages.partition(|it| it.death.is_none()))
        });
        let lines = lines.filter(|line| !line.is_empty()).collect();
        Self { lines, last_stored: Time::ZERO, last_duplicate: None, went_smoothly: false }
    }

    pub fn messages(&self) -> impl Iterator<Item = &Outgoing> {
        self.lines.iter().flatten()
    }

    pub fn runs(&self) -> impl Iterator<Item = &Outgoing> {
        self.messages().filter(|outgoing| outgoing.stream() == Stream::Runs)
    }

    /// The stream that all the messages are for, if that is one.
    pub fn only_stream(&self) -> Option<Stream> {
        self.lines.iter().map(|line| line[0].stream()).all_equal_value().ok()
    }

    pub fn take_runs(&mut self) -> Vec<Outgoing> {
        self.lines.extract_if(.., |line| line[0].stream() == Stream::Runs).flatten().collect()
    }

    pub fn next_messages<'a>(
        &'a self,
        context: &'a Context,
        depth: Depth,
        id_round: u32,
    ) -> impl ExactSizeIterator<Item = Message> + Send + use<'a> {
        let (names, now) = (context.names(), context.now().to_string());
        let next = self.lines.iter().flat_map(|line| line.iter().take(depth.of(line)));
        Vec::from_iter(next).into_iter().map(move |it| it.message(names, &now, id_round))
    }
}

/// How many of a key's messages are sent without waiting for each other.
#[derive(Clone, Copy)]
pub enum Depth {
    One,
    /// Only the order of runs is promised, so dead letters need no first one to go ahead.
    OneRun,
    All,
}

impl Depth {
    pub fn of(self, line: &VecDeque<Outgoing>) -> usize {
        match self {
            Self::One => 1,
            Self::OneRun if line[0].stream() == Stream::Runs => 1,
            Self::OneRun | Self::All => line.len(),
        }
    }
}
