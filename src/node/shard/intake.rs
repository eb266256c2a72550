//! The chunks that the router stores for a shard, in order and without a gap.
//!
//! JetStream repeats each one as it stores it, which needs no consumer. Whatever that misses is
//! asked for by sequence.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::ShardId;
use crate::node::{Context, Halt};
use crate::protocol::{ChunkHead, IntakeChunk, Storable, Stream, header};
use crate::store::{Listener, Message, Select};
use crate::throttle::BodyLog;

/// Finds a last chunk whose repeat was lost.
const POLL: Duration = Duration::from_secs(1);
const MAX_BYTES_AHEAD: usize = 2 << 20;
const MAX_CHUNKS_AHEAD: usize = 4096;

type Arrival = Result<(Packed, OwnedSemaphorePermit), Halt>;

/// A chunk stays encoded until its turn, which takes less than half the memory.
struct Packed {
    seq: u64,
    previous: u64,
    config_seq: u64,
    bytes: Vec<u8>,
}

impl Packed {
    fn new(seq: u64, bytes: &[u8]) -> Result<Self, Halt> {
        let ChunkHead { previous, config_seq, .. } = ChunkHead::decode(bytes)?;
        // A copy, or a small chunk would keep the connection's whole buffer alive.
        Ok(Self { seq, previous, config_seq, bytes: bytes.to_vec() })
    }
}

pub struct Intake {
    arrivals: mpsc::Receiver<Arrival>,
    next: Option<Arrival>,
    /// How many more runs may be taken. A large chunk overdraws it.
    credit: i64,
    _follower: AbortOnDropHandle<()>,
}

impl Intake {
    pub fn follow(context: Arc<Context>, shard: ShardId, after: u64) -> Self {
        let (sender, arrivals) = mpsc::channel(MAX_CHUNKS_AHEAD);
        let follower = tokio::spawn(async move {
            let repeats = context.nats.listen(&context.names().arrivals(shard), None).await;
            let room = Arc::new(Semaphore::new(MAX_BYTES_AHEAD));
            let mut follower = Follower { context, shard, last: after, repeats, room, sender };
            let Err(halt) = follower.run().await;
            let _ = follower.sender.send(Err(halt)).await;
        });
        Self { arrivals, next: None, credit: 0, _follower: AbortOnDropHandle::new(follower) }
    }

    /// Returns when a chunk comes to the front.
    pub async fn arrival(&mut self) {
        if self.next.is_some() {
            return std::future::pending().await;
        }
        let stopped = || Err(Halt::Broken("the reader of its intake stopped".into()));
        self.next = Some(self.arrivals.recv().await.unwrap_or_else(stopped));
    }

    /// A chunk waits for the configuration that routed it, or its function might be unknown.
    pub fn has_chunk_for(&self, config_seq: u64) -> bool {
        match &self.next {
            Some(Ok((chunk, _))) => chunk.config_seq <= config_seq,
            next => next.is_some(),
        }
    }

    pub fn grant(&mut self, quota: u32) {
        self.credit = self.credit.min(0) + i64::from(quota);
    }

    pub fn take(&mut self, config_seq: u64) -> Result<Option<(u64, IntakeChunk)>, Halt> {
        self.next = self.next.take().or_else(|| self.arrivals.try_recv().ok());
        let may_take = self.credit > 0 && self.has_chunk_for(config_seq);
        let Some((packed, _)) = self.next.take_if(|_| may_take).transpose()? else {
            return Ok(None);
        };
        let chunk = IntakeChunk::decode(&packed.bytes)?;
        self.credit -= chunk.entries.len() as i64;
        Ok(Some((packed.seq, chunk)))
    }
}

struct Follower {
    context: Arc<Context>,
    shard: ShardId,
    last: u64,
    repeats: Listener,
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
                self.deliver(Packed::new(stored.seq, &stored.body)?).await;
            }
            while let Ok(Some(repeat)) = timeout(POLL, self.repeats.next()).await
                && self.follow_on(&repeat).await
            {}
        }
    }

    /// Whether the follower is still known to be up to date.
    async fn follow_on(&mut self, repeat: &Message) -> bool {
        let seq = repeat.headers.get(header::SEQUENCE).and_then(|seq| seq.parse::<u64>().ok());
        let Some(seq) = seq.filter(|&seq| seq > self.last) else { return true };
        match Packed::new(seq, &repeat.body) {
            Ok(chunk) if chunk.previous == self.last => self.deliver(chunk).await,
            _ => false,
        }
    }

    /// While the shard has no room, repeats are dropped so that they do not pile up in memory.
    /// Returns whether none was.
    async fn deliver(&mut self, chunk: Packed) -> bool {
        self.last = chunk.seq;
        let (room, sender) = (self.room.clone(), &self.sender);
        let hand_on = tokio::task::unconstrained(async {
            let permit =
                room.acquire_many_owned(chunk.bytes.len().min(MAX_BYTES_AHEAD) as u32).await;
            let _ = sender.send(Ok((chunk, permit.expect("it is never closed")))).await;
        });
        let (mut hand_on, mut dropped_none) = (std::pin::pin!(hand_on), true);
        loop {
            tokio::select! {
                biased;
                () = &mut hand_on => return dropped_none,
                Some(_) = self.repeats.next() => dropped_none = false,
            }
        }
    }
}
