//! The unfinished runs as JetStream holds them, whether or not a node is serving.

use std::sync::Arc;

use super::journal::{self, Recovered};
use super::routing::Routing;
use super::{Halt, LiveConfig, RetryingStore, Scan, events, router};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::protocol::{Entry, IntakeChunk, Storable, Stream};
use crate::shard::Shard;
use crate::store::Select;
use crate::throttle::BodyLog;

#[derive(Clone, Copy)]
pub struct Backlog<'a> {
    pub nats: &'a RetryingStore,
    pub shards: u16,
    pub live: &'a Arc<LiveConfig>,
    pub now: Time,
}

impl Backlog<'_> {
    /// Calls `take` with each entry that the router will make of the events after its checkpoint.
    /// The router may have stored the first of those entries already.
    pub async fn unrouted(self, mut take: impl FnMut(Entry)) -> Result<(), Halt> {
        let (nats, checkpoint) = (self.nats, events::checkpoint(self.nats).await?);
        let (routed, info) =
            (checkpoint.sequence_of(checkpoint.routed), nats.info(Stream::Events).await);
        let mut scan = Scan::new(nats, Stream::Events, None, routed, info.last_seq);
        let mut routing = Routing::new(self.live.clone());
        while let Some(events) = scan.next().await {
            for mut event in events {
                event.seq = checkpoint.number_of(event.seq);
                routing.prepare(nats, event.seq).await?;
                let classified = router::entries::of(event, |it| routing.classify(it), nats.once());
                classified.entries.into_iter().for_each(&mut take);
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// A copy of a shard that has taken in all of its intake. The new runs are queued as inputs.
    pub async fn shard(self, id: ShardId) -> Result<Shard, Halt> {
        let Recovered { mut shard, last, .. } = journal::read_shard(self.nats, id).await?;
        shard.handle_rules(self.live.rules(false), self.now);
        shard.open(&last, self.now);
        let taken = shard.marks.intake.seq;
        self.chunks(id, BodyLog::Intake, taken, |seq, chunk| chunk.arrive(seq, &mut shard)).await?;
        Ok(shard)
    }

    /// Calls `take` with each entry on a shard's body logs, including those of runs that have
    /// finished.
    pub async fn entries(self, shard: ShardId, mut take: impl FnMut(&Entry)) -> Result<(), Halt> {
        let mut take = |_, chunk: IntakeChunk| chunk.entries.iter().for_each(|it| take(it));
        self.chunks(shard, BodyLog::Intake, 0, &mut take).await?;
        self.chunks(shard, BodyLog::Kept, 0, &mut take).await
    }

    /// Calls `take` with the sequence and the contents of each chunk of a body log that follows
    /// `after`.
    async fn chunks(
        self,
        shard: ShardId,
        log: BodyLog,
        after: u64,
        mut take: impl FnMut(u64, IntakeChunk),
    ) -> Result<(), Halt> {
        let subject = self.nats.names().body_log(log, shard);
        let last =
            self.nats.get(Stream::Intake, Select::Last(&subject)).await.map_or(0, |it| it.seq);
        let mut scan = Scan::new(self.nats, Stream::Intake, Some(subject), after, last);
        while let Some(messages) = scan.next().await {
            for message in messages {
                take(message.seq, IntakeChunk::decode(&message.body)?);
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
