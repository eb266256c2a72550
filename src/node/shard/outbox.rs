//! Stores committed runs and dead letters in their streams: once (G5), and each key's in order
//! (G4).
//!
//! A message id makes a second try harmless within the duplicate window. After a longer doubt, the
//! outbox first searches the streams for what is there already.
//!
//! If the server refused one of a key's runs and took the next, they would be out of order. So a
//! key's first run is sent alone, and the rest follow together only once that has gone well.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::bodies::Entries;
use super::search::{search, trusts_ids};
use super::unsent::{Depth, Outgoing, Unsent};
use crate::model::Time;
use crate::node::journal::Journal;
use crate::node::retrying_store::{Backoff, SECOND_OPINION_AFTER};
use crate::node::{Halt, RetryingStore, ShardContext};
use crate::protocol::Stream;
use crate::shard::{Marks, Record, Route};
use crate::store::{Ack, Select, StoreError};

/// For this long after a failure, each run waits for the acknowledgement of the one before it. That
/// is about as long as a JetStream election, during which failures come in a row.
const CAREFUL_FOR: Duration = Duration::from_secs(5);
/// With more runs of one key in doubt than this, a search is quicker than to try them one by one.
const MOST_TRIED_BLINDLY: usize = 4;
/// The server also leaves an id unconfirmed while its first write is being replicated, or while the
/// last owner is still sending, which it does for a second at most. A new id would then store the
/// run twice.
pub const IDS_SETTLE_WITHIN: Duration = Duration::from_secs(2);

/// Sequences that the two streams are known to have reached. A lower one only lengthens a search.
#[derive(Default)]
pub struct Floors {
    runs: AtomicU64,
    dead: AtomicU64,
}

impl Floors {
    pub async fn refresh(&self, nats: &RetryingStore) {
        for stream in [Stream::Runs, Stream::Dead] {
            if let Ok(info) = nats.once().info(stream).await {
                self.of(stream).store(info.last_seq, Relaxed);
            }
        }
    }

    pub fn mark(&self, marks: &mut Marks) {
        (marks.runs_floor, marks.dead_floor) = (self.runs.load(Relaxed), self.dead.load(Relaxed));
    }

    pub fn note(&self, stream: Stream, seq: u64) {
        self.of(stream).fetch_max(seq, Relaxed);
    }

    fn of(&self, stream: Stream) -> &AtomicU64 {
        if stream == Stream::Runs { &self.runs } else { &self.dead }
    }
}

pub struct Stored {
    /// When the last run was stored, less the time that it usually takes to get there.
    pub at: Time,
    /// The runs that a full stream has not taken.
    pub returned: Vec<Outgoing>,
}

pub struct Outbox {
    context: Arc<ShardContext>,
    careful_until: Time,
}

impl Outbox {
    pub fn new(context: Arc<ShardContext>) -> Self {
        Self { context, careful_until: Time::ZERO }
    }

    /// Until when each run of a key must wait for the one before it.
    pub fn careful_until(&self) -> Time {
        self.careful_until
    }

    pub fn be_careful(&mut self) {
        self.careful_until = self.context.now() + CAREFUL_FOR;
    }

    /// Counts so many bytes of runs against the storage that is known to be free.
    pub fn has_room_for(&self, runs: u64, dead_letters: u64) -> bool {
        let fits_account = self.context.account.spend(runs + dead_letters);
        self.context.retention.spend(runs) && fits_account
    }

    /// With a `doubt`, some of the departures may have been stored already, after that time.
    pub async fn store(
        &mut self,
        record: &Record,
        entries: &Entries,
        doubt: Option<Time>,
        journal: &mut Journal,
    ) -> Result<Stored, Halt> {
        if entries.iter().any(Option::is_none) {
            // Before a run dies for lack of its body: a successor may have sent it, and removed
            // that.
            journal.prove().await?;
        }
        let mut unsent = Unsent::of(record, entries);
        let mut since = doubt.unwrap_or(self.context.now());
        if journal.id_round > 0 {
            since = Time::ZERO;
        } else if doubt.is_some() && unsent.lines.iter().any(|it| it.len() > MOST_TRIED_BLINDLY) {
            self.search_on(&mut unsent, &mut floors(&record.marks)).await;
        }
        let (mut backoff, mut unconfirmed_since) = (Backoff::default(), None);
        let (fits, mut returned) = (self.is_known_to_fit(&unsent), Vec::new());
        while !unsent.lines.is_empty() {
            journal.prove_if_stale().await?;
            if !trusts_ids(&self.context, since) {
                self.search(&mut unsent, &record.marks).await;
                journal.prove().await?;
                since = self.context.now();
                continue;
            }
            let is_careful = self.context.now() < self.careful_until;
            let depth = match fits && !is_careful {
                true if unsent.went_smoothly => Depth::All,
                true => Depth::OneRun,
                false => Depth::One,
            };
            let failure = match unsent.only_stream().filter(|_| doubt.is_none() && !is_careful) {
                Some(stream) => {
                    self.store_next_new(&mut unsent, stream, depth, journal.id_round).await.err()
                }
                None => self.store_next(&mut unsent, depth, journal.id_round).await,
            };
            let Some(error) = failure else {
                unconfirmed_since = None;
                continue;
            };
            self.context.nats.note(&error);
            self.be_careful();
            let is_refusal = matches!(error, StoreError::Full(_) | StoreError::Unconfirmed);
            let refused_bytes = unsent.runs().map(Outgoing::bytes).max().filter(|_| is_refusal);
            refused_bytes.inspect(|&bytes| self.context.retention.note_refusal(bytes));
            backoff.pause().await;
            if refused_bytes.is_some() && self.context.retention.is_full() {
                // To wait here for a consumer would stop the shard's other work too.
                self.search(&mut unsent, &record.marks).await;
                journal.prove().await?;
                returned = unsent.take_runs();
            } else if error == StoreError::Unconfirmed
                && unconfirmed_since.get_or_insert_with(Instant::now).elapsed() > IDS_SETTLE_WITHIN
            {
                unconfirmed_since = None;
                journal.renew_ids().await?;
                since = Time::ZERO;
            }
        }
        if let Some(seq) = unsent.last_duplicate {
            let stored = self.context.nats.get(Stream::Runs, Select::At(seq)).await;
            unsent.last_stored =
                unsent.last_stored.max(stored.map_or(self.context.now(), |stored| stored.at));
        }
        Ok(Stored { at: unsent.last_stored, returned })
    }

    fn is_known_to_fit(&self, unsent: &Unsent) -> bool {
        let runs = unsent.runs().map(Outgoing::bytes).sum();
        self.has_room_for(runs, unsent.messages().map(Outgoing::bytes).sum::<u64>() - runs)
    }

    /// The quick way, for messages that were never sent. After a failure, all of them count as unsent.
    async fn store_next_new(
        &self,
        unsent: &mut Unsent,
        stream: Stream,
        depth: Depth,
        id_round: u32,
    ) -> Result<(), StoreError> {
        let context = &self.context;
        let (store, sent) = (context.nats.once(), Instant::now());
        let last = store.send_new(&mut unsent.next_messages(context, depth, id_round)).await.await;
        unsent.went_smoothly = last.is_ok();
        context.floors.note(stream, last?);
        if stream == Stream::Runs {
            let usual = context.round_trips.add_acknowledgement(Route::Stream, sent);
            unsent.last_stored = context.now() - usual;
        }
        unsent.lines.retain_mut(|line| {
            line.drain(..depth.of(line));
            !line.is_empty()
        });
        Ok(())
    }

    /// Sends the next messages of each key. Returns the failure that matters most.
    async fn store_next(
        &self,
        unsent: &mut Unsent,
        depth: Depth,
        id_round: u32,
    ) -> Option<StoreError> {
        let context = &self.context;
        let (messages, sent) =
            (unsent.next_messages(context, depth, id_round).collect(), context.now());
        let mut outcomes = context.nats.once().append_all(messages).await.into_iter();
        let at = sent.max(context.now() - context.round_trips.usual(Route::Stream));
        let mut failure = None;
        let (mut stored_a_run, mut met_known_id) = (false, false);
        for line in &mut unsent.lines {
            let mut outcomes = outcomes.by_ref().take(depth.of(line));
            line.retain(|outgoing| match outcomes.next() {
                Some(Ok(Ack { seq, duplicate })) => {
                    context.floors.note(outgoing.stream(), seq);
                    stored_a_run |= outgoing.death.is_none();
                    met_known_id |= duplicate;
                    match (&outgoing.death, duplicate) {
                        (None, false) => unsent.last_stored = at,
                        (None, true) => {
                            unsent.last_duplicate = unsent.last_duplicate.max(Some(seq))
                        }
                        (Some(_), _) => {}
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

    /// Removes from `unsent` the messages that the streams hold. It looks twice, because a deposed
    /// JetStream leader may answer the first time.
    async fn search(&self, unsent: &mut Unsent, marks: &Marks) {
        let mut searched = floors(marks);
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
            let messages = unsent.messages().filter(|it| it.stream() == stream);
            let mut sought = BTreeSet::from_iter(messages.map(|outgoing| outgoing.entry.own_id()));
            for (_, at) in search(nats, stream, floor, &mut sought).await {
                unsent.last_stored = unsent.last_stored.max(at);
            }
            for line in &mut unsent.lines {
                line.retain(|it| it.stream() != stream || sought.contains(&it.entry.own_id()));
            }
        }
        unsent.lines.retain(|line| !line.is_empty());
    }
}

fn floors(marks: &Marks) -> [(Stream, u64); 2] {
    [(Stream::Runs, marks.runs_floor), (Stream::Dead, marks.dead_floor)]
}
