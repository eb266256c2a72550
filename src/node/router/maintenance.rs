//! What the router does for the streams: sets their limits and replicas, measures them, and removes
//! events that are routed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::replays;
use super::room::{self, DeadLetters};
use super::settings::Settings;
use crate::config::Storage;
use crate::node::documents::Versioned;
use crate::node::events::{self, Continuity};
use crate::node::{RouterContext, journal};
use crate::protocol::{Checkpoint, Stream};
use crate::store;

/// A pass costs a few calls. The room for runs that it measures is at most this much out of date.
const INTERVAL: Duration = Duration::from_secs(1);
/// One checkpoint a second waits out the duplicate window, which is minutes long. Past so many, the
/// newest replaces the one before it, which only delays the removal of some events.
const MAX_AGEING: usize = 512;

#[derive(Clone, Copy, Default)]
pub struct Measured {
    /// How many more bytes of runs may be stored, after the first `stored_bytes` of this router.
    pub room: u64,
    pub stored_bytes: u64,
    /// How many more bytes new runs may add to the journal.
    pub journal_room: u64,
    pub journal_seq: u64,
    pub events_were_replaced: bool,
}

pub async fn run(
    context: Arc<RouterContext>,
    checkpoints: watch::Receiver<Versioned<Checkpoint>>,
    stored_bytes: Arc<AtomicU64>,
    measured: watch::Sender<Measured>,
) {
    let nats = &context.nats;
    let (mut settings, mut routed) = (Settings::new(&context), RoutedEvents::default());
    let mut letters = DeadLetters::default();
    loop {
        let live = context.config();
        let (storage, checkpoint) = (live.config.storage, checkpoints.borrow().value);
        let stored_bytes = stored_bytes.load(Relaxed);
        let (room, journal, continuity) = tokio::join!(biased;
            room::for_runs(&context, &storage, settings.share(Stream::Intake)),
            nats.once().info(Stream::Journal),
            events::compare(nats.once(), &checkpoint)
        );
        let last = *measured.borrow();
        // An operator recovers from a lost journal by deleting the intake too. So the router stores
        // no more runs, and the events stay safe in their stream.
        let has_journal = journal.as_ref().is_ok_and(|it| it.last_seq >= checkpoint.journal_seq);
        let journal_room = journal.as_ref().map_or(u64::MAX, journal::room_for_runs);
        room::warn_if_used_up(&context, room, journal_room == 0);
        letters.watch(&context, &storage).await;
        measured.send_replace(Measured {
            room: room.filter(|_| has_journal).unwrap_or(0),
            stored_bytes,
            journal_room,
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

async fn lacks_room(context: &RouterContext, storage: &Storage) -> bool {
    let cap = storage
        .events_max_bytes
        .into_iter()
        .chain(context.nats.recent(Stream::Events).max_bytes)
        .min();
    let Some(cap) = cap.filter(|_| !context.nats.is_full()) else {
        return context.nats.is_full();
    };
    context.nats.once().info(Stream::Events).await.is_ok_and(|info| info.bytes > cap / 2)
}
