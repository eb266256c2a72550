//! What the router does for the streams: sets their limits and replicas, measures them, and removes
//! events that are routed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::replays;
use crate::config::Storage;
use crate::node::RouterContext;
use crate::node::documents::Versioned;
use crate::node::events::{self, Continuity};
use crate::protocol::{Checkpoint, Stream};
use crate::store::{self, StoreError};

/// A pass costs a few calls. The room for runs that it measures is at most this much out of date.
const INTERVAL: Duration = Duration::from_secs(1);
/// How much a shard may keep on its body logs without needing it, besides its last chunk.
const SHARD_SPARE: u64 = 1 << 20;
/// How often streams that lack replicas ask for them again. A cluster seldom gains a server.
const REPLICATION_INTERVAL: Duration = Duration::from_secs(10);
/// One checkpoint a second waits out the duplicate window, which is minutes long. Past so many, the
/// newest replaces the one before it, which only delays the removal of some events.
const MAX_AGEING: usize = 512;

#[derive(Clone, Copy, Default)]
pub struct Measured {
    /// How many more bytes of runs may be stored.
    pub room: u64,
    pub journal_seq: u64,
    pub events_were_replaced: bool,
}

pub async fn run(
    context: Arc<RouterContext>,
    checkpoints: watch::Receiver<Versioned<Checkpoint>>,
    measured: watch::Sender<Measured>,
) {
    let nats = &context.nats;
    let (mut settings, mut routed) = (Settings::new(&context), RoutedEvents::default());
    loop {
        let live = context.config();
        let (storage, checkpoint) = (live.config.storage, checkpoints.borrow().value);
        let (room, journal, continuity) = tokio::join!(biased;
            room_for_runs(&context, &storage),
            nats.once().info(Stream::Journal),
            events::compare(nats.once(), &checkpoint)
        );
        let last = *measured.borrow();
        // An operator recovers from a lost journal by deleting the intake too. So the router stores
        // no more runs, and the events stay safe in their stream.
        let has_journal = journal.as_ref().is_ok_and(|it| it.last_seq >= checkpoint.journal_seq);
        measured.send_replace(Measured {
            room: room.filter(|_| has_journal).unwrap_or(0),
            journal_seq: journal.map_or(last.journal_seq, |info| info.last_seq),
            events_were_replaced: continuity == Ok(Continuity::Replaced),
        });
        // If the stream was replaced, the routed sequences now belong to events that are not
        // routed.
        if continuity == Ok(Continuity::Same)
            && let Err(error) = routed.remove(&context, checkpoint, &storage).await
        {
            nats.note(&error);
        }
        if let Err(error) = settings.keep(storage).await {
            nats.note(&error);
        }
        let _ = timeout(INTERVAL, context.config_after(live.seq)).await;
    }
}

/// The streams' limits and replicas. One task changes both, since each change rewrites all of a
/// stream's settings.
struct Settings<'a> {
    context: &'a RouterContext,
    /// The limits that all streams are known to have.
    limits: Option<Storage>,
    next_replication: Option<Instant>,
}

impl<'a> Settings<'a> {
    fn new(context: &'a RouterContext) -> Self {
        Self { context, limits: None, next_replication: Some(Instant::now()) }
    }

    async fn keep(&mut self, storage: Storage) -> store::Result<()> {
        let (store, wanted) =
            (self.context.nats.once(), self.context.retention.for_streams(storage));
        if self.limits != Some(wanted) {
            let outcome = store.reconfigure(&wanted).await;
            self.limits = (outcome == Ok(true)).then_some(wanted);
            match outcome {
                Ok(_) => self.context.set_warning("limits", None),
                Err(StoreError::Unusable(why)) => self.context.set_warning("limits", Some(why)),
                Err(error) => return Err(error),
            }
        }
        if self.next_replication.is_some_and(|due| due <= Instant::now()) {
            self.next_replication = Some(Instant::now() + REPLICATION_INTERVAL);
            let shortfall = store.replicate().await?;
            self.next_replication.take_if(|_| shortfall.is_none());
            self.context.set_warning("replicas", shortfall);
        }
        Ok(())
    }
}

impl Drop for Settings<'_> {
    /// The next router raises these warnings again if they still hold.
    fn drop(&mut self) {
        self.context.set_warning("limits", None);
        self.context.set_warning("replicas", None);
    }
}

#[derive(Default)]
struct RoutedEvents {
    /// Checkpoints that wait for the duplicate window to pass.
    ageing: VecDeque<Checkpoint>,
    /// The number of the last event that was removed.
    removed: u64,
}

impl RoutedEvents {
    async fn remove(
        &mut self,
        context: &RouterContext,
        latest: Checkpoint,
        storage: &Storage,
    ) -> store::Result<()> {
        let Self { ageing, removed } = self;
        if latest.routed > ageing.back().map_or(*removed, |last| last.routed) {
            ageing.truncate(MAX_AGEING - 1);
            ageing.push_back(latest);
        }
        // A server that restarts forgets the ids of removed events, so events stay for the window.
        let is_urgent = !ageing.is_empty() && lacks_room(context, storage).await;
        let now = context.now();
        let expired =
            ageing.partition_point(|it| is_urgent || it.at + storage.duplicate_window < now);
        if let Some(last) = expired.checked_sub(1).map(|last| ageing[last].routed) {
            let (after, through) = (latest.sequence_of(*removed), latest.sequence_of(last));
            replays::delete_dead_letters(&context.nats, after, through).await?;
            context.nats.once().purge(Stream::Events, None, through + 1).await?;
            *removed = last;
            ageing.drain(..expired);
        }
        Ok(())
    }
}

/// How many more bytes of runs `waiting_max_bytes` allows. The intake stream itself has no cap,
/// because a shard frees storage by first copying its slow runs.
async fn room_for_runs(context: &RouterContext, storage: &Storage) -> Option<u64> {
    let Some(cap) = storage.waiting_max_bytes else { return Some(u64::MAX) };
    let store = context.nats.once();
    let never_reclaimed = u64::from(context.shards) * (store.max_payload() as u64 + SHARD_SPARE);
    let stored = store.info(Stream::Intake).await.ok()?.bytes;
    Some(cap.max(never_reclaimed).saturating_sub(stored))
}

async fn lacks_room(context: &RouterContext, storage: &Storage) -> bool {
    let Some(cap) = storage.events_max_bytes.filter(|_| !context.nats.is_full()) else {
        return context.nats.is_full();
    };
    context.nats.once().info(Stream::Events).await.is_ok_and(|info| info.bytes > cap / 2)
}
