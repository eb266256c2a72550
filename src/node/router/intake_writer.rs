//! Writes runs to one shard's intake.
//!
//! Each chunk of the intake is a compare-and-set on the one before, which keeps their order and
//! fences an old router. That allows one chunk for each round trip. When more are waiting, they are
//! stored all at once as *attachments*, in any order, and one chunk of the intake then lists them.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::cluster::ShardId;
use crate::node::role::Assignment;
use crate::node::{Halt, RetryingStore};
use crate::protocol::{
    Attachment, EntriesBuilder, Entry, IntakeChunk, RoutedRun, Storable, Stream,
};
use crate::store::{Message, Select};
use crate::throttle::BodyLog;

/// A write is stuck once it takes three times as long as the one before, so a link that is always
/// slow has none. The least is more than two round trips of 50 ms.
const STUCK_AFTER: RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(5);
/// So many runs in one write are taken for a flood.
const FLOOD_RUNS: usize = 16;
/// Each chunk costs its shard a round. The fastest publisher of single events fills a chunk for each
/// of 16 shards in about this time.
const GATHER_FOR: Duration = Duration::from_millis(15);
/// Attachments take two round trips, in which two chunks could be written without them.
const FEWEST_ATTACHMENTS: usize = 3;
/// A shard takes a chunk's runs in at once, and so many take it about 3 ms.
const MAX_ATTACHED_RUNS: usize = 8192;
pub const MAX_ATTACHED_BYTES: usize = 4 << 20;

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
    queue: VecDeque<Queued>,
    queued_bytes: usize,
    in_flight: Option<InFlight>,
    /// The size of the runs in the last chunk, stored or in flight.
    last_bytes: usize,
    last_write_took: Duration,
    wants_empty_chunk: bool,
    /// Set while the last write was part of a flood: when it began.
    flooded_at: Option<Instant>,
    /// While the shard is left behind: the first event whose runs the writer has let go.
    dropped_from: Option<u64>,
}

struct Queued {
    entries: EntriesBuilder,
    first_event: u64,
    through: RoutedRun,
}

struct InFlight {
    /// Absent for an empty chunk.
    first_event: Option<u64>,
    since: Instant,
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
            let IntakeChunk { through, config_seq, .. } = last;
            let fence =
                IntakeChunk { epoch, previous, offset, through, config_seq, ..Default::default() };
            let message = Message::new(subject.clone(), fence.encode());
            let last_chunk = match nats.append(Stream::Intake, message, previous).await {
                Err(Halt::Replaced) => continue,
                outcome => outcome?,
            };
            return Ok(Self {
                shard,
                last_chunk,
                offset: fence.end(),
                through,
                queue: VecDeque::new(),
                queued_bytes: 0,
                in_flight: None,
                last_bytes: 0,
                last_write_took: Duration::ZERO,
                wants_empty_chunk: false,
                flooded_at: None,
                dropped_from: None,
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

    /// When the write that is under way counts as stuck.
    pub fn stuck_at(&self) -> Option<Instant> {
        let patience = (3 * self.last_write_took).clamp(*STUCK_AFTER.start(), *STUCK_AFTER.end());
        self.in_flight.as_ref().map(|it| it.since + patience)
    }

    /// In a flood, a chunk that is not full may wait for more runs until then.
    pub fn gathers_until(&self) -> Option<Instant> {
        let is_gathering = self.in_flight.is_none() && self.queue.len() == 1;
        self.flooded_at.filter(|_| is_gathering).map(|since| since + GATHER_FOR)
    }

    pub fn first_unstored_event(&self) -> Option<u64> {
        let in_flight = self.in_flight.as_ref().and_then(|chunk| chunk.first_event);
        in_flight.or(self.queue.front().map(|it| it.first_event)).or(self.dropped_from)
    }

    /// A shard keeps its last chunk even when its runs are done. In a small intake, such chunks could
    /// take all room for good, so an empty one is put behind each.
    pub fn release_last_chunk(&mut self) {
        self.wants_empty_chunk = self.last_bytes > 0;
    }

    /// Lets go of the queued runs, and takes no more until the write under way has ended.
    pub fn leave_behind(&mut self) {
        self.dropped_from = self.queue.front().map(|it| it.first_event);
        (self.queue, self.queued_bytes) = Default::default();
    }

    pub fn is_left_behind(&self) -> bool {
        self.dropped_from.is_some()
    }

    /// Returns the bytes that it has queued, which are none for a run that it has had before.
    pub fn push(&mut self, run: RoutedRun, entry: Entry, chunk_bytes: usize) -> usize {
        let last = self.queue.back();
        if run <= last.map_or(self.through, |it| it.through) || self.dropped_from.is_some() {
            return 0;
        }
        let bytes = entry.bytes();
        if last.is_none_or(|it| !it.entries.has_room_for(&entry, chunk_bytes)) {
            // Behind a full chunk, the next is likely to fill too.
            let entries = EntriesBuilder::with_capacity(last.map_or(bytes, |_| chunk_bytes));
            self.queue.push_back(Queued { entries, first_event: run.event, through: run });
        }
        let open = self.queue.back_mut().expect("it has just been made");
        open.entries.push(entry);
        open.through = run;
        self.queued_bytes += bytes;
        bytes
    }

    pub fn send(&mut self, assignment: &Assignment, config_seq: u64) -> Option<Appending> {
        let first_event = self.queue.front().map(|it| it.first_event);
        if self.in_flight.is_some() || first_event.is_none() && !self.wants_empty_chunk {
            return None;
        }
        self.in_flight = Some(InFlight { first_event, since: Instant::now() });
        self.wants_empty_chunk = false;
        let nats = assignment.context.nats.clone();
        let attachable = self.attachable(nats.once().max_payload());
        let has_attachments = attachable >= FEWEST_ATTACHMENTS;
        let count = if has_attachments { attachable } else { self.queue.len().min(1) };

        let (mut chunks, queued_before) = (Vec::with_capacity(count + 1), self.queued_bytes);
        for Queued { entries, through, .. } in self.queue.drain(..count) {
            (self.queued_bytes, self.through) = (self.queued_bytes - entries.bytes(), through);
            chunks.push(IntakeChunk { entries: entries.build(), ..IntakeChunk::default() });
        }
        self.last_bytes = queued_before - self.queued_bytes;
        let runs: usize = chunks.iter().map(IntakeChunk::runs).sum();
        self.flooded_at = (runs >= FLOOD_RUNS).then(Instant::now);
        if has_attachments || chunks.is_empty() {
            chunks.push(IntakeChunk::default());
        }
        for chunk in &mut chunks {
            chunk.offset = self.offset;
            self.offset = chunk.end();
        }
        let Self { shard, last_chunk: previous, through, .. } = *self;
        let last = chunks.pop().expect("there is one at least");
        let last = IntakeChunk { epoch: assignment.epoch, previous, through, config_seq, ..last };
        Some(store(nats, shard, chunks, last).boxed())
    }

    /// How many of the queued chunks one chunk can list.
    fn attachable(&self, max_payload: usize) -> usize {
        let (mut runs, mut bytes, mut listed_bytes) = (0, 0, 0);
        let fits = |Queued { entries, .. }: &&Queued| {
            (runs, bytes) = (runs + entries.len(), bytes + entries.bytes());
            listed_bytes += entries.listed_bytes();
            runs <= MAX_ATTACHED_RUNS
                && bytes <= MAX_ATTACHED_BYTES
                && listed_bytes <= max_payload / 2
        };
        self.queue.iter().take_while(fits).count()
    }

    /// Returns the size of the chunk's runs. If the shard was left behind, it also returns the
    /// event from which its runs must be pushed again.
    pub fn appended(&mut self, seq: u64) -> (usize, Option<u64>) {
        debug_assert!(self.in_flight.is_some() && seq > self.last_chunk);
        self.last_chunk = seq;
        self.last_write_took =
            self.in_flight.take().map_or(Duration::ZERO, |it| it.since.elapsed());
        (self.last_bytes, self.dropped_from.take())
    }
}

/// An attachment that no chunk lists, as after a crash, is never read, and its shard removes it.
async fn store(
    nats: RetryingStore,
    shard: ShardId,
    attached: Vec<IntakeChunk>,
    mut chunk: IntakeChunk,
) -> Result<Appended, Halt> {
    let names = nats.names();
    let messages = attached.iter().map(|it| Message::new(names.attachments(shard), it.encode()));
    let messages = messages.collect();
    let heads = Vec::from_iter(attached.into_iter().map(|it| it.entries.heads));
    let sequences = nats.append_in_any_order(Stream::Intake, messages).await;
    let attachments =
        sequences.into_iter().zip(heads).map(|(seq, heads)| Attachment { seq, heads });
    chunk.attachments = attachments.collect();
    let message = Message::new(names.body_log(BodyLog::Intake, shard), chunk.encode());
    Ok(Appended { shard, seq: nats.append(Stream::Intake, message, chunk.previous).await? })
}
