//! The unfinished runs as JetStream holds them, whether or not a node is serving.

use std::sync::Arc;

use super::journal::{self, Replay};
use super::routing::Routing;
use super::{Halt, LiveConfig, Persistent, Scan, events, router};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::protocol::{Batch, Entry, Stream, codec};
use crate::store::Select;
use crate::throttle::{BodyRef, Input, ShardState, Shelf};

/// Calls `take` with each entry that the router will make of the events after its checkpoint. The
/// router may have stored the first of those entries already.
pub async fn unrouted(
    nats: &Persistent,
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

/// A shard's state once it has read all of its intake. Those runs are not yet in their lines.
pub async fn shard(
    nats: &Persistent,
    shard: ShardId,
    live: &LiveConfig,
    now: Time,
) -> Result<ShardState, Halt> {
    let Replay { mut state, last, .. } = journal::look_at(nats, shard).await?;
    state.configure(live.rules(false), now);
    state.open(&last, now);
    let taken = state.marks.intake.seq;
    let take_in = |seq, batch: Batch| {
        for (index, entry) in (0..).zip(&batch.entries) {
            let (run, rank) = entry.run(BodyRef::new(Shelf::Intake, seq, index));
            state.receive(&entry.line(), Input::Arrive(run, rank));
        }
        state.marks.event_seq = batch.through.0;
    };
    batches(nats, shard, Shelf::Intake, taken, take_in).await?;
    Ok(state)
}

/// Calls `take` with each entry on a shard's shelves, including those of runs that have finished.
pub async fn shelved(
    nats: &Persistent,
    shard: ShardId,
    mut take: impl FnMut(&Entry),
) -> Result<(), Halt> {
    for shelf in [Shelf::Intake, Shelf::Kept] {
        batches(nats, shard, shelf, 0, |_, batch| batch.entries.iter().for_each(|it| take(it)))
            .await?;
    }
    Ok(())
}

/// Calls `take` with the sequence and the contents of each batch on a shelf that follows `after`.
async fn batches(
    nats: &Persistent,
    shard: ShardId,
    shelf: Shelf,
    after: u64,
    mut take: impl FnMut(u64, Batch),
) -> Result<(), Halt> {
    let subject = nats.names().shelf(shelf, shard);
    let last = nats.get(Stream::Intake, Select::Last(&subject)).await.map_or(0, |it| it.seq);
    let mut scan = Scan::new(nats, Stream::Intake, Some(subject), after, last);
    while let Some(messages) = scan.next().await {
        for message in messages {
            take(message.seq, codec::decode(&message.body)?);
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}
