//! The runs on their way to one shard. One batch is in flight at a time, so none overtakes another.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::cluster::ShardId;
use crate::node::Halt;
use crate::node::seat::Tenure;
use crate::protocol::{Batch, Entry, Position, Stream, codec};
use crate::store::{Message, Select};
use crate::throttle::Shelf;

/// Gives the batch's sequence once it is stored.
pub type Appending = BoxFuture<'static, Result<(ShardId, u64), Halt>>;

pub struct Lane {
    shard: ShardId,
    last_batch: u64,
    /// Of the next batch.
    offset: u64,
    /// The last run that is stored or in flight.
    through: Position,
    queue: VecDeque<(Position, Arc<Entry>)>,
    queued_bytes: usize,
    /// The event of the first run in flight.
    in_flight: Option<u64>,
}

impl Lane {
    /// Fences the last router with an empty batch.
    pub async fn claim(tenure: &Tenure, shard: ShardId) -> Result<Self, Halt> {
        let nats = &tenure.context.nats;
        let subject = nats.names().shelf(Shelf::Intake, shard);
        loop {
            let (previous, last) = match nats.get(Stream::Intake, Select::Last(&subject)).await {
                Some(stored) => (stored.seq, codec::decode(&stored.body)?),
                None => (0, Batch::default()),
            };
            if last.epoch > tenure.epoch {
                return Err(Halt::Replaced);
            }
            let (epoch, offset) = (tenure.epoch, last.end());
            let fence = Batch { epoch, previous, offset, entries: Vec::new(), ..last };
            let message = Message::new(subject.clone(), codec::encode(&fence));
            let last_batch = match nats.append(Stream::Intake, message, previous).await {
                Err(Halt::Replaced) => continue,
                outcome => outcome?,
            };
            return Ok(Self {
                shard,
                last_batch,
                offset: fence.end(),
                through: fence.through,
                queue: VecDeque::new(),
                queued_bytes: 0,
                in_flight: None,
            });
        }
    }

    pub fn last_batch(&self) -> u64 {
        self.last_batch
    }

    pub fn last_event(&self) -> u64 {
        self.through.0
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn first_unstored_event(&self) -> Option<u64> {
        self.in_flight.or_else(|| Some(self.queue.front()?.1.seq))
    }

    /// Skips a run that an earlier router has stored.
    pub fn push(&mut self, position: Position, entry: Entry) {
        if position > self.through {
            self.queued_bytes += entry.bytes();
            self.queue.push_back((position, Arc::new(entry)));
        }
    }

    pub fn send(&mut self, tenure: &Tenure, config_seq: u64) -> Option<Appending> {
        if self.in_flight.is_some() {
            return None;
        }
        self.in_flight = Some(self.queue.front()?.1.seq);
        let nats = tenure.context.nats.clone();
        let queued = self.queue.iter().map(|(_, entry)| &**entry);
        let count = Batch::room(queued, nats.once().max_payload());
        self.through = self.queue[count - 1].0;
        let entries = Vec::from_iter(self.queue.drain(..count).map(|(_, entry)| entry));
        self.queued_bytes -= entries.iter().map(|entry| entry.bytes()).sum::<usize>();

        let Self { shard, last_batch: previous, offset, through, .. } = *self;
        let batch = Batch { epoch: tenure.epoch, previous, through, config_seq, offset, entries };
        self.offset = batch.end();
        let body = codec::encode_sized(&batch, (self.offset - offset) as usize);
        let message = Message::new(nats.names().shelf(Shelf::Intake, shard), body);
        let append =
            async move { Ok((shard, nats.append(Stream::Intake, message, previous).await?)) };
        Some(append.boxed())
    }

    pub fn appended(&mut self, seq: u64) {
        (self.last_batch, self.in_flight) = (seq, None);
    }
}
