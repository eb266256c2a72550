//! Stores a shard's record, and only then sends its departures.
//!
//! That order keeps G1 and G2 through a crash: the next owner finds every run that may have been
//! sent in the last record, charges for it, and sends it again. The [`Outbox`] keeps that from
//! storing a run twice (G5).

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::bodies::{Bodies, Entries};
use super::outbox::{Doubt, Outbox};
use super::workers::{Delivery, Workers};
use crate::model::{FunctionName, Time};
use crate::node::journal::Journal;
use crate::node::role::YIELD_TIMEOUT;
use crate::node::{Halt, ShardContext};
use crate::protocol::JournalEntry;
use crate::shard::{Commit, Record, Shard};
use crate::throttle::{BodyRef, Run};

pub struct Sender {
    context: Arc<ShardContext>,
    pub journal: Journal,
    pub bodies: Bodies,
    pub workers: Workers,
    outbox: Outbox,
}

/// What became of a record's departures.
pub struct Sent {
    /// When the last one was sent, by the node's clock.
    pub at: Time,
    pub entries: Entries,
    /// The runs that a full stream has refused, by their bodies. They are back in their lines.
    pub returned: BTreeSet<BodyRef>,
    pub deliveries: BTreeMap<FunctionName, Delivery>,
}

impl Sender {
    pub fn new(context: Arc<ShardContext>, journal: Journal, workers: Workers) -> Self {
        let (bodies, outbox) = (Bodies::new(context.nats.clone()), Outbox::new(context.clone()));
        Self { context, journal, bodies, workers, outbox }
    }

    pub async fn commit_and_send(
        &mut self,
        commit: &Commit,
        shard: &mut Shard,
    ) -> Result<Sent, Halt> {
        let Commit { record, piece, unneeded } = commit;
        let entry = JournalEntry::Record(Cow::Borrowed(record));
        let (committed, entries) =
            tokio::join!(self.journal.commit(&entry, *piece), self.bodies.load_for(record));
        committed?;
        unneeded.iter().for_each(|&body| self.bodies.forget(body));
        self.send(record, entries?, None, shard).await
    }

    /// Sends the departures of a record that is stored. With a `doubt`, it is the last owner's.
    pub async fn send(
        &mut self,
        record: &Record,
        entries: Entries,
        doubt: Option<Doubt>,
        shard: &mut Shard,
    ) -> Result<Sent, Halt> {
        let stored = self.outbox.store(record, &entries, doubt, &mut self.journal).await?;
        let (returned, deliveries) = Default::default();
        let mut sent = Sent { at: stored.at, entries, returned, deliveries };
        for it in stored.returned {
            let run = Run::queued(it.run, it.entry.place().rank);
            shard.handle_return(&it.entry.line(), run, it.entry.run_id());
            sent.returned.insert(it.run.body);
        }
        if record.departures().any(|(_, departure)| departure.is_request()) {
            if doubt.is_some() {
                shard.handle_requests_in_doubt(record);
            } else {
                // No message id makes a repeated request harmless, so this owner must still be the
                // owner. A successor waits for `YIELD_TIMEOUT` before it fences this one.
                self.journal.prove_if_older_than(YIELD_TIMEOUT / 2).await?;
                sent.deliveries = self.workers.send(record, &sent.entries, shard).await;
            }
            // This holds in doubt too: after a slow commit, the last owner may have sent them just
            // now.
            sent.at = sent.at.max(self.context.now());
        }
        Ok(sent)
    }
}
