//! The router: reads events in order, and appends their runs to the shards' intakes.
//!
//! Routing depends only on an event and on the configuration in force at its place in the stream.
//! So a successor replays from the checkpoint, gets the same runs, and skips those that are stored.

mod checkpoint;
pub mod entries;
mod lane;
mod replays;
mod upkeep;

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use ractor::ActorCell;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use self::lane::{Appending, Lane};
use self::upkeep::Measured;
use super::asking::ANSWER_TIMEOUT;
use super::configure::LiveConfig;
use super::documents::{self, Versioned};
use super::events::{self, Continuity};
use super::role::{Assignment, Call, Caller, Inbox, RoleHolder, ready_now};
use super::routing::Routing;
use super::scan::{Feed, feed};
use super::{Halt, audit};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::protocol::peer::{RouteThrough, Routed};
use crate::protocol::{Checkpoint, RoutedRun, Stream};
use crate::store::Stored;

const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);
/// Past this, events wait in JetStream.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const EVENTS_BETWEEN_YIELDS: usize = 128;
/// A trickle of events is no flood, and timers are no finer than this.
const SHORTEST_REST: Duration = Duration::from_millis(2);
const MAX_BARRIERS: usize = 4096;

pub struct Router {
    assignment: Assignment,
    inbox: Inbox,
    events: Feed,
    /// The feed is new or was interrupted, so its next events may be those of another stream.
    must_compare: bool,
    /// The number of the last event that was routed into the lanes, and the latest time of any.
    cursor: (u64, Time),
    lanes: Vec<Lane>,
    appending: FuturesUnordered<Appending>,
    routing: Routing,
    /// An earlier router stored runs of events up to here, so the configuration cannot change yet.
    replay_through: u64,
    checkpoint: watch::Sender<Versioned<Checkpoint>>,
    next_checkpoint: Instant,
    /// Set while it gives way to paced keys.
    rests_until: Option<Instant>,
    /// How many more bytes of runs may be stored.
    room: u64,
    measured: watch::Receiver<Measured>,
    barriers: Vec<(RouteThrough, Caller, Instant)>,
    upgraded_at: Time,
    _upkeep: AbortOnDropHandle<()>,
}

impl RoleHolder for Router {
    async fn take_over(assignment: Assignment, _: ActorCell) -> Result<Self, Halt> {
        let context = &assignment.context;
        assignment.ask_to_yield().await;
        let upgraded_at = replays::upgraded_at(context).await?;
        let checkpoint = checkpoint::claim(&assignment).await?;
        let lanes = ShardId::all(context.shards).map(|shard| Lane::claim(&assignment, shard));
        let lanes = try_join_all(lanes).await?;
        let replay_through = lanes.iter().map(Lane::last_event).max().unwrap_or(0);
        let checkpoint =
            checkpoint::follow_replacement(&assignment, checkpoint, replay_through).await?;
        let Checkpoint { routed, at, config_seq, .. } = checkpoint.value;
        let next_event = checkpoint.value.sequence_of(routed) + 1;
        context.learn_checkpoint(checkpoint.value);

        let config = context.config_at(config_seq).await?;
        let room = context.config().config.storage.waiting_max_bytes.map_or(u64::MAX, |_| 0);
        let checkpoint = watch::Sender::new(checkpoint);
        let (measure, measured) = watch::channel(Measured::default());
        let upkeep = tokio::spawn(upkeep::run(context.clone(), checkpoint.subscribe(), measure));
        Ok(Self {
            _upkeep: AbortOnDropHandle::new(upkeep),
            inbox: assignment.open_inbox().await,
            events: feed(&context.nats, Stream::Events, None, next_event),
            must_compare: true,
            cursor: (routed, at),
            lanes,
            appending: FuturesUnordered::new(),
            routing: Routing::new(config),
            replay_through,
            checkpoint,
            next_checkpoint: Instant::now(),
            rests_until: None,
            room,
            measured,
            barriers: Vec::new(),
            upgraded_at,
            assignment,
        })
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let latest = self.assignment.context.config();
        if self.must_switch_to(&latest) && self.routed() == self.cursor.0 {
            self.routing = Routing::new(latest.clone());
            self.write_checkpoint().await?;
        } else if self.next_checkpoint <= Instant::now() && self.checkpoint_is_behind() {
            self.write_checkpoint().await?;
        }
        self.answer_barriers().await;

        let queued: usize = self.lanes.iter().map(Lane::queued_bytes).sum();
        let may_read = queued < MAX_QUEUED_BYTES && self.room > 0 && !self.must_switch_to(&latest);
        let (is_behind, rest) = (self.checkpoint_is_behind(), self.rests_until);
        tokio::select! {
            biased;
            Some(appended) = self.appending.next() => self.note_appended(appended?),
            call = self.inbox.next() => match call {
                Call::Yield(successor) => {
                    self.write_checkpoint().await?;
                    return self.inbox.hand_over(successor).await;
                }
                Call::Ask(_, _) if self.barriers.len() == MAX_BARRIERS => {}
                Call::Ask(through, caller) => self.barriers.push((through, caller, Instant::now())),
            },
            () = self.assignment.context.config_after(latest.seq) => {}
            Ok(()) = self.measured.changed() => {
                let Measured { room, events_were_replaced, .. } = *self.measured.borrow();
                self.room = room;
                if events_were_replaced {
                    return self.start_again().await;
                }
            }
            Some(events) = self.events.next(), if may_read && rest.is_none() => self.receive(events).await?,
            () = sleep_until(rest.unwrap_or(self.next_checkpoint)), if rest.is_some() => self.rests_until = None,
            () = sleep_until(self.next_checkpoint), if is_behind => {}
        }
        self.dispatch()
    }
}

impl Router {
    async fn receive(&mut self, events: Vec<Stored>) -> Result<(), Halt> {
        if std::mem::replace(&mut self.must_compare, events.is_empty()) && !events.is_empty() {
            let (nats, position) = (&self.assignment.context.nats, self.position(self.cursor.0));
            if nats.retry(|| events::compare(nats.once(), &position)).await != Continuity::Same {
                return self.start_again().await;
            }
        }
        self.route(events).await
    }

    /// Stores all that it has routed, so that it can start on another stream from its checkpoint.
    async fn start_again(&mut self) -> Result<(), Halt> {
        while let Some(appended) = self.appending.next().await {
            self.note_appended(appended?);
            self.dispatch()?;
        }
        self.write_checkpoint().await?;
        Err(Halt::Replaced)
    }

    async fn route(&mut self, events: Vec<Stored>) -> Result<(), Halt> {
        let context = self.assignment.context.clone();
        let rest = context.quota.rest_after(events.len());
        self.rests_until = (rest >= SHORTEST_REST).then(|| Instant::now() + rest);
        for (index, mut event) in events.into_iter().enumerate() {
            if self.cursor.0 == self.replay_through && self.must_switch_to(&context.config()) {
                // The replay is over, and the rest must wait for the new configuration.
                self.events = feed(&context.nats, Stream::Events, None, event.seq);
                self.must_compare = true;
                return Ok(());
            }
            // Paced keys on this thread must not wait for a long read to be routed.
            if index % EVENTS_BETWEEN_YIELDS == EVENTS_BETWEEN_YIELDS - 1 {
                tokio::task::yield_now().await;
            }
            event.seq = self.checkpoint.borrow().value.number_of(event.seq);
            if event.seq > self.cursor.0 + 1 {
                self.report_gap(event.seq).await?;
            }
            self.cursor = (event.seq, event.at.max(self.cursor.1));
            self.routing.prepare(&context.nats, event.seq).await?;
            let event = replays::migrate(event, self.upgraded_at, context.names());
            let (entries, notes) =
                entries::of(event, |it| self.routing.classify(it), context.nats.once());
            context.counts.lock().unwrap().add_event(&notes);
            context.failures.add(notes.failures, self.cursor.1);
            for (index, entry) in (1..).zip(entries) {
                self.room = self.room.saturating_sub(entry.bytes() as u64);
                let shard = ShardId::of(&entry.line(), context.shards);
                self.lanes[shard.index()].push(RoutedRun { event: entry.seq, run: index }, entry);
            }
        }
        Ok(())
    }

    async fn report_gap(&mut self, next_event: u64) -> Result<(), Halt> {
        // If they are gone because a successor has routed them, this write fails.
        self.write_checkpoint().await?;
        let (context, count) = (&self.assignment.context, next_event - self.cursor.0 - 1);
        let stream = context.names().stream(Stream::Events);
        let loss = format!("events were removed from {stream} before they were routed ({count})");
        audit::record_loss(&context.nats, context.now(), loss).await;
        Ok(())
    }

    /// Starts an append in every lane that has runs and none under way.
    fn dispatch(&mut self) -> Result<(), Halt> {
        while let Some(appended) = ready_now(&mut self.appending) {
            self.note_appended(appended?);
        }
        let (assignment, config_seq) = (&self.assignment, self.routing.live.seq);
        self.appending
            .extend(self.lanes.iter_mut().filter_map(|it| it.send(assignment, config_seq)));
        Ok(())
    }

    fn note_appended(&mut self, (shard, seq): (ShardId, u64)) {
        self.lanes[shard.index()].appended(seq);
    }

    /// All runs of the events up to this one are stored.
    fn routed(&self) -> u64 {
        let unstored = self.lanes.iter().filter_map(Lane::first_unstored_event).min();
        unstored.map_or(self.cursor.0, |seq| seq - 1)
    }

    fn must_switch_to(&self, latest: &LiveConfig) -> bool {
        latest.seq > self.routing.live.seq && self.cursor.0 >= self.replay_through
    }

    fn checkpoint_is_behind(&self) -> bool {
        let last = self.checkpoint.borrow().value;
        last.routed < self.routed() || last.journal_seq < self.measured.borrow().journal_seq
    }

    /// The checkpoint that says that the events up to this one are routed.
    fn position(&self, routed: u64) -> Checkpoint {
        let last = self.checkpoint.borrow().value;
        Checkpoint {
            routed,
            at: self.cursor.1,
            config_seq: self.routing.live.seq,
            intake_seq: self.lanes.iter().map(Lane::last_chunk).fold(last.intake_seq, u64::max),
            journal_seq: last.journal_seq.max(self.measured.borrow().journal_seq),
            ..last
        }
    }

    async fn write_checkpoint(&mut self) -> Result<(), Halt> {
        let (expected, next) = (self.checkpoint.borrow().seq, self.position(self.routed()));
        let written = documents::replace(&self.assignment.context.nats, expected, next).await?;
        self.checkpoint.send_replace(written);
        self.next_checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        Ok(())
    }

    async fn answer_barriers(&mut self) {
        if self.barriers.is_empty() {
            return;
        }
        let (routed, config_seq) = (self.routed(), self.routing.live.seq);
        let chunks = Routed::from_iter(self.lanes.iter().map(Lane::last_chunk));
        self.barriers.retain(|(.., asked)| asked.elapsed() < ANSWER_TIMEOUT);
        let reached = self.barriers.extract_if(.., |(through, ..)| {
            through.event_seq <= routed && through.config_seq <= config_seq
        });
        let answers = reached.map(|(_, caller, _)| caller.answer(&chunks)).collect();
        self.inbox.send(answers).await;
    }
}
