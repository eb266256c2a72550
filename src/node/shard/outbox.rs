//! Stores committed runs and dead letters in their streams: once, and each key's in order.
//!
//! A message id makes a second try harmless within the duplicate window. After a longer doubt the
//! outbox first searches the streams for what is there already.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::bodies::Loads;
use crate::model::{DeadReason, LineId, RunId, Time};
use crate::node::journal::Journal;
use crate::node::persistent::{Backoff, SECOND_OPINION_AFTER};
use crate::node::scan::Scan;
use crate::node::{Context, Halt, Persistent};
use crate::protocol::{Entry, Fate, Names, Parcel, Stream, header};
use crate::store::{Ack, Message, Select, StoreError};
use crate::throttle::{Departure, Destination, Marks, Record, Run};

/// After a failure, a key's next run waits for the acknowledgement of its last for this long.
const CAREFUL_FOR: Duration = Duration::from_secs(5);
/// Ids are trusted no longer than this, nor for more than half of the duplicate window.
const LONGEST_TRUST: Duration = Duration::from_secs(15);
/// An id is also unconfirmed while its first write is being replicated, or while the last owner is
/// still sending. A new id would then store the run twice.
const IDS_SETTLE_WITHIN: Duration = Duration::from_secs(2);

/// Sequences that the two streams are known to have reached. A lower one only lengthens a search.
#[derive(Default)]
pub struct Floors {
    runs: AtomicU64,
    dead: AtomicU64,
}

impl Floors {
    pub async fn refresh(&self, nats: &Persistent) {
        for stream in [Stream::Runs, Stream::Dead] {
            if let Ok(info) = nats.once().info(stream).await {
                self.of(stream).store(info.last_seq, Relaxed);
            }
        }
    }

    pub fn mark(&self, marks: &mut Marks) {
        (marks.runs_floor, marks.dead_floor) = (self.runs.load(Relaxed), self.dead.load(Relaxed));
    }

    fn of(&self, stream: Stream) -> &AtomicU64 {
        if stream == Stream::Runs { &self.runs } else { &self.dead }
    }
}

/// Some of a record's departures may be stored already.
#[derive(Clone, Copy)]
pub struct Doubt {
    /// None that has not been found was stored before this.
    pub since: Time,
    pub id_round: u32,
}

struct Letter {
    entry: Arc<Entry>,
    death: Option<(DeadReason, String)>,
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
        Some(Self { entry, death })
    }

    fn stream(&self) -> Stream {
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
        Message { headers, ..Message::new(subject, self.entry.parcel.body.clone()) }
    }
}

pub const BODY_IS_GONE: &str = "its body was deleted from JetStream";

fn without_body(line: &LineId, run: &Run) -> Arc<Entry> {
    let LineId { function, key } = line.clone();
    let fate = Fate::Dead { reason: DeadReason::Failed, error: BODY_IS_GONE.into() };
    let (seq, enqueued) = (run.seq, run.enqueued);
    Arc::new(Entry { function, key, seq, enqueued, fate, parcel: Parcel::default() })
}

pub struct Outbox {
    context: Arc<Context>,
    careful_until: Time,
}

/// The letters of one record that are not known to be stored, by key.
struct Unsent {
    lines: Vec<VecDeque<Letter>>,
    /// When the last of the others was stored, or later.
    left: Time,
    /// The last run that turned out to have been stored by an earlier try.
    last_duplicate: Option<u64>,
    /// The last wave stored a run and met no known id. So the stream takes writes, and no earlier
    /// try has left ids behind that it would refuse.
    went_smoothly: bool,
}

impl Outbox {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, careful_until: Time::ZERO }
    }

    /// Returns when the last one left.
    pub async fn send(
        &mut self,
        record: &Record,
        loads: &Loads,
        inherited: Option<Doubt>,
        journal: &mut Journal,
    ) -> Result<Time, Halt> {
        if loads.iter().any(Option::is_none) {
            // A successor removes the bodies of the runs that it has sent.
            journal.prove().await?;
        }
        let mut unsent = Unsent::of(record, loads);
        let mut doubt = inherited.unwrap_or(Doubt { since: self.context.now(), id_round: 0 });
        if doubt.id_round > 0 {
            doubt.since = Time::ZERO;
        }
        let (mut backoff, mut unconfirmed_since) = (Backoff::default(), None);
        while !unsent.lines.is_empty() {
            journal.prove_if_stale().await?;
            let (now, storage) = (self.context.now(), self.context.config().config.storage);
            if now.since(doubt.since) > LONGEST_TRUST.min(storage.duplicate_window / 2) {
                self.search(&mut unsent, &record.marks).await;
                journal.prove().await?;
                doubt.since = self.context.now();
                continue;
            }
            let is_careful = now < self.careful_until;
            let depth = if unsent.went_smoothly && !is_careful { usize::MAX } else { 1 };
            let failure = if inherited.is_none() && !is_careful && unsent.is_all_runs() {
                self.send_new_wave(&mut unsent, depth, doubt.id_round).await.err()
            } else {
                self.send_wave(&mut unsent, depth, doubt.id_round).await
            };
            let Some(error) = failure else {
                unconfirmed_since = None;
                continue;
            };
            self.context.nats.note(&error);
            self.careful_until = self.context.now() + CAREFUL_FOR;
            backoff.pause().await;
            if error == StoreError::Unconfirmed
                && unconfirmed_since.get_or_insert_with(Instant::now).elapsed() > IDS_SETTLE_WITHIN
            {
                unconfirmed_since = None;
                journal.renew_ids().await?;
                doubt = Doubt { since: Time::ZERO, id_round: doubt.id_round + 1 };
            }
        }
        if let Some(seq) = unsent.last_duplicate {
            let stored = self.context.nats.get(Stream::Runs, Select::At(seq)).await;
            unsent.left = unsent.left.max(stored.map_or(self.context.now(), |stored| stored.at));
        }
        Ok(unsent.left)
    }

    /// The usual wave, of runs that were never sent. After a failure, all count as unsent.
    async fn send_new_wave(
        &self,
        unsent: &mut Unsent,
        depth: usize,
        id_round: u32,
    ) -> Result<(), StoreError> {
        let context = &self.context;
        let last = context.nats.once().append_new(unsent.wave(context, depth, id_round)).await;
        unsent.went_smoothly = last.is_ok();
        context.floors.runs.fetch_max(last?, Relaxed);
        unsent.left = context.now();
        unsent.lines.retain_mut(|line| {
            line.drain(..depth.min(line.len()));
            !line.is_empty()
        });
        Ok(())
    }

    /// Sends up to `depth` letters of each key. Returns the failure that matters most.
    async fn send_wave(
        &self,
        unsent: &mut Unsent,
        depth: usize,
        id_round: u32,
    ) -> Option<StoreError> {
        let context = &self.context;
        let messages = unsent.wave(context, depth, id_round);
        let mut outcomes = context.nats.once().append_all(messages).await.into_iter();
        let (now, mut failure) = (context.now(), None);
        let (mut stored_a_run, mut met_known_id) = (false, false);
        for line in &mut unsent.lines {
            let mut outcomes = outcomes.by_ref().take(line.len().min(depth));
            line.retain(|letter| match outcomes.next() {
                Some(Ok(Ack { seq, duplicate })) => {
                    context.floors.of(letter.stream()).fetch_max(seq, Relaxed);
                    stored_a_run |= letter.death.is_none();
                    met_known_id |= duplicate;
                    if !duplicate {
                        unsent.left = now;
                    } else if letter.death.is_none() {
                        unsent.last_duplicate = unsent.last_duplicate.max(Some(seq));
                    }
                    false
                }
                Some(Err(error)) => {
                    failure = failure.take().filter(|it| *it == StoreError::Unconfirmed);
                    failure.get_or_insert(error);
                    true
                }
                None => true,
            });
        }
        unsent.lines.retain(|line| !line.is_empty());
        unsent.went_smoothly = stored_a_run && !met_known_id && failure.is_none();
        failure
    }

    /// Strikes out the letters that the streams hold.
    async fn search(&self, unsent: &mut Unsent, marks: &Marks) {
        let mut searched = [(Stream::Runs, marks.runs_floor), (Stream::Dead, marks.dead_floor)];
        self.search_on(unsent, &mut searched).await;
        if !unsent.lines.is_empty() {
            sleep(SECOND_OPINION_AFTER).await;
            self.search_on(unsent, &mut searched).await;
        }
    }

    /// Reads each stream from the sequence that it is `searched` to, and moves that on.
    async fn search_on(&self, unsent: &mut Unsent, searched: &mut [(Stream, u64)]) {
        let nats = &self.context.nats;
        for &mut (stream, ref mut floor) in searched {
            let letters = unsent.lines.iter().flatten().filter(|it| it.stream() == stream);
            let mut sought = BTreeSet::from_iter(letters.map(|letter| letter.entry.own_id()));
            let mut scan = Scan::new(nats, stream, None, *floor, nats.info(stream).await.last_seq);
            while !sought.is_empty()
                && let Some(messages) = scan.next().await
            {
                for message in messages {
                    *floor = message.seq;
                    let id = message.headers.get(header::MESSAGE_ID);
                    let id = id.and_then(|id| id.split('-').next()?.parse::<RunId>().ok());
                    if id.is_some_and(|id| sought.remove(&id)) {
                        unsent.left = unsent.left.max(message.at);
                    }
                }
            }
            for line in &mut unsent.lines {
                line.retain(|it| it.stream() != stream || sought.contains(&it.entry.own_id()));
            }
        }
        unsent.lines.retain(|line| !line.is_empty());
    }
}

impl Unsent {
    fn of(record: &Record, loads: &Loads) -> Self {
        let mut loads = loads.iter().cloned();
        let lines = record.lines.iter().map(|line| {
            let departures = line.departures.iter().zip(loads.by_ref());
            VecDeque::from_iter(departures.filter_map(|(it, load)| Letter::of(&line.id, it, load)))
        });
        let lines = lines.filter(|line| !line.is_empty()).collect();
        Self { lines, left: Time::ZERO, last_duplicate: None, went_smoothly: false }
    }

    fn is_all_runs(&self) -> bool {
        self.lines.iter().flatten().all(|letter| letter.stream() == Stream::Runs)
    }

    fn wave(&self, context: &Context, depth: usize, id_round: u32) -> Vec<Message> {
        let (names, now) = (context.names(), context.now().to_string());
        let letters = self.lines.iter().flat_map(|line| line.iter().take(depth));
        letters.map(|letter| letter.message(names, &now, id_round)).collect()
    }
}
