//! The unfinished runs as JetStream holds them, whether or not a node is serving.

use std::sync::Arc;

use super::journal::{self, Replay};
use super::routing::Routing;
use super::{Halt, LiveConfig, RetryingStore, Scan, events, router};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::protocol::{Entry, IntakeChunk, Storable, Stream};
use crate::shard::Shard;
use crate::store::Select;
use crate::throttle::{BodyLog, BodyRef};

/// Calls `take` with each entry that the router will make of the events after its checkpoint. The
/// router may have stored the first of those entries already.
pub async fn unrouted(
    nats: &RetryingStore,
    live: &Arc<LiveConfig>,
    mut take: impl FnMut(Entry),
) -> Result<(), Halt> {
    let checkpoint = events::checkpoint(nats).await?;
    let (routed, last) =
        (checkpoint.sequence_of(checkpoint.routed), nats.info(Stream::Events).await.last_seq);
    let (mut scan, mut routing) =
        (Scan::new(nats, Stream::Events, None, routed, last), Routing::new(live.clone()));
    while let Some(events) = scan.next().await {
        for mut event in events {
            event.seq = checkpoint.number_of(event.seq);
            routing.prepare(nats, event.seq).await?;
            let (entries, _) = router::entries::of(event, |it| routing.classify(it), nats.once());
            entries.into_iter().for_each(&mut take);
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}

/// A copy of a shard that has taken in all of its intake. The new runs are queued as inputs.
pub async fn shard(
    nats: &RetryingStore,
    shard: ShardId,
    live: &LiveConfig,
    now: Time,
) -> Result<Shard, Halt> {
    let Replay { shard: mut state, last, .. } = journal::read_shard(nats, shard).await?;
    state.handle_rules(live.rules(false), now);
    state.open(&last, now);
    let taken = state.marks.intake.seq;
    let take_in = |seq, chunk: IntakeChunk| {
        for (index, entry) in (0..).zip(&chunk.entries) {
            entry.arrive(&mut state, BodyRef::new(BodyLog::Intake, seq, index));
        }
        state.marks.event_seq = chunk.through.event;
    };
    chunks(nats, shard, BodyLog::Intake, taken, take_in).await?;
    Ok(state)
}

/// Calls `take` with each entry on a shard's body logs, including those of runs that have finished.
pub async fn stored_entries(
    nats: &RetryingStore,
    shard: ShardId,
    mut take: impl FnMut(&Entry),
) -> Result<(), Halt> {
    for body_log in [BodyLog::Intake, BodyLog::Kept] {
        chunks(nats, shard, body_log, 0, |_, chunk| chunk.entries.iter().for_each(|it| take(it)))
            .await?;
    }
    Ok(())
}

/// Calls `take` with the sequence and the contents of each chunk on a body log that follows `after`.
async fn chunks(
    nats: &RetryingStore,
    shard: ShardId,
    body_log: BodyLog,
    after: u64,
    mut take: impl FnMut(u64, IntakeChunk),
) -> Result<(), Halt> {
    let subject = nats.names().body_log(body_log, shard);
    let last = nats.get(Stream::Intake, Select::Last(&subject)).await.map_or(0, |it| it.seq);
    let mut scan = Scan::new(nats, Stream::Intake, Some(subject), after, last);
    while let Some(messages) = scan.next().await {
        for message in messages {
            take(message.seq, IntakeChunk::decode(&message.body)?);
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}
