//! The numbers of events, which go on rising when the events stream is replaced.
//!
//! A stream that was deleted and created again, or restored from a backup, gives its new events
//! sequences that routed events have had. Only their times tell them apart.

use std::time::Duration;

use super::retrying_store::Backoff;
use super::{Context, Halt, RetryingStore, documents};
use crate::protocol::{Checkpoint, Stream};
use crate::store::{self, Select, Store, Stored};

/// How many numbers are skipped for a new stream. A `cancel` may cover unrouted events that were
/// lost with the old stream, and must cover none of the new one. A billion is more than a router
/// falls behind, and a position's 44 bits have room for 16,000 such skips.
const NUMBERS_SKIPPED: u64 = 1 << 30;

/// How the events stream compares with a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Same,
    /// The stream ends before the last routed event, and holds nothing new. Either a deposed leader
    /// has answered, or the next event will show that the stream was replaced.
    Short,
    Replaced,
}

pub async fn compare(store: &dyn Store, checkpoint: &Checkpoint) -> store::Result<Continuity> {
    let last = store.info(Stream::Events).await?.last_seq;
    let routed = checkpoint.sequence_of(checkpoint.routed);
    Ok(match store.get(Stream::Events, Select::At(last.min(routed))).await? {
        Some(event) if event.at > checkpoint.at => Continuity::Replaced,
        _ if last < routed => Continuity::Short,
        _ => Continuity::Same,
    })
}

/// The checkpoint from which a replaced stream is read. It skips the routed events that a backup
/// has brought back. `highest` is the highest number that a run has.
pub async fn renumber(nats: &RetryingStore, old: Checkpoint, highest: u64) -> Checkpoint {
    let first_new = nats.first_since(Stream::Events, old.at + Duration::from_nanos(1)).await;
    let offset = highest + NUMBERS_SKIPPED;
    Checkpoint { offset, routed: offset + first_new - 1, ..old }
}

pub async fn checkpoint(nats: &RetryingStore) -> Result<Checkpoint, Halt> {
    Ok(documents::load(nats).await?.unwrap_or_default().value)
}

/// The number of the last event that is stored or routed.
pub async fn last(nats: &RetryingStore, checkpoint: &Checkpoint) -> u64 {
    checkpoint.number_of(nats.info(Stream::Events).await.last_seq).max(checkpoint.routed)
}

impl Context {
    /// The router's checkpoint as this node last saw it, which is about a second ago.
    pub(super) fn checkpoint(&self) -> Checkpoint {
        *self.checkpoint.lock().unwrap()
    }

    pub(super) fn learn_checkpoint(&self, checkpoint: Checkpoint) {
        let mut known = self.checkpoint.lock().unwrap();
        if checkpoint.routed >= known.routed {
            *known = checkpoint;
        }
    }

    pub(super) async fn refresh_checkpoint(&self) -> Result<Checkpoint, Halt> {
        self.learn_checkpoint(checkpoint(&self.nats).await?);
        Ok(self.checkpoint())
    }

    /// The number of the last event that is stored or routed.
    pub async fn last_event(&self) -> u64 {
        last(&self.nats, &self.checkpoint()).await
    }

    /// The event with that number, while its stream has it.
    pub async fn event(&self, number: u64) -> Option<Stored> {
        match self.checkpoint().sequence_of(number) {
            0 => None,
            sequence => self.nats.get(Stream::Events, Select::At(sequence)).await,
        }
    }

    /// If the event shows that its stream was replaced, this waits for the router to notice.
    pub async fn number_of(&self, event: &Stored) -> Result<u64, Halt> {
        let (mut checkpoint, mut backoff) = (self.checkpoint(), Backoff::default());
        while checkpoint.number_of(event.seq) <= checkpoint.routed && event.at > checkpoint.at {
            backoff.pause().await;
            checkpoint = self.refresh_checkpoint().await?;
        }
        Ok(checkpoint.number_of(event.seq))
    }
}
