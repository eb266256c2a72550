//! The router: reads events in order, and appends their runs to the shards' intakes.
//!
//! Routing depends only on an event and on the configuration in force at its place in the stream.
//! So a successor routes again from the checkpoint, gets the same runs, and skips those that are
//! stored.

mod checkpoint;
mod classifier;
mod decided;
mod entries;
mod intake_writer;
mod intakes;
mod maintenance;
mod replays;
mod room;
mod settings;
mod slice;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use ractor::ActorCell;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use self::classifier::Classifier;
pub use self::classifier::classifier;
use self::intake_writer::Appended;
use self::intakes::Intakes;
use self::maintenance::Measured;
use self::slice::Classified;
pub use self::slice::Item;
use super::configure::LiveConfig;
use super::documents::{self, Versioned};
use super::events::{self, Continuity};
use super::requests::REPLY_TIMEOUT;
use super::role::{Assignment, Call, Caller, Inbox, RoleHolder, ready_now};
use super::scan::feed;
use super::{Halt, RouterContext, audit};
use crate::config::{ExpressionFailure, Notes};
use crate::model::Time;
use crate::protocol::peer::{RouteThrough, RouterCall};
use crate::protocol::{Checkpoint, Stream};
use crate::store::Stored;

/// Five writes a second cost little, and a successor routes at most 200 ms of events again.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);
/// Past this, a request is dropped and its caller repeats it. So many take under a megabyte.
const MAX_BARRIERS: usize = 4096;

pub struct Router {
    context: Arc<RouterContext>,
    inbox: Inbox,
    classifier: Classifier,
    /// What is classified, and not yet given to the writers.
    held: Classified,
    /// The feed is new or was interrupted, so its next events may be those of another stream.
    must_compare: bool,
    /// The number of the last message whose runs were all given to the writers.
    last_event: u64,
    /// The latest time of any event up to `last_event`.
    latest_at: Time,
    /// Some runs of the messages up to this one may be stored, by this router or an earlier one.
    /// The rest must be routed alike, so the configuration cannot change before its end.
    begun_through: u64,
    /// Messages up to this one are in the metrics, and a gap before them has been reported.
    counted_through: u64,
    intakes: Intakes,
    config: watch::Sender<Arc<LiveConfig>>,
    checkpoint: watch::Sender<Versioned<Checkpoint>>,
    next_checkpoint: Instant,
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
        let intakes = Intakes::fence(&assignment).await?;
        let begun_through = intakes.last_event();
        let checkpoint =
            checkpoint::follow_replacement(&assignment, checkpoint, begun_through).await?;
        let Checkpoint { routed, at, config_seq, .. } = checkpoint.value;
        context.learn_checkpoint(checkpoint.value);

        let config = watch::Sender::new(context.config_at(config_seq).await?);
        let checkpoint = watch::Sender::new(checkpoint);
        let (measure, measured) = watch::channel(Measured::default());
        let maintenance = tokio::spawn(maintenance::run(
            context.clone(),
            checkpoint.subscribe(),
            intakes.stored_bytes.clone(),
            measure,
        ));
        let mut router = Self {
            _maintenance: AbortOnDropHandle::new(maintenance),
            inbox: assignment.open_inbox().await,
            classifier: futures_util::stream::pending().boxed(),
            held: Classified::default(),
            must_compare: true,
            last_event: routed,
            latest_at: at,
            begun_through,
            counted_through: routed,
            intakes,
            config,
            checkpoint,
            next_checkpoint: Instant::now(),
            measured,
            barriers: Vec::new(),
            upgraded_at,
            context,
        };
        router.read_again();
        Ok(router)
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let latest = self.context.config();
        if self.must_switch_to(&latest) && self.routed() == self.last_event {
            self.config.send_replace(latest.clone());
            self.write_checkpoint().await?;
        } else if self.next_checkpoint <= Instant::now() && self.checkpoint_is_behind() {
            self.write_checkpoint().await?;
        }
        self.reply_to_barriers().await;

        let may_route = self.intakes.takes_runs() && !self.must_switch_to(&latest);
        if may_route && !self.held.items.is_empty() {
            self.route().await?;
            return self.dispatch();
        }
        let (is_behind, stuck_at) = (self.checkpoint_is_behind(), self.intakes.stuck_at());
        let next_send = self.intakes.next_send();
        tokio::select! {
            biased;
            Some(appended) = self.intakes.appending.next() => self.note_appended(appended?),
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
                self.intakes.take_room(measured);
                if measured.events_were_replaced {
                    return self.start_again().await;
                }
            }
            Some(classified) = self.classifier.next(), if may_route => self.receive(classified?).await?,
            () = sleep_until(stuck_at.unwrap_or(self.next_checkpoint)), if stuck_at.is_some() => {
                self.intakes.leave_stuck_behind();
            }
            () = sleep_until(next_send.unwrap_or(self.next_checkpoint)), if next_send.is_some() => {}
            () = sleep_until(self.next_checkpoint), if is_behind => {}
        }
        self.dispatch()
    }
}

impl Router {
    /// Drops all that was read ahead, and goes on behind `last_event`.
    fn read_again(&mut self) {
        let (nats, checkpoint) = (&self.context.nats, self.checkpoint.borrow().value);
        let (names, upgraded_at) = (nats.names().clone(), self.upgraded_at);
        let prepare = move |mut messages: Vec<Stored>| {
            for message in &mut messages {
                message.seq = checkpoint.number_of(message.seq);
                replays::migrate(message, upgraded_at, &names);
            }
            messages
        };
        let feed = feed(nats, Stream::Events, None, checkpoint.sequence_of(self.last_event) + 1);
        self.classifier = classifier(nats, feed.map(prepare).boxed(), self.config.subscribe());
        (self.held, self.must_compare) = (Classified::default(), true);
    }

    async fn receive(&mut self, classified: Classified) -> Result<(), Halt> {
        let is_interrupted = classified.items.is_empty();
        if std::mem::replace(&mut self.must_compare, is_interrupted) && !is_interrupted {
            let (nats, latest) = (&self.context.nats, self.checkpoint_at(self.last_event));
            if nats.retry(|| events::compare(nats.once(), &latest)).await != Continuity::Same {
                return self.start_again().await;
            }
        }
        self.held = classified;
        self.route().await
    }

    /// Stores all that is routed and ends the actor, whose successor reads the new events stream.
    async fn start_again(&mut self) -> Result<(), Halt> {
        while let Some(appended) = self.intakes.appending.next().await {
            self.note_appended(appended?);
            self.dispatch()?;
        }
        self.write_checkpoint().await?;
        Err(Halt::Replaced)
    }

    /// Gives the writers as much of what is held as they take.
    async fn route(&mut self) -> Result<(), Halt> {
        if self.held.config_seq != self.config_seq() && !self.held.items.is_empty() {
            self.read_again();
        }
        let latest = self.context.config();
        while let Some((number, item)) = self.held.items.front()
            && (self.intakes.takes_runs() || !matches!(item, Item::Entry { .. }))
            && !self.must_switch_to(&latest)
        {
            let number = *number;
            if number > self.counted_through + 1 {
                self.report_gap(number).await?;
                self.counted_through = number - 1;
            }
            self.begun_through = self.begun_through.max(number);
            match self.held.items.pop_front().expect("it has just been seen").1 {
                Item::Entry { run, entry, .. } => self.intakes.push(run, entry),
                Item::Event(notes) if number > self.counted_through => self.count(notes),
                Item::Event(_) => {}
                Item::End(at) => {
                    (self.last_event, self.latest_at) = (number, at.max(self.latest_at));
                    self.counted_through = self.counted_through.max(number);
                }
            }
        }
        Ok(())
    }

    fn count(&self, notes: Notes) {
        self.context.counts.lock().unwrap().add_event(&notes);
        for ExpressionFailure { function, setting, cause } in notes.failures {
            self.context.failures.add(function, setting, cause, self.context.now());
        }
    }

    async fn report_gap(&mut self, next_event: u64) -> Result<(), Halt> {
        // If the events are gone because a successor has routed them, this write fails.
        self.write_checkpoint().await?;
        let (context, count) = (&self.context, next_event - self.counted_through - 1);
        let stream = context.names().stream(Stream::Events);
        let loss = format!("events were removed from {stream} before they were routed ({count})");
        audit::record_loss(&context.nats, context.now(), loss).await;
        Ok(())
    }

    /// Takes in the writes that have ended, and starts the next ones.
    fn dispatch(&mut self) -> Result<(), Halt> {
        while let Some(appended) = ready_now(&mut self.intakes.appending) {
            self.note_appended(appended?);
        }
        self.intakes.adapt_window(&self.context.budget);
        self.intakes.send(self.config_seq(), !self.barriers.is_empty());
        Ok(())
    }

    /// A shard that was left behind is caught up by routing its events again. The other shards'
    /// writers skip the runs that they have had.
    fn note_appended(&mut self, appended: Appended) {
        if let Some(first) = self.intakes.note_appended(appended) {
            self.last_event = self.last_event.min(first - 1);
            self.read_again();
        }
    }

    /// The last event whose runs are all stored, as are those of the events before it.
    fn routed(&self) -> u64 {
        let unstored = self.intakes.first_unstored_event();
        unstored.map_or(self.last_event, |first| self.last_event.min(first - 1))
    }

    fn config_seq(&self) -> u64 {
        self.config.borrow().seq
    }

    fn must_switch_to(&self, latest: &LiveConfig) -> bool {
        self.last_event >= self.begun_through && latest.seq > self.config_seq()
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
            config_seq: self.config_seq(),
            intake_seq: self.intakes.last_chunks().into_iter().fold(last.intake_seq, u64::max),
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
        let (routed, config_seq) = (self.routed(), self.config_seq());
        let chunks = self.intakes.last_chunks();
        self.barriers.retain(|it| it.since.elapsed() < REPLY_TIMEOUT);
        let reached = self.barriers.extract_if(.., |PendingBarrier { through, .. }| {
            through.event_seq <= routed && through.config_seq <= config_seq
        });
        let replies = reached.map(|it| it.caller.reply::<RouteThrough>(chunks.clone())).collect();
        self.inbox.send(replies).await;
    }
}
