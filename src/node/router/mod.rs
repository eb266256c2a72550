//! The router: reads events in order, and appends their runs to the shards' intakes.
//!
//! Routing depends only on an event and on the configuration in force at its place in the stream.
//! So a successor routes again from the checkpoint, gets the same runs, and skips those that are
//! stored.

mod checkpoint;
pub mod entries;
mod intake_writer;
mod maintenance;
mod replays;
mod room;
mod settings;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use ractor::ActorCell;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use self::intake_writer::{Appended, Appending, IntakeWriter};
use self::maintenance::Measured;
use super::configure::LiveConfig;
use super::documents::{self, Versioned};
use super::events::{self, Continuity};
use super::requests::REPLY_TIMEOUT;
use super::role::{Assignment, Call, Caller, Inbox, RoleHolder, ready_now};
use super::routing::Routing;
use super::scan::{Feed, feed};
use super::{Halt, RouterContext, audit, journal};
use crate::cluster::ShardId;
use crate::config::ExpressionFailure;
use crate::model::Time;
use crate::protocol::peer::{RouteThrough, Routed, RouterCall};
use crate::protocol::{Checkpoint, RoutedRun, Stream};
use crate::store::Stored;

/// Five writes a second cost little, and a successor routes at most 200 ms of events again.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);
/// Past this, events wait in JetStream. It gives each of 16 shards four chunks to send.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// An event takes about 8 µs to classify, so other tasks on the thread wait a millisecond at most.
const EVENTS_BETWEEN_YIELDS: usize = 128;
/// A shorter delay is skipped. It comes from a trickle of events, and timers are no finer.
const SHORTEST_DELAY: Duration = Duration::from_millis(2);
/// Past this, a request is dropped and its caller repeats it. So many take under a megabyte.
const MAX_BARRIERS: usize = 4096;

pub struct Router {
    assignment: Assignment,
    context: Arc<RouterContext>,
    inbox: Inbox,
    events: Feed,
    /// Events that were read when the room for their runs was used up.
    held: Vec<Stored>,
    /// The feed is new or was interrupted, so its next events may be those of another stream.
    must_compare: bool,
    /// The number of the last event whose runs were given to the writers.
    last_event: u64,
    /// The latest time of any event up to `last_event`.
    latest_at: Time,
    writers: Vec<IntakeWriter>,
    appending: FuturesUnordered<Appending>,
    routing: Routing,
    /// An earlier router stored runs of the events up to this one. They must be routed as they were
    /// then, so the configuration cannot change before it.
    inherited_through: u64,
    checkpoint: watch::Sender<Versioned<Checkpoint>>,
    next_checkpoint: Instant,
    /// Set while the router gives way to paced keys.
    delayed_until: Option<Instant>,
    /// How many more bytes of runs may be stored.
    room: u64,
    /// How many more bytes those runs may add to the journal.
    journal_room: u64,
    /// The size of the runs that this router has made, and of those that are stored.
    routed_bytes: u64,
    stored_bytes: Arc<AtomicU64>,
    measured: watch::Receiver<Measured>,
    barriers: Vec<PendingBarrier>,
    upgraded_at: Time,
    _maintenance: AbortOnDropHandle<()>,
}

/// A request that gets its reply once the events up to a point are routed.
struct PendingBarrier {
    through: RouteThrough,
    caller: Caller,
    since: Instant,
}

impl RoleHolder for Router {
    type Context = RouterContext;

    async fn take_over(
        assignment: Assignment,
        context: Arc<RouterContext>,
        _: ActorCell,
    ) -> Result<Self, Halt> {
        assignment.ask_to_yield().await;
        let upgraded_at = replays::upgraded_at(&context).await?;
        let checkpoint = checkpoint::fence(&assignment).await?;
        let writers =
            ShardId::all(context.shards).map(|shard| IntakeWriter::fence(&assignment, shard));
        let writers = try_join_all(writers).await?;
        let inherited_through = writers.iter().map(IntakeWriter::last_event).max().unwrap_or(0);
        let checkpoint =
            checkpoint::follow_replacement(&assignment, checkpoint, inherited_through).await?;
        let Checkpoint { routed, at, config_seq, .. } = checkpoint.value;
        let next_event = checkpoint.value.sequence_of(routed) + 1;
        context.learn_checkpoint(checkpoint.value);

        let config = context.config_at(config_seq).await?;
        let checkpoint = watch::Sender::new(checkpoint);
        let (measure, measured) = watch::channel(Measured::default());
        let stored_bytes = Arc::<AtomicU64>::default();
        let maintenance = tokio::spawn(maintenance::run(
            context.clone(),
            checkpoint.subscribe(),
            stored_bytes.clone(),
            measure,
        ));
        Ok(Self {
            _maintenance: AbortOnDropHandle::new(maintenance),
            inbox: assignment.open_inbox().await,
            events: feed(&context.nats, Stream::Events, None, next_event),
            held: Vec::new(),
            must_compare: true,
            last_event: routed,
            latest_at: at,
            writers,
            appending: FuturesUnordered::new(),
            routing: Routing::new(config),
            inherited_through,
            checkpoint,
            next_checkpoint: Instant::now(),
            delayed_until: None,
            room: 0,
            journal_room: 0,
            routed_bytes: 0,
            stored_bytes,
            measured,
            barriers: Vec::new(),
            upgraded_at,
            assignment,
            context,
        })
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let latest = self.context.config();
        if self.must_switch_to(&latest) && self.routed() == self.last_event {
            self.routing = Routing::new(latest.clone());
            self.write_checkpoint().await?;
        } else if self.next_checkpoint <= Instant::now() && self.checkpoint_is_behind() {
            self.write_checkpoint().await?;
        }
        self.reply_to_barriers().await;

        let queued: usize = self.writers.iter().map(IntakeWriter::queued_bytes).sum();
        let may_read =
            queued < MAX_QUEUED_BYTES && self.has_room() && !self.must_switch_to(&latest);
        let (is_behind, delay) = (self.checkpoint_is_behind(), self.delayed_until);
        if may_read && !self.held.is_empty() {
            let held = std::mem::take(&mut self.held);
            self.route(held).await?;
            return self.dispatch();
        }
        tokio::select! {
            biased;
            Some(appended) = self.appending.next() => self.note_appended(appended?),
            call = self.inbox.next() => match call {
                Call::Yield(successor) => {
                    self.write_checkpoint().await?;
                    return self.inbox.hand_over(successor).await;
                }
                Call::Request(..) if self.barriers.len() == MAX_BARRIERS => {}
                Call::Request(RouterCall::RouteThrough(through), caller) => {
                    self.barriers.push(PendingBarrier { through, caller, since: Instant::now() });
                }
            },
            () = self.context.config_after(latest.seq) => {}
            Ok(()) = self.measured.changed() => {
                let measured = *self.measured.borrow();
                self.take_room(measured);
                if measured.events_were_replaced {
                    return self.start_again().await;
                }
            }
            Some(events) = self.events.next(), if may_read && delay.is_none() => self.receive(events).await?,
            () = sleep_until(delay.unwrap_or(self.next_checkpoint)), if delay.is_some() => self.delayed_until = None,
            () = sleep_until(self.next_checkpoint), if is_behind => {}
        }
        self.dispatch()
    }
}

impl Router {
    async fn receive(&mut self, events: Vec<Stored>) -> Result<(), Halt> {
        if std::mem::replace(&mut self.must_compare, events.is_empty()) && !events.is_empty() {
            let (nats, latest) = (&self.context.nats, self.checkpoint_at(self.last_event));
            if nats.retry(|| events::compare(nats.once(), &latest)).await != Continuity::Same {
                return self.start_again().await;
            }
        }
        self.route(events).await
    }

    fn has_room(&self) -> bool {
        self.room > 0 && self.journal_room > 0
    }

    /// A measurement may not show the runs that were stored after it began.
    fn take_room(&mut self, Measured { room, stored_bytes, journal_room, .. }: Measured) {
        self.journal_room = journal_room;
        self.room = room.saturating_sub(self.routed_bytes - stored_bytes);
        if room == 0 {
            self.writers.iter_mut().for_each(IntakeWriter::release_last_chunk);
        }
    }

    /// Stores all that is routed and ends the actor, whose successor reads the new events stream.
    async fn start_again(&mut self) -> Result<(), Halt> {
        while let Some(appended) = self.appending.next().await {
            self.note_appended(appended?);
            self.dispatch()?;
        }
        self.write_checkpoint().await?;
        Err(Halt::Replaced)
    }

    async fn route(&mut self, events: Vec<Stored>) -> Result<(), Halt> {
        let context = self.context.clone();
        let delay = context.budget.rest_after(events.len());
        self.delayed_until = (delay >= SHORTEST_DELAY).then(|| Instant::now() + delay);
        let mut events = events.into_iter().enumerate();
        while self.has_room()
            && let Some((index, mut event)) = events.next()
        {
            if self.last_event == self.inherited_through && self.must_switch_to(&context.config()) {
                // The inherited events are done, and later ones must wait for the new
                // configuration.
                self.events = feed(&context.nats, Stream::Events, None, event.seq);
                self.must_compare = true;
                return Ok(());
            }
            // Paced keys on this thread must not wait for a long read to be routed.
            if index % EVENTS_BETWEEN_YIELDS == EVENTS_BETWEEN_YIELDS - 1 {
                tokio::task::yield_now().await;
            }
            event.seq = self.checkpoint.borrow().value.number_of(event.seq);
            if event.seq > self.last_event + 1 {
                self.report_gap(event.seq).await?;
            }
            (self.last_event, self.latest_at) = (event.seq, event.at.max(self.latest_at));
            self.routing.prepare(&context.nats, event.seq).await?;
            let event = replays::migrate(event, self.upgraded_at, context.names());
            let entries::Classified { entries, notes } =
                entries::of(event, |it| self.routing.classify(it), context.nats.once());
            context.counts.lock().unwrap().add_event(&notes);
            for ExpressionFailure { function, setting, cause } in notes.failures {
                context.failures.add(function, setting, cause, self.latest_at);
            }
            for (index, entry) in (1..).zip(entries) {
                let shard = ShardId::of(&entry.line(), context.shards);
                let run = RoutedRun { event: entry.event.sequence(), run: index };
                self.journal_room =
                    self.journal_room.saturating_sub(journal::bytes_for_run(&entry.key));
                let bytes = self.writers[shard.index()].push(run, entry) as u64;
                self.room = self.room.saturating_sub(bytes);
                self.routed_bytes += bytes;
            }
        }
        self.held.extend(events.map(|(_, event)| event));
        Ok(())
    }

    async fn report_gap(&mut self, next_event: u64) -> Result<(), Halt> {
        // If the events are gone because a successor has routed them, this write fails.
        self.write_checkpoint().await?;
        let (context, count) = (&self.context, next_event - self.last_event - 1);
        let stream = context.names().stream(Stream::Events);
        let loss = format!("events were removed from {stream} before they were routed ({count})");
        audit::record_loss(&context.nats, context.now(), loss).await;
        Ok(())
    }

    /// Starts an append in every writer that has runs and none under way.
    fn dispatch(&mut self) -> Result<(), Halt> {
        while let Some(appended) = ready_now(&mut self.appending) {
            self.note_appended(appended?);
        }
        let (assignment, config_seq) = (&self.assignment, self.routing.live.seq);
        self.appending
            .extend(self.writers.iter_mut().filter_map(|it| it.send(assignment, config_seq)));
        Ok(())
    }

    fn note_appended(&mut self, Appended { shard, seq }: Appended) {
        let bytes = self.writers[shard.index()].appended(seq);
        self.stored_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// The last event whose runs are all stored, as are those of the events before it.
    fn routed(&self) -> u64 {
        let unstored = self.writers.iter().filter_map(IntakeWriter::first_unstored_event).min();
        unstored.map_or(self.last_event, |seq| seq - 1)
    }

    fn must_switch_to(&self, latest: &LiveConfig) -> bool {
        latest.seq > self.routing.live.seq && self.last_event >= self.inherited_through
    }

    fn checkpoint_is_behind(&self) -> bool {
        let last = self.checkpoint.borrow().value;
        last.routed < self.routed() || last.journal_seq < self.measured.borrow().journal_seq
    }

    /// A checkpoint that says that the events up to `routed` are routed.
    fn checkpoint_at(&self, routed: u64) -> Checkpoint {
        let last = self.checkpoint.borrow().value;
        Checkpoint {
            routed,
            at: self.latest_at,
            config_seq: self.routing.live.seq,
            intake_seq: self
                .writers
                .iter()
                .map(IntakeWriter::last_chunk)
                .fold(last.intake_seq, u64::max),
            journal_seq: last.journal_seq.max(self.measured.borrow().journal_seq),
            ..last
        }
    }

    async fn write_checkpoint(&mut self) -> Result<(), Halt> {
        let (expected, next) = (self.checkpoint.borrow().seq, self.checkpoint_at(self.routed()));
        let written = documents::replace(&self.context.nats, expected, next).await?;
        self.checkpoint.send_replace(written);
        self.next_checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        Ok(())
    }

    async fn reply_to_barriers(&mut self) {
        if self.barriers.is_empty() {
            return;
        }
        let (routed, config_seq) = (self.routed(), self.routing.live.seq);
        let chunks = Routed::from_iter(self.writers.iter().map(IntakeWriter::last_chunk));
        self.barriers.retain(|it| it.since.elapsed() < REPLY_TIMEOUT);
        let reached = self.barriers.extract_if(.., |PendingBarrier { through, .. }| {
            through.event_seq <= routed && through.config_seq <= config_seq
        });
        let replies = reached.map(|it| it.caller.reply::<RouteThrough>(chunks.clone())).collect();
        self.inbox.send(replies).await;
    }
}
