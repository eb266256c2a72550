//! Stores a shard's record, and only then sends its departures.
//!
//! That order keeps G1 and G2 through a crash: the next owner finds the departures in the last
//! record, charges for them, and sends them again. The [`Outbox`] keeps that from storing a run
//! twice (G5). Cleared runs are no departures, and leave through the [`Pacer`].

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;

use super::bodies::{Bodies, Entries};
use super::cleared::ClearedBodies;
use super::outbox::Outbox;
use super::outcomes::Outcomes;
use super::pacer::{Answered, Pacer};
use super::unsent::stored_bytes;
use super::workers::Delivery;
use crate::model::{FunctionName, Time};
use crate::node::journal::Journal;
use crate::node::{Halt, ShardContext};
use crate::protocol::{JournalEntry, Stream};
use crate::shard::{Commit, LineRecord, Record, Route};
use crate::throttle::{BodyRef, Run, SizedBody};

/// The free storage is measured once a second, so a lack of it lasts at least until then.
const LACK_OF_ROOM_LASTS: Duration = Duration::from_secs(1);

pub struct Sender {
    context: Arc<ShardContext>,
    pub journal: Journal,
    pub bodies: Bodies,
    outbox: Outbox,
    outcomes: Outcomes,
}

/// What became of a record's departures.
pub struct Sent {
    /// When the last one was sent, by the node's clock, if it then took the usual time to arrive.
    pub at: Time,
    pub entries: Entries,
    /// The runs that a full stream has refused, by their bodies. They are back in their lines.
    pub returned: BTreeSet<BodyRef>,
    pub deliveries: BTreeMap<FunctionName, Delivery>,
}

impl Sent {
    pub fn new(at: Time, entries: Entries) -> Self {
        Self { at, entries, returned: BTreeSet::new(), deliveries: BTreeMap::new() }
    }
}

impl Sender {
    pub fn new(context: Arc<ShardContext>, journal: Journal) -> Self {
        let (bodies, outbox) = (Bodies::new(&context), Outbox::new(context.clone()));
        Self { outcomes: Outcomes::new(context.clone()), context, journal, bodies, outbox }
    }

    pub async fn commit_and_send(
        &mut self,
        commit: &Commit,
        pacer: &mut Pacer,
    ) -> Result<Sent, Halt> {
        let (record, began) = (&commit.record, pacer.time.now());
        let bodies = record.departures().map(|(_, departure)| departure.run.sized_body());
        let (departures, bodies) = (bodies.collect(), ClearedBodies::needed_for(commit));
        let (context, needs_check) =
            (self.context.clone(), pacer.shard.doubts_stream_for(commit, began));
        let check = async { needs_check && context.nats.once().info(Stream::Runs).await.is_ok() };
        let stored = self.commit(commit, departures, bodies.collect());
        let (stored, has_leader) = pacer.during(join(stored, check)).await?;
        let (entries, cleared) = stored?;
        if has_leader {
            pacer.shard.trust_stream(began);
        }

        let now = pacer.time.now();
        let runs = cleared
            .iter()
            .flatten()
            .filter(|entry| pacer.shard.rules(&entry.function).policy.worker.is_none());
        let bytes = runs.map(|entry| stored_bytes(entry)).sum();
        if bytes > 0 && !self.outbox.has_room_for(bytes, 0) {
            pacer.shard.be_careful_until(now + LACK_OF_ROOM_LASTS);
        }
        pacer.bodies.drop_unneeded(record);
        pacer.bodies.add(commit, cleared);
        pacer.shard.handle_stored(commit, now - self.journal.age(), now);

        let failed = pacer.await_flights(began).await?;
        self.send_again(failed, pacer).await?;
        self.send(record, entries, None, pacer).await
    }

    /// Sends the departures of a record that is stored. With a `doubt`, it is the last owner's, who
    /// may have sent them after that time.
    pub async fn send(
        &mut self,
        record: &Record,
        entries: Entries,
        doubt: Option<Time>,
        pacer: &mut Pacer,
    ) -> Result<Sent, Halt> {
        let mut sent = self.store(record, entries, doubt, pacer).await?;
        let has_requests = record.departures().any(|(_, departure)| departure.is_request());
        let ended = self.outcomes.of(record, &sent.entries);
        if doubt.is_none() && (has_requests || !ended.is_empty()) {
            // No message id makes a repeated request or a repeated plain message harmless, so this
            // owner must still be the owner.
            let lasts = self.context.round_trips.lookahead().ownership_lasts();
            pacer.during(self.journal.prove_if_older_than(lasts)).await??;
        }
        let request = async {
            match has_requests && doubt.is_none() {
                true => pacer.request(record, &sent.entries).await.map(Some),
                false => Ok(None),
            }
        };
        // The requests go first, because they must be on time.
        let (echo, writing) = tokio::join!(biased; request, self.outcomes.begin(ended, doubt));
        if has_requests {
            let mut at = None;
            match echo? {
                Some(echo) => (sent.deliveries, at) = (echo.deliveries, echo.at),
                None => pacer.shard.handle_requests_in_doubt(record),
            }
            // In doubt too: after a slow commit, the last owner may have sent them just now.
            sent.at = sent.at.max(at.unwrap_or(self.context.now()));
        }
        if let Some(writing) = writing {
            pacer.during(self.outcomes.finish(writing, &mut self.journal)).await??;
        }
        Ok(sent)
    }

    /// Stores the record, and meanwhile reads the bodies of its departures and of its cleared runs.
    async fn commit(
        &mut self,
        Commit { record, piece, unneeded, .. }: &Commit,
        departures: Vec<SizedBody>,
        cleared: Vec<SizedBody>,
    ) -> Result<(Entries, Entries), Halt> {
        let committed = async {
            self.journal.commit(&JournalEntry::Record(Cow::Borrowed(record)), *piece).await?;
            self.journal.time_write(&self.context.round_trips);
            Ok::<_, Halt>(())
        };
        let (count, bodies) = (departures.len(), [departures, cleared].concat());
        let (committed, entries) = tokio::join!(committed, self.bodies.load(bodies));
        committed?;
        unneeded.iter().for_each(|&body| self.bodies.forget(body));
        let mut entries = entries?;
        let cleared = entries.split_off(count);
        Ok((entries, cleared))
    }

    async fn store(
        &mut self,
        record: &Record,
        entries: Entries,
        doubt: Option<Time>,
        pacer: &mut Pacer,
    ) -> Result<Sent, Halt> {
        let stored = self.outbox.store(record, &entries, doubt, &mut self.journal);
        let stored = pacer.during(stored).await??;
        pacer.shard.be_careful_until(self.outbox.careful_until() + pacer.time.lead());
        let mut sent = Sent::new(stored.at, entries);
        for it in stored.returned {
            let run =
                Run::queued(it.run, it.entry.place().rank).with_extras(it.entry.fate.extras());
            pacer.shard.handle_return(&it.entry.line(), run, it.entry.run_id());
            sent.returned.insert(it.run.body);
        }
        Ok(sent)
    }

    /// Stores the runs of the flights that have failed, each key's in order.
    async fn send_again(&mut self, flights: Vec<Answered>, pacer: &mut Pacer) -> Result<(), Halt> {
        let Some(first) = flights.first().map(|it| it.flight.record.clone()) else { return Ok(()) };
        let mut lines = BTreeMap::new();
        for Answered { flight, .. } in flights.iter().filter(|it| !it.is_stored) {
            for ((id, departure), entry) in flight.record.departures().zip(&flight.entries) {
                let new = || (LineRecord::new(id.clone(), Default::default()), Entries::new());
                let (line, entries) = lines.entry(id).or_insert_with(new);
                line.departures.push(departure.clone());
                entries.push(entry.clone());
            }
        }
        let (lines, entries): (_, Vec<_>) = lines.into_values().unzip();
        let record = Record { at: first.at, marks: first.marks, lines, ..Record::default() };
        self.outbox.be_careful();
        let doubt = first.at - pacer.time.lead();
        let mut sent = self.store(&record, entries.concat(), Some(doubt), pacer).await?;
        // A flight that was stored behind a failed one has been acknowledged by now.
        let usual = self.context.round_trips.usual(Route::Stream);
        sent.at = sent.at.max(self.context.now() - usual);
        for Answered { flight, .. } in flights {
            sent.entries = flight.entries;
            pacer.land(Route::Stream, &flight.record, &sent);
        }
        Ok(())
    }
}
