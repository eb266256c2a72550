//! What the router does for the streams: sets their limits and replicas, measures them, and removes
//! events that are routed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::replays;
use crate::config::Storage;
use crate::node::RouterContext;
use crate::node::documents::Versioned;
use crate::node::events::{self, Continuity};
use crate::protocol::{Checkpoint, Stream};
use crate::store::{self, Caps, StoreError, StreamInfo, room_for_waiting};

/// A pass costs a few calls. The room for runs that it measures is at most this much out of date.
const INTERVAL: Duration = Duration::from_secs(1);
/// How much a shard may keep on its body logs without needing it, besides its last chunk.
const SHARD_SPARE: u64 = 1 << 20;
/// How often streams that lack replicas ask for them again. A cluster seldom gains a server.
const REPLICATION_INTERVAL: Duration = Duration::from_secs(10);
/// How often an account without limits is asked whether it has got some.
const LIMITS_INTERVAL: Duration = Duration::from_secs(10);
/// One checkpoint a second waits out the duplicate window, which is minutes long. Past so many, the
/// newest replaces the one before it, which only delays the removal of some events.
const MAX_AGEING: usize = 512;

#[derive(Clone, Copy, Default)]
pub struct Measured {
    /// How many more bytes of runs may be stored, after the first `stored_bytes` of this router.
    pub room: u64,
    pub stored_bytes: u64,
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
    loop {
        let live = context.config();
        let (storage, checkpoint) = (live.config.storage, checkpoints.borrow().value);
        let stored_bytes = stored_bytes.load(Relaxed);
        let (room, journal, continuity) = tokio::join!(biased;
            room_for_runs(&context, &storage),
            nats.once().info(Stream::Journal),
            events::compare(nats.once(), &checkpoint)
        );
        let last = *measured.borrow();
        // An operator recovers from a lost journal by deleting the intake too. So the router stores
        // no more runs, and the events stay safe in their stream.
        let has_journal = journal.as_ref().is_ok_and(|it| it.last_seq >= checkpoint.journal_seq);
        // New runs add to the journal, which shrinks only by first writing a snapshot.
        let is_journal_full = journal.as_ref().is_ok_and(StreamInfo::is_nearly_full);
        warn_of_full_streams(&context, room, is_journal_full);
        measured.send_replace(Measured {
            room: room.filter(|_| has_journal && !is_journal_full).unwrap_or(0),
            stored_bytes,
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
    next_look: Instant,
    next_replication: Option<Instant>,
}

impl<'a> Settings<'a> {
    fn new(context: &'a RouterContext) -> Self {
        let now = Instant::now();
        Self { context, limits: None, next_look: now, next_replication: Some(now) }
    }

    async fn keep(&mut self, storage: Storage) -> store::Result<()> {
        let (store, wanted) =
            (self.context.nats.once(), self.context.retention.for_streams(storage));
        if self.limits != Some(wanted) || self.next_look <= Instant::now() {
            (self.limits, self.next_look) = (None, Instant::now() + LIMITS_INTERVAL);
            match store.reconfigure(&wanted).await {
                Ok(Caps { are_set, runs_share }) => {
                    // Shares depend on what the account and the journal hold, so they are never final.
                    self.limits = (are_set && runs_share.is_none()).then_some(wanted);
                    self.context.retention.set_share(runs_share);
                    self.context.set_warning("limits", None);
                }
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
        self.context.retention.set_share(None);
        for topic in ["limits", "replicas", "waiting", "dead"] {
            self.context.set_warning(topic, None);
        }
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

/// How many more bytes of runs `waiting_max_bytes` and the cap of the intake stream allow.
async fn room_for_runs(context: &RouterContext, storage: &Storage) -> Option<u64> {
    let store = context.nats.once();
    let never_reclaimed = u64::from(context.shards) * (store.max_payload() as u64 + SHARD_SPARE);
    let configured = storage.waiting_max_bytes.map(|bytes| bytes.max(never_reclaimed));
    let StreamInfo { bytes, max_bytes, .. } = store.info(Stream::Intake).await.ok()?;
    let under_cap = max_bytes.map(|cap| room_for_waiting(cap, store.max_payload()));
    Some(
        configured
            .into_iter()
            .chain(under_cap)
            .min()
            .map_or(u64::MAX, |most| most.saturating_sub(bytes)),
    )
}

fn warn_of_full_streams(context: &RouterContext, room: Option<u64>, is_journal_full: bool) {
    let name = |stream| context.names().stream(stream);
    let full =
        is_journal_full.then_some(Stream::Journal).or((room == Some(0)).then_some(Stream::Intake));
    let waiting = full.map(|stream| {
        format!(
            "waiting runs fill {}, so new events of every key wait in {}, and are refused once that \
             is full. Raise `waiting_max_bytes`, the stream's cap or the account's limit.",
            name(stream),
            name(Stream::Events)
        )
    });
    context.set_warning("waiting", waiting);
    let dead = context.stream(Stream::Dead).is_nearly_full().then(|| {
        format!(
            "{} is nearly full, and then its oldest letters go. Replay them, or raise \
             `dead_max_bytes` or the account's limit.",
            name(Stream::Dead)
        )
    });
    context.set_warning("dead", dead);
}

async fn lacks_room(context: &RouterContext, storage: &Storage) -> bool {
    let cap =
        storage.events_max_bytes.into_iter().chain(context.stream(Stream::Events).max_bytes).min();
    let Some(cap) = cap.filter(|_| !context.nats.is_full()) else {
        return context.nats.is_full();
    };
    context.nats.once().info(Stream::Events).await.is_ok_and(|info| info.bytes > cap / 2)
}
