//! What the router does for the streams: sets their limits, measures the room for waiting runs, and
//! removes events that are routed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::replays;
use crate::config::Storage;
use crate::node::Context;
use crate::node::documents::Versioned;
use crate::protocol::{Checkpoint, Stream};
use crate::store;

const INTERVAL: Duration = Duration::from_secs(1);
/// What a shard may leave on its shelves, besides its last batch.
const SHARD_SPARE: u64 = 1 << 20;
/// For the events that arrive while a cap is being set.
const STOPGAP_HEADROOM: u64 = 16 << 20;
/// Checkpoints that wait for the duplicate window to pass. Past this, the newest ones are merged.
const MAX_AGEING: usize = 512;

pub async fn run(
    context: Arc<Context>,
    checkpoints: watch::Receiver<Versioned<Checkpoint>>,
    room: watch::Sender<u64>,
) {
    let nats = &context.nats;
    let (mut limits, mut ageing, mut purged) = (None, VecDeque::<Checkpoint>::new(), 0);
    loop {
        let live = context.config();
        let storage = live.config.storage;
        if let Some(bytes) = room_for_runs(&context, &storage).await {
            room.send_replace(bytes);
        }
        if limits != Some(storage) {
            match set_limits(&context, storage, limits).await {
                Ok(set) => limits = Some(set),
                Err(error) => nats.note(&error),
            }
        }

        let latest = checkpoints.borrow().value;
        if latest.routed > ageing.back().map_or(purged, |last| last.routed) {
            ageing.truncate(MAX_AGEING - 1);
            ageing.push_back(latest);
        }
        // A server that restarts forgets the ids of removed events, so they stay for the window.
        let is_urgent = !ageing.is_empty() && lacks_room(&context, &storage).await;
        let now = context.now();
        let ripe = ageing.partition_point(|it| is_urgent || it.at + storage.duplicate_window < now);
        if let Some(through) = ripe.checked_sub(1).map(|last| ageing[last].routed) {
            let purge = async {
                replays::delete_letters(nats, purged, through).await?;
                nats.once().purge(Stream::Events, None, through + 1).await
            };
            match purge.await {
                Ok(()) => (purged, _) = (through, ageing.drain(..ripe).count()),
                Err(error) => nats.note(&error),
            }
        }
        let _ = timeout(INTERVAL, context.config_after(live.seq)).await;
    }
}

/// JetStream meets a cap below what a stream holds by dropping its oldest events. So a stopgap
/// applies until the stream has shrunk well below the cap.
async fn set_limits(
    context: &Context,
    mut storage: Storage,
    last_set: Option<Storage>,
) -> store::Result<Storage> {
    let store = context.nats.once();
    if let Some(cap) = storage.events_max_bytes {
        let bytes = store.info(Stream::Events).await?.bytes;
        let last_cap = last_set.and_then(|last| last.events_max_bytes);
        storage.events_max_bytes = match last_cap {
            Some(higher) if higher > cap && bytes > cap / 2 => Some(higher),
            None if bytes > cap => Some(bytes + STOPGAP_HEADROOM),
            _ => Some(cap),
        };
    }
    if last_set != Some(storage) {
        store.reconfigure(&storage).await?;
    }
    Ok(storage)
}

/// The stream itself has no cap, because a shard frees storage by first copying its slow runs.
async fn room_for_runs(context: &Context, storage: &Storage) -> Option<u64> {
    let Some(cap) = storage.waiting_max_bytes else { return Some(u64::MAX) };
    let store = context.nats.once();
    let never_reclaimed = u64::from(context.shards) * (store.max_payload() as u64 + SHARD_SPARE);
    let stored = store.info(Stream::Intake).await.ok()?.bytes;
    Some(cap.max(never_reclaimed).saturating_sub(stored))
}

async fn lacks_room(context: &Context, storage: &Storage) -> bool {
    let Some(cap) = storage.events_max_bytes.filter(|_| !context.nats.is_full()) else {
        return context.nats.is_full();
    };
    context.nats.once().info(Stream::Events).await.is_ok_and(|info| info.bytes > cap / 2)
}
