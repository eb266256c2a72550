//! Writes runs to one shard's intake. One chunk is in flight at a time, so none overtakes another.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use crate::cluster::ShardId;
use crate::node::Halt;
use crate::node::role::Assignment;
use crate::protocol::{Entry, IntakeChunk, RoutedRun, Storable, Stream};
use crate::store::{Message, Select};
use crate::throttle::BodyLog;

pub type Appending = BoxFuture<'static, Result<Appended, Halt>>;

/// A chunk that is stored.
pub struct Appended {
    pub shard: ShardId,
    pub seq: u64,
}

pub struct IntakeWriter {
    shard: ShardId,
    last_chunk: u64,
    /// The offset of the next chunk.
    offset: u64,
    /// The last run that is stored or in flight.
    through: RoutedRun,
    queue: VecDeque<(RoutedRun, Arc<Entry>)>,
    queued_bytes: usize,
    in_flight: Option<InFlight>,
    /// The size of the runs in the last chunk, stored or in flight.
    last_bytes: usize,
    wants_empty_chunk: bool,
}

struct InFlight {
    /// Absent for an empty chunk.
    first_event: Option<u64>,
}

impl IntakeWriter {
    /// Fences the last router with an empty chunk.
    pub async fn fence(assignment: &Assignment, shard: ShardId) -> Result<Self, Halt> {
        let nats = &assignment.context.nats;
        let subject = nats.names().body_log(BodyLog::Intake, shard);
        loop {
            let (previous, last) = match nats.get(Stream::Intake, Select::Last(&subject)).await {
                Some(stored) => (stored.seq, IntakeChunk::decode(&stored.body)?),
                None => (0, IntakeChunk::default()),
            };
            if last.epoch > assignment.epoch {
                return Err(Halt::Replaced);
            }
            let (epoch, offset) = (assignment.epoch, last.end());
            let fence = IntakeChunk { epoch, previous, offset, entries: Vec::new(), ..last };
            let message = Message::new(subject.clone(), fence.encode());
            let last_chunk = match nats.append(Stream::Intake, message, previous).await {
                Err(Halt::Replaced) => continue,
                outcome => outcome?,
            };
            return Ok(Self {
                shard,
                last_chunk,
                offset: fence.end(),
                through: fence.through,
                queue: VecDeque::new(),
                queued_bytes: 0,
                in_flight: None,
                last_bytes: 0,
                wants_empty_chunk: false,
            });
        }
    }

    pub fn last_chunk(&self) -> u64 {
        self.last_chunk
    }

    pub fn last_event(&self) -> u64 {
        self.through.event
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn first_unstored_event(&self) -> Option<u64> {
        let in_flight = self.in_flight.as_ref().and_then(|chunk| chunk.first_event);
        in_flight.or_else(|| Some(self.queue.front()?.0.event))
    }

    /// A shard keeps its last chunk even when its runs are done. In a small intake, such chunks could
    /// take all room for good, so an empty one is put behind each.
    pub fn release_last_chunk(&mut self) {
        self.wants_empty_chunk = self.last_bytes > 0;
    }

    /// Returns the bytes that it has queued, which are none for a run that an earlier router has
    /// stored.
    pub fn push(&mut self, run: RoutedRun, entry: Entry) -> usize {
        if run <= self.through {
            return 0;
        }
        let bytes = entry.bytes();
        self.queued_bytes += bytes;
        self.queue.push_back((run, Arc::new(entry)));
        bytes
    }

    pub fn send(&mut self, assignment: &Assignment, config_seq: u64) -> Option<Appending> {
        let first_event = self.queue.front().map(|(run, _)| run.event);
        if self.in_flight.is_some() || first_event.is_none() && !self.wants_empty_chunk {
            return None;
        }
        (self.in_flight, self.wants_empty_chunk) = (Some(InFlight { first_event }), false);
        let nats = assignment.context.nats.clone();
        let queued = self.queue.iter().map(|(_, entry)| &**entry);
        let count = IntakeChunk::room(queued, nats.once().max_payload());
        self.through = count.checked_sub(1).map_or(self.through, |last| self.queue[last].0);
        let entries = Vec::from_iter(self.queue.drain(..count).map(|(_, entry)| entry));
        self.last_bytes = entries.iter().map(|entry| entry.bytes()).sum();
        self.queued_bytes -= self.last_bytes;

        let Self { shard, last_chunk: previous, offset, through, .. } = *self;
        let chunk =
            IntakeChunk { epoch: assignment.epoch, previous, through, config_seq, offset, entries };
        self.offset = chunk.end();
        let message = Message::new(nats.names().body_log(BodyLog::Intake, shard), chunk.encode());
        let append = async move { nats.append(Stream::Intake, message, previous).await };
        Some(append.map_ok(move |seq| Appended { shard, seq }).boxed())
    }

    /// Returns the size of the chunk's runs.
    pub fn appended(&mut self, seq: u64) -> usize {
        debug_assert!(self.in_flight.is_some() && seq > self.last_chunk);
        (self.last_chunk, self.in_flight) = (seq, None);
        self.last_bytes
    }
}
