//! The chunks that the router stores for a shard, in order and without a gap.
//!
//! JetStream republishes each chunk as it stores it, so a shard needs no consumer. A chunk whose
//! republished copy is lost is fetched by its sequence.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::ShardId;
use crate::node::{Halt, ShardContext};
use crate::protocol::{IntakeChunk, Storable, Stream, header};
use crate::store::{Listener, Message, Select};
use crate::throttle::BodyLog;

/// If the copy of the last chunk is lost, no later chunk shows the gap. This bounds how long its
/// runs are delayed, at the cost of one request a second for each idle shard.
const POLL: Duration = Duration::from_secs(1);
/// As much as the cache of bodies holds, which is where the chunks go next.
const MAX_BYTES_AHEAD: usize = 2 << 20;
/// The smallest chunks have one run and about 512 bytes, so this many of them also make 2 MiB.
const MAX_CHUNKS_AHEAD: usize = 4096;

type Arrival = Result<(Taken, OwnedSemaphorePermit), Halt>;

pub struct Taken {
    pub seq: u64,
    pub chunk: IntakeChunk,
}

impl Taken {
    fn new(seq: u64, bytes: &[u8]) -> Result<Self, Halt> {
        Ok(Self { seq, chunk: IntakeChunk::decode(bytes)? })
    }
}

pub struct Intake {
    arrivals: mpsc::Receiver<Arrival>,
    next: Option<Arrival>,
    _follower: AbortOnDropHandle<()>,
}

impl Intake {
    pub fn follow(context: Arc<ShardContext>, shard: ShardId, after: u64) -> Self {
        let (sender, arrivals) = mpsc::channel(MAX_CHUNKS_AHEAD);
        let follower = tokio::spawn(async move {
            let copies = context.nats.listen(&context.names().arrivals(shard), None).await;
            let room = Arc::new(Semaphore::new(MAX_BYTES_AHEAD));
            let mut follower = Follower { context, shard, last: after, copies, room, sender };
            let Err(halt) = follower.run().await;
            let _ = follower.sender.send(Err(halt)).await;
        });
        Self { arrivals, next: None, _follower: AbortOnDropHandle::new(follower) }
    }

    /// Returns when a chunk comes to the front.
    pub async fn arrival(&mut self) {
        if self.next.is_some() {
            return std::future::pending().await;
        }
        let stopped = || Err(Halt::Broken("the reader of its intake stopped".into()));
        self.next = Some(self.arrivals.recv().await.unwrap_or_else(stopped));
    }

    /// A chunk waits until the shard has the configuration that routed it. Otherwise its function
    /// might be unknown, and its runs would be cancelled.
    pub fn has_chunk_for(&self, config_seq: u64) -> bool {
        match &self.next {
            Some(Ok((next, _))) => next.chunk.config_seq <= config_seq,
            next => next.is_some(),
        }
    }

    pub fn take(&mut self, config_seq: u64) -> Result<Option<Taken>, Halt> {
        self.next = self.next.take().or_else(|| self.arrivals.try_recv().ok());
        let may_take = self.has_chunk_for(config_seq);
        let Some((taken, _)) = self.next.take_if(|_| may_take).transpose()? else {
            return Ok(None);
        };
        self.next = self.arrivals.try_recv().ok();
        Ok(Some(taken))
    }
}

struct Follower {
    context: Arc<ShardContext>,
    shard: ShardId,
    last: u64,
    copies: Listener,
    room: Arc<Semaphore>,
    sender: mpsc::Sender<Arrival>,
}

impl Follower {
    async fn run(&mut self) -> Result<std::convert::Infallible, Halt> {
        let subject = self.context.names().body_log(BodyLog::Intake, self.shard);
        loop {
            while let Some(stored) =
                self.context.nats.get(Stream::Intake, Select::Next(&subject, self.last + 1)).await
            {
                self.deliver(Taken::new(stored.seq, &stored.body)?).await;
            }
            while let Ok(Some(copy)) = timeout(POLL, self.copies.next()).await
                && self.follow_on(&copy).await
            {}
        }
    }

    /// Takes a republished copy. Returns whether the follower is still known to be up to date.
    async fn follow_on(&mut self, copy: &Message) -> bool {
        let seq = copy.headers.get(header::SEQUENCE).and_then(|seq| seq.parse::<u64>().ok());
        let Some(seq) = seq.filter(|&seq| seq > self.last) else { return true };
        match Taken::new(seq, &copy.body) {
            Ok(next) if next.chunk.previous == self.last => self.deliver(next).await,
            _ => false,
        }
    }

    /// While the shard has no room, copies are dropped so that they do not pile up in memory.
    /// Returns false if any was dropped.
    async fn deliver(&mut self, next: Taken) -> bool {
        self.last = next.seq;
        let (room, sender) = (self.room.clone(), &self.sender);
        let hand_on = tokio::task::unconstrained(async {
            let permit =
                room.acquire_many_owned(next.chunk.size_hint().min(MAX_BYTES_AHEAD) as u32).await;
            let _ = sender.send(Ok((next, permit.expect("it is never closed")))).await;
        });
        let (mut hand_on, mut dropped_none) = (std::pin::pin!(hand_on), true);
        loop {
            tokio::select! {
                biased;
                () = &mut hand_on => return dropped_none,
                Some(_) = self.copies.next() => dropped_none = false,
            }
        }
    }
}
