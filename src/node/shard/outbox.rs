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
use super::unsent::{Outgoing, Unsent};
use crate::model::{RunId, Time};
use crate::node::journal::Journal;
use crate::node::retrying_store::{Backoff, SECOND_OPINION_AFTER};
use crate::node::scan::Scan;
use crate::node::{Halt, RetryingStore, ShardContext};
use crate::protocol::{Stream, header};
use crate::shard::{Marks, Record};
use crate::store::{Ack, Select, StoreError};

/// For this long after a failure, each run waits for the acknowledgement of the one before it. That
/// is about as long as a JetStream election, during which failures come in a row.
const CAREFUL_FOR: Duration = Duration::from_secs(5);
/// Message ids are trusted no longer than this, nor for more than half of the duplicate window. It
/// covers an election and a failover. A longer outage may be a restart, at which the server forgets
/// the ids of removed messages.
const LONGEST_TRUST: Duration = Duration::from_secs(15);
/// The server also leaves an id unconfirmed while its first write is being replicated, or while the
/// last owner is still sending, which it does for a second at most. A new id would then store the
/// run twice.
const IDS_SETTLE_WITHIN: Duration = Duration::from_secs(2);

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

    fn of(&self, stream: Stream) -> &AtomicU64 {
        if stream == Stream::Runs { &self.runs } else { &self.dead }
    }
}

/// Some of a record's departures may be stored already.
#[derive(Clone, Copy)]
pub struct Doubt {
    /// Any that is stored, and has not been found, was stored after this.
    pub since: Time,
    /// How often the departures have been given new message ids.
    pub id_round: u32,
}

pub struct Stored {
    /// When the last message was stored.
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

    pub async fn store(
        &mut self,
        record: &Record,
        entries: &Entries,
        inherited: Option<Doubt>,
        journal: &mut Journal,
    ) -> Result<Stored, Halt> {
        if entries.iter().any(Option::is_none) {
            // Before a run dies for lack of its body: a successor may have sent it, and removed
            // that.
            journal.prove().await?;
        }
        let mut unsent = Unsent::of(record, entries);
        let mut doubt = inherited.unwrap_or(Doubt { since: self.context.now(), id_round: 0 });
        if doubt.id_round > 0 {
            doubt.since = Time::ZERO;
        }
        let (mut backoff, mut unconfirmed_since) = (Backoff::default(), None);
        let (fits, mut returned) = (self.is_known_to_fit(&unsent), Vec::new());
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
            let depth = if fits && unsent.went_smoothly && !is_careful { usize::MAX } else { 1 };
            let failure = if inherited.is_none() && !is_careful && unsent.is_all_runs() {
                self.store_next_new(&mut unsent, depth, doubt.id_round).await.err()
            } else {
                self.store_next(&mut unsent, depth, doubt.id_round).await
            };
            let Some(error) = failure else {
                unconfirmed_since = None;
                continue;
            };
            self.context.nats.note(&error);
            self.careful_until = self.context.now() + CAREFUL_FOR;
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
                doubt = Doubt { since: Time::ZERO, id_round: doubt.id_round + 1 };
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
        let fits_account = self.context.account.spend(unsent.messages().map(Outgoing::bytes).sum());
        self.context.retention.spend(unsent.runs().map(Outgoing::bytes).sum()) && fits_account
    }

    /// The quick way, for runs that were never sent. After a failure, all of them count as unsent.
    async fn store_next_new(
        &self,
        unsent: &mut Unsent,
        depth: usize,
        id_round: u32,
    ) -> Result<(), StoreError> {
        let context = &self.context;
        let last =
            context.nats.once().append_new(unsent.next_messages(context, depth, id_round)).await;
        unsent.went_smoothly = last.is_ok();
        context.floors.runs.fetch_max(last?, Relaxed);
        unsent.last_stored = context.now();
        unsent.lines.retain_mut(|line| {
            line.drain(..depth.min(line.len()));
            !line.is_empty()
        });
        Ok(())
    }

    /// Sends up to `depth` messages of each key. Returns the failure that matters most.
    async fn store_next(
        &self,
        unsent: &mut Unsent,
        depth: usize,
        id_round: u32,
    ) -> Option<StoreError> {
        let context = &self.context;
        let messages = unsent.next_messages(context, depth, id_round);
        let mut outcomes = context.nats.once().append_all(messages).await.into_iter();
        let (now, mut failure) = (context.now(), None);
        let (mut stored_a_run, mut met_known_id) = (false, false);
        for line in &mut unsent.lines {
            let mut outcomes = outcomes.by_ref().take(line.len().min(depth));
            line.retain(|outgoing| match outcomes.next() {
                Some(Ok(Ack { seq, duplicate })) => {
                    context.floors.of(outgoing.stream()).fetch_max(seq, Relaxed);
                    stored_a_run |= outgoing.death.is_none();
                    met_known_id |= duplicate;
                    if !duplicate {
                        unsent.last_stored = now;
                    } else if outgoing.death.is_none() {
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

    /// Removes from `unsent` the messages that the streams hold. It looks twice, because a deposed
    /// JetStream leader may answer the first time.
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
            let messages = unsent.messages().filter(|it| it.stream() == stream);
            let mut sought = BTreeSet::from_iter(messages.map(|outgoing| outgoing.entry.own_id()));
            let mut scan = Scan::new(nats, stream, None, *floor, nats.info(stream).await.last_seq);
            while !sought.is_empty()
                && let Some(messages) = scan.next().await
            {
                for message in messages {
                    *floor = message.seq;
                    let id = message.headers.get(header::MESSAGE_ID);
                    let id = id.and_then(|id| id.split('-').next()?.parse::<RunId>().ok());
                    if id.is_some_and(|id| sought.remove(&id)) {
                        unsent.last_stored = unsent.last_stored.max(message.at);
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
