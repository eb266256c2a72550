//! The router: reads events in order, and appends their runs to the shards' intakes.
//!
//! Routing depends only on an event and on the configuration in force at its place in the stream.
//! So a successor replays from the checkpoint, gets the same runs, and skips those that are stored.

mod entries;
mod lane;
mod replays;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use ractor::ActorCell;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use self::lane::{Appending, Lane};
use super::Halt;
use super::asking::ANSWER_TIMEOUT;
use super::configure::LiveConfig;
use super::documents::{self, Versioned};
use super::scan::{Feed, feed};
use super::seat::{Call, Caller, Desk, Duty, Tenure, ready_now};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::protocol::peer::{RouteThrough, Routed};
use crate::protocol::{Checkpoint, Stream};
use crate::store::Stored;

const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);
/// Past this, events wait in JetStream.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const EVENTS_BETWEEN_YIELDS: usize = 128;
/// A trickle of events is no flood, and timers are no finer than this.
const SHORTEST_REST: Duration = Duration::from_millis(2);
const MAX_BARRIERS: usize = 4096;

pub struct Router {
    tenure: Tenure,
    desk: Desk,
    events: Feed,
    /// The sequence and the time of the last event that was routed into the lanes.
    cursor: (u64, Time),
    lanes: Vec<Lane>,
    appending: FuturesUnordered<Appending>,
    config: Arc<LiveConfig>,
    /// An earlier router stored runs of events up to here, so the configuration cannot change yet.
    replay_through: u64,
    checkpoint: watch::Sender<Versioned<Checkpoint>>,
    next_checkpoint: Instant,
    /// Set while it gives way to paced keys.
    rests_until: Option<Instant>,
    /// How many more bytes of runs may be stored, and where new measurements of that come from.
    room: (u64, watch::Receiver<u64>),
    barriers: Vec<(RouteThrough, Caller, Instant)>,
    upgraded_at: Time,
    _upkeep: AbortOnDropHandle<()>,
}

impl Duty for Router {
    async fn assume(tenure: Tenure, _: ActorCell) -> Result<Self, Halt> {
        let context = &tenure.context;
        tenure.ask_to_yield().await;
        let upgraded_at = replays::upgraded_at(context).await?;
        let checkpoint = claim_checkpoint(&tenure).await?;
        let Checkpoint { routed, at, config_seq, .. } = checkpoint.value;
        let lanes = ShardId::all(context.shards).map(|shard| Lane::claim(&tenure, shard));
        let lanes = try_join_all(lanes).await?;
        let replay_through = lanes.iter().map(Lane::last_event).max().unwrap_or(0);
        if !context.nats.has_reached(Stream::Events, routed.max(replay_through)).await {
            return Err(events_were_replaced(&tenure));
        }

        let config = context.config_at(config_seq).await?;
        let checkpoint = watch::Sender::new(checkpoint);
        let (measured, room) = watch::channel(0);
        let upkeep = tokio::spawn(upkeep::run(context.clone(), checkpoint.subscribe(), measured));
        Ok(Self {
            _upkeep: AbortOnDropHandle::new(upkeep),
            desk: tenure.open_desk().await,
            events: feed(&context.nats, Stream::Events, None, routed + 1),
            cursor: (routed, at),
            lanes,
            appending: FuturesUnordered::new(),
            config,
            replay_through,
            checkpoint,
            next_checkpoint: Instant::now(),
            rests_until: None,
            room: (0, room),
            barriers: Vec::new(),
            upgraded_at,
            tenure,
        })
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let latest = self.tenure.context.config();
        if self.must_switch_to(&latest) && self.routed() == self.cursor.0 {
            self.config = latest.clone();
            self.write_checkpoint().await?;
        } else if self.next_checkpoint <= Instant::now() && self.checkpoint_is_behind() {
            self.write_checkpoint().await?;
        }
        self.answer_barriers().await;

        let queued: usize = self.lanes.iter().map(Lane::queued_bytes).sum();
        let may_read =
            queued < MAX_QUEUED_BYTES && self.room.0 > 0 && !self.must_switch_to(&latest);
        let (is_behind, rest) = (self.checkpoint_is_behind(), self.rests_until);
        tokio::select! {
            biased;
            Some(appended) = self.appending.next() => self.note_appended(appended?),
            call = self.desk.next() => match call {
                Call::Yield(successor) => {
                    self.write_checkpoint().await?;
                    return self.desk.hand_over(successor).await;
                }
                Call::Ask(_, _) if self.barriers.len() == MAX_BARRIERS => {}
                Call::Ask(through, caller) => self.barriers.push((through, caller, Instant::now())),
            },
            () = self.tenure.context.config_after(latest.seq) => {}
            Ok(()) = self.room.1.changed() => self.room.0 = *self.room.1.borrow(),
            Some(events) = self.events.next(), if may_read && rest.is_none() => self.route(events).await,
            () = sleep_until(rest.unwrap_or(self.next_checkpoint)), if rest.is_some() => self.rests_until = None,
            () = sleep_until(self.next_checkpoint), if is_behind => {}
        }
        self.dispatch()
    }
}

impl Router {
    async fn route(&mut self, events: Vec<Stored>) {
        let context = self.tenure.context.clone();
        let rest = context.quota.rest_after(events.len());
        self.rests_until = (rest >= SHORTEST_REST).then(|| Instant::now() + rest);
        for (index, event) in events.into_iter().enumerate() {
            if self.cursor.0 == self.replay_through && self.must_switch_to(&context.config()) {
                // The replay is over, and the rest must wait for the new configuration.
                self.events = feed(&context.nats, Stream::Events, None, event.seq);
                return;
            }
            // Paced keys on this thread must not wait for a long read to be routed.
            if index % EVENTS_BETWEEN_YIELDS == EVENTS_BETWEEN_YIELDS - 1 {
                tokio::task::yield_now().await;
            }
            self.cursor = (event.seq, event.at);
            let config = &self.config.config;
            let event = replays::migrate(event, self.upgraded_at, context.names());
            let (entries, notes) =
                entries::of(event, |it| config.classify(it), context.nats.once());
            context.counts.lock().unwrap().add_event(notes);
            for (index, entry) in (1..).zip(entries) {
                self.room.0 = self.room.0.saturating_sub(entry.bytes() as u64);
                let shard = ShardId::of(&entry.line(), context.shards);
                self.lanes[shard.index()].push((entry.seq, index), entry);
            }
        }
    }

    /// Starts an append in every lane that has runs and none under way.
    fn dispatch(&mut self) -> Result<(), Halt> {
        while let Some(appended) = ready_now(&mut self.appending) {
            self.note_appended(appended?);
        }
        let (tenure, config_seq) = (&self.tenure, self.config.seq);
        self.appending.extend(self.lanes.iter_mut().filter_map(|it| it.send(tenure, config_seq)));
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
        latest.seq > self.config.seq && self.cursor.0 >= self.replay_through
    }

    fn checkpoint_is_behind(&self) -> bool {
        self.checkpoint.borrow().value.routed < self.routed()
    }

    async fn write_checkpoint(&mut self) -> Result<(), Halt> {
        let (epoch, config_seq) = (self.tenure.epoch, self.config.seq);
        let next = Checkpoint { epoch, routed: self.routed(), at: self.cursor.1, config_seq };
        let expected = self.checkpoint.borrow().seq;
        let written = documents::replace(&self.tenure.context.nats, expected, next).await?;
        self.checkpoint.send_replace(written);
        self.next_checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        Ok(())
    }

    async fn answer_barriers(&mut self) {
        if self.barriers.is_empty() {
            return;
        }
        let (routed, config_seq) = (self.routed(), self.config.seq);
        let batches = Routed::from_iter(self.lanes.iter().map(Lane::last_batch));
        self.barriers.retain(|(.., asked)| asked.elapsed() < ANSWER_TIMEOUT);
        let reached = self.barriers.extract_if(.., |(through, ..)| {
            through.event_seq <= routed && through.config_seq <= config_seq
        });
        let answers = reached.map(|(_, caller, _)| caller.answer(&batches)).collect();
        self.desk.send(answers).await;
    }
}

/// Fences the last router's checkpoints.
async fn claim_checkpoint(tenure: &Tenure) -> Result<Versioned<Checkpoint>, Halt> {
    let context = &tenure.context;
    loop {
        let first = Checkpoint { config_seq: context.config().seq, ..Checkpoint::default() };
        let last = documents::load(&context.nats).await?;
        let Versioned { seq, value } = last.unwrap_or(Versioned { seq: 0, value: first });
        if value.epoch > tenure.epoch {
            return Err(Halt::Replaced);
        }
        let claim = Checkpoint { epoch: tenure.epoch, ..value };
        match documents::replace(&context.nats, seq, claim).await {
            Err(Halt::Replaced) => {}
            outcome => return outcome,
        }
    }
}

fn events_were_replaced(tenure: &Tenure) -> Halt {
    let events = tenure.context.names().stream(Stream::Events);
    Halt::Fatal(format!(
        "{events} ends before the last event that was routed, so it was deleted or restored alone\n\
         Restore all of the namespace's streams together, or delete them all."
    ))
}
