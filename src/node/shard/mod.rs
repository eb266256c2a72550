//! A shard's actor, which does the input and output for the pure [`Shard`].
//!
//! Each cycle feeds the shard from its `intake`, its `workers` and its `pools`, and then plays one
//! `round`: the actors of the `keys` decide, and the `sender` commits and sends. Whenever it
//! waits, the `pacer` sends the runs that earlier rounds have cleared. Between rounds the
//! actor serves `commands` and `queries`, and its `compaction` reclaims storage.

mod bodies;
mod budget;
mod cleared;
mod commands;
mod compaction;
mod doubts;
mod intake;
mod keys;
mod later_bodies;
mod observe;
mod outbox;
mod outcomes;
mod pacer;
mod pools;
mod queries;
mod replies;
mod round;
mod search;
mod sender;
mod slowdown;
mod time;
mod unsent;
mod workers;

use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use ractor::ActorCell;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

pub use self::bodies::read as read_chunk;
pub use self::budget::RoundBudget;
use self::compaction::Compaction;
use self::doubts::Doubts;
use self::intake::{Intake, Taken};
use self::keys::Keys;
pub use self::later_bodies::SharedRoom;
pub use self::outbox::Floors;
use self::pacer::Pacer;
use self::pools::Pools;
use self::queries::Queries;
use self::sender::Sender;
pub(super) use self::sender::Sent;
use self::time::ShardTime;
pub(super) use self::workers::Delivery;
use self::workers::Workers;
use super::clock::sleep_towards;
use super::journal::{Journal, Recovered};
use super::role::{Assignment, Call, Caller, Inbox, RoleHolder, if_ready};
use super::{Halt, ShardContext};
use crate::cluster::{Role, ShardId};
use crate::model::{LineId, Time};
use crate::protocol::shard::ShardRequest;
use crate::shard::{Budget, Owner};

/// How long the last node to stop waits for its workers' replies, which nobody else would hear. It
/// is half of the 10 s after which Docker kills a process.
const DRAIN: Duration = Duration::from_secs(5);
/// A round takes chunks in until it has so many runs, which take it about 2 ms.
const INTAKE_RUNS: usize = 4096;

pub struct ShardActor {
    context: Arc<ShardContext>,
    id: ShardId,
    inbox: Inbox,
    pacer: Pacer,
    /// The pure shard wakes the actor through this, when it is offered worker permits.
    wakeup: Arc<Wakeup>,
    doubts: Doubts,
    intake: Intake,
    sender: Sender,
    pools: Pools,
    queries: Queries,
    compaction: Compaction,
    /// Whether the runs stream was full when the lines were last given their rules.
    runs_are_full: bool,
}

#[derive(Default)]
struct Wakeup(Notify);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

impl RoleHolder for ShardActor {
    type Context = ShardContext;

    async fn take_over(
        assignment: Assignment,
        context: Arc<ShardContext>,
        actor: ActorCell,
    ) -> Result<Self, Halt> {
        let Role::Shard(id) = assignment.role else {
            unreachable!("a shard is given a shard's role")
        };
        let epoch = assignment.epoch;
        // Listening comes first, so that no reply falls between two owners.
        let workers = Workers::listen(context.clone(), id).await;
        let was_handed_over = assignment.ask_to_yield().await;
        let mut journal = Journal::fence(&assignment, id).await?;
        let Recovered { mut shard, last, id_round } = journal.recover().await?;
        journal.id_round = id_round;
        if !was_handed_over && shard.has_inherited_clearances() {
            // An owner that has not heard of its successor goes on sending for this long.
            let until = last.at + context.round_trips.lookahead().ownership_lasts();
            sleep_towards(until, context.now().max(last.at)).await;
        }
        // The shard starts under the last owner's configuration. Its first cycle goes on to the
        // latest.
        let config = context.config_at(journal.config_seq).await?;
        journal.config_seq = config.seq;
        let (now, wakeup) = (context.now().max(last.at), Arc::<Wakeup>::default());
        let waker = wakeup.clone().into();
        shard.set_owner(Owner { shard: id, epoch, workers: context.workers.clone(), waker });
        shard.handle_rules(config.rules(false), now);
        shard.open(&last, now);
        if !was_handed_over {
            shard.handle_replies_lost();
        }
        #[cfg(test)]
        context.sabotage.after_recovery(&mut shard, now);

        let (keys, time) =
            (Keys::new(context.clone(), actor), ShardTime::after(last.at, context.clone()));
        let mut actor = Self {
            id,
            wakeup,
            doubts: Doubts::default(),
            pools: Pools::listen(context.clone(), id, epoch, config, &mut shard).await,
            inbox: assignment.open_inbox().await,
            intake: Intake::follow(context.clone(), id, shard.marks.intake.seq),
            sender: Sender::new(context.clone(), journal),
            queries: Queries::default(),
            compaction: Compaction::new(context.nats.clone(), id, shard.marks),
            runs_are_full: false,
            pacer: Pacer::new(context.clone(), id, shard, keys, workers, time),
            context,
        };
        actor.finish_round(&last).await?;
        actor.observe_takeover();
        Ok(actor)
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let (mut call, mut commands) = (self.wait().await?, Vec::new());
        while let Some(next) = call {
            match next {
                Call::Yield(successor) => return self.hand_over(successor).await,
                Call::Request(ShardRequest::Command(command), caller) => {
                    commands.push((command, caller))
                }
                Call::Request(ShardRequest::Query { after_chunk, query }, caller) => {
                    self.queries.add(after_chunk, query, caller);
                }
            }
            call = if_ready(self.inbox.next());
        }
        #[cfg(test)]
        self.context.sabotage.shard.panic_if_armed();

        self.pacer.step().await?;
        self.follow_config().await?;
        self.pacer.workers.receive_all(&mut self.pacer.shard);
        let now = self.now();
        self.pools.receive_all(&mut self.pacer.shard, now);
        self.carry_out(commands).await?;
        self.serve_queries().await?;
        self.compact().await?;
        self.take_in().await?;
        self.round(self.context.budget.get()).await
    }
}

impl ShardActor {
    fn now(&self) -> Time {
        self.pacer.time.now()
    }

    /// Takes all lines back from their actors, so that the shard can read or change them.
    async fn hibernate_all(&mut self) -> Result<(), Halt> {
        self.hibernate_where(|_| true).await
    }

    async fn hibernate_where(&mut self, chosen: impl Fn(&LineId) -> bool) -> Result<(), Halt> {
        self.restart_panicked_keys().await?;
        self.pacer.keys.hibernate_where(&mut self.pacer.shard, chosen).await
    }

    fn config_seq(&self) -> u64 {
        self.sender.journal.config_seq
    }

    /// Returns once there may be something to do besides sending cleared runs.
    async fn wait(&mut self) -> Result<Option<Call<ShardRequest>>, Halt> {
        loop {
            let (now, config_seq, due) = (self.now(), self.config_seq(), self.next_round());
            tokio::select! {
                biased;
                call = self.inbox.next() => return Ok(Some(call)),
                () = self.intake.arrival() => {}
                () = sleep_towards(due, now) => {}
                () = self.pools.reply() => {}
                () = self.wakeup.0.notified() => {}
                () = self.compaction.due() => {}
                found = self.doubts.last_search() => self.doubts.settle(found, &mut self.pacer.shard),
                () = self.context.config_after(config_seq) => {}
                () = self.context.retention.fullness_changed(self.runs_are_full) => {}
                () = self.pacer.wait(true) => {
                    self.pacer.step().await?;
                    continue;
                }
            }
            return Ok(None);
        }
    }

    fn next_round(&self) -> Time {
        let has_work = self.intake.has_chunk_for(self.config_seq())
            || self.queries.any_is_due(self.pacer.shard.marks.intake.seq);
        if has_work { Time::ZERO } else { self.pacer.shard.poll_timeout() }
    }

    async fn follow_config(&mut self) -> Result<(), Halt> {
        let (config, runs_are_full) = (self.context.config(), self.context.retention.is_full());
        let is_new = config.seq > self.config_seq();
        if is_new || runs_are_full != self.runs_are_full {
            self.hibernate_all().await?;
            let now = self.now();
            self.pacer.shard.handle_rules(config.rules(runs_are_full), now);
            self.runs_are_full = runs_are_full;
        }
        if is_new {
            self.sender.journal.config_seq = config.seq;
            self.pools.configure(config, &mut self.pacer.shard);
        }
        Ok(())
    }

    /// Takes runs in however many are waiting to start. So a flood stands in its own lines, and not
    /// in front of other keys' new runs.
    async fn take_in(&mut self) -> Result<(), Halt> {
        let mut runs = 0;
        while runs < INTAKE_RUNS
            && let Some(Taken { seq, chunk }) = self.intake.take(self.config_seq())?
        {
            let after = self.pacer.shard.marks.intake.seq;
            if chunk.previous != after {
                // A successor removes the chunks that it has finished with, so this may be no loss.
                self.sender.journal.prove().await?;
                tracing::error!(shard = %self.id, after, "chunks of runs were deleted");
            }
            chunk.arrive(seq, &mut self.pacer.shard)?;
            self.compaction.note_chunk(seq, &chunk);
            runs += chunk.runs();
            self.sender.bodies.insert(seq, chunk);
        }
        Ok(())
    }

    /// Commits what has come in and starts nothing more, so that the successor has nothing to send
    /// again.
    async fn hand_over(&mut self, successor: Option<Caller>) -> Result<(), Halt> {
        let is_last_node = self.context.roster.borrow().value.members().is_empty();
        let deadline = Instant::now() + if is_last_node { DRAIN } else { Duration::ZERO };
        self.hibernate_all().await?;
        let now = self.now();
        self.pacer.shard.take_back_all(now);
        loop {
            self.pacer.workers.receive_all(&mut self.pacer.shard);
            loop {
                self.pacer.shard.confirm_now();
                self.round(Budget::default()).await?;
                if self.pacer.shard.confirm_at() == Time::NEVER {
                    break;
                }
            }
            if Instant::now() >= deadline || self.pacer.shard.first_deadline() == Time::NEVER {
                return self.inbox.hand_over(successor).await;
            }
            let _ =
                timeout_at(deadline, self.pacer.workers.receive_one(&mut self.pacer.shard)).await;
        }
    }
}
