//! The writers of all shards, and the bounds that they share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;

use super::intake_writer::{Appended, Appending, IntakeWriter, MAX_ATTACHED_BYTES};
use super::maintenance::Measured;
use crate::cluster::ShardId;
use crate::node::role::Assignment;
use crate::node::shard::RoundBudget;
use crate::node::{Halt, journal};
use crate::protocol::peer::Routed;
use crate::protocol::{Entry, IntakeChunk, RoutedRun, Stream};
use crate::shard::Route;

/// The runs that are queued or in flight. Past this, events wait in JetStream. It lets one shard
/// have its largest write in flight, and as much waiting.
const MAX_UNSTORED_BYTES: u64 = 2 * MAX_ATTACHED_BYTES as u64;
/// The least window is this much for each millisecond of the round trip, and for four more. With
/// two round trips to a write, that carries some 300,000 events of 200 bytes a second.
const LEAST_BYTES_PER_MILLI: u64 = 200 << 10;

pub struct Intakes {
    assignment: Assignment,
    writers: Vec<IntakeWriter>,
    pub appending: FuturesUnordered<Appending>,
    chunk_bytes: usize,
    /// How many bytes of runs may be queued or in flight.
    window: u64,
    /// Whether paced keys have had the budget cut.
    gives_way: bool,
    /// How many more bytes of runs may be stored.
    room: u64,
    /// How many more bytes those runs may add to the journal.
    journal_room: u64,
    /// The size of the runs that this router has queued, and of those among them that are stored.
    routed_bytes: u64,
    pub stored_bytes: Arc<AtomicU64>,
}

impl Intakes {
    /// Fences the last router.
    pub async fn fence(assignment: &Assignment) -> Result<Self, Halt> {
        let context = &assignment.context;
        let writers = ShardId::all(context.shards).map(|it| IntakeWriter::fence(assignment, it));
        Ok(Self {
            writers: try_join_all(writers).await?,
            assignment: assignment.clone(),
            appending: FuturesUnordered::new(),
            chunk_bytes: IntakeChunk::room(context.nats.once().max_payload()),
            window: MAX_UNSTORED_BYTES,
            gives_way: false,
            room: 0,
            journal_room: 0,
            routed_bytes: 0,
            stored_bytes: Arc::default(),
        })
    }

    pub fn takes_runs(&self) -> bool {
        self.room > 0 && self.journal_room > 0 && !self.is_congested()
    }

    fn is_congested(&self) -> bool {
        self.routed_bytes - self.stored_bytes.load(Relaxed) >= self.window
    }

    /// A measurement may not show the runs that were stored after it began.
    pub fn take_room(&mut self, Measured { room, stored_bytes, journal_room, .. }: Measured) {
        self.chunk_bytes = IntakeChunk::room(self.assignment.context.nats.once().max_payload());
        self.journal_room = journal_room;
        self.room = room.saturating_sub(self.routed_bytes - stored_bytes);
        if room == 0 {
            self.writers.iter_mut().for_each(IntakeWriter::release_last_chunk);
        }
    }

    pub fn push(&mut self, run: RoutedRun, entry: Entry) {
        let shard = ShardId::of(&entry.line(), self.writers.len() as u16);
        let journal_bytes = journal::bytes_for_run(&entry.key);
        let bytes = self.writers[shard.index()].push(run, entry, self.chunk_bytes) as u64;
        if bytes > 0 {
            self.journal_room = self.journal_room.saturating_sub(journal_bytes);
            self.room = self.room.saturating_sub(bytes);
            self.routed_bytes += bytes;
        }
    }

    /// The window gives way to paced keys as the shards' rounds do.
    pub fn adapt_window(&mut self, budget: &RoundBudget) {
        if self.is_congested() {
            budget.note_exhausted();
        }
        let round_trip = self.assignment.context.round_trips.usual(Route::Stream);
        let least = LEAST_BYTES_PER_MILLI * (4 + round_trip.as_millis() as u64);
        let share = budget.share_of(MAX_UNSTORED_BYTES);
        self.gives_way = share < MAX_UNSTORED_BYTES;
        self.window = share.max(least).min(MAX_UNSTORED_BYTES);
    }

    /// When the first chunk that waits for more runs must be written as it is.
    pub fn next_send(&self) -> Option<Instant> {
        self.writers.iter().filter_map(IntakeWriter::gathers_until).min()
    }

    /// Starts a write for every shard that has runs and none under way. Beside paced keys a flood
    /// goes in fewer and fuller chunks, unless a caller waits for it.
    pub fn send(&mut self, config_seq: u64, is_awaited: bool) {
        let (now, may_gather) =
            (Instant::now(), self.takes_runs() && self.gives_way && !is_awaited);
        let is_due = |it: &&mut IntakeWriter| !may_gather || it.gathers_until() <= Some(now);
        let writes = self
            .writers
            .iter_mut()
            .filter(is_due)
            .filter_map(|it| it.send(&self.assignment, config_seq));
        self.appending.extend(writes);
    }

    /// If that shard was left behind, returns the event from which its runs must be pushed again.
    pub fn note_appended(&mut self, Appended { shard, seq }: Appended) -> Option<u64> {
        let (bytes, dropped_from) = self.writers[shard.index()].appended(seq);
        self.stored_bytes.fetch_add(bytes as u64, Relaxed);
        if dropped_from.is_some() && !self.writers.iter().any(IntakeWriter::is_left_behind) {
            self.assignment.context.set_warning("stuck", None);
        }
        dropped_from
    }

    /// If one shard's queue keeps the others from getting runs: when its write counts as stuck.
    pub fn stuck_at(&self) -> Option<Instant> {
        self.writers[self.in_the_way()?].stuck_at()
    }

    /// Drops the queue of that shard, so that the others go on without it.
    pub fn leave_stuck_behind(&mut self) {
        let Some(shard) = self.in_the_way() else { return };
        self.routed_bytes -= self.writers[shard].queued_bytes() as u64;
        self.writers[shard].leave_behind();
        let context = &self.assignment.context;
        let [events, intake] =
            [Stream::Events, Stream::Intake].map(|it| context.names().stream(it));
        let warning = format!(
            "a write to {intake} for shard {shard} is stuck, so that shard's new events wait in {events}"
        );
        context.set_warning("stuck", Some(warning));
    }

    fn in_the_way(&self) -> Option<usize> {
        let is_large = |it: &IntakeWriter| it.queued_bytes() as u64 > self.window / 4;
        self.is_congested().then(|| self.writers.iter().position(is_large)).flatten()
    }

    pub fn first_unstored_event(&self) -> Option<u64> {
        self.writers.iter().filter_map(IntakeWriter::first_unstored_event).min()
    }

    /// The last event of which any run is stored or in flight.
    pub fn last_event(&self) -> u64 {
        self.writers.iter().map(IntakeWriter::last_event).max().unwrap_or(0)
    }

    pub fn last_chunks(&self) -> Routed {
        self.writers.iter().map(IntakeWriter::last_chunk).collect()
    }
}
