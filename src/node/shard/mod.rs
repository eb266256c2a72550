//! A shard's actor: gathers its keys' decisions, commits them as one record, then sends the runs.
//!
//! This file is the round. `intake` feeds it, `keys` decide with passes from the `pools`, the
//! journal commits, `bodies` are read back, and runs leave through the `outbox` or to `workers`.
//! Between rounds it carries out `commands`, answers `questions`, and does `compaction` that reclaim
//! storage.

mod bodies;
mod commands;
mod compaction;
mod doors;
mod gate;
mod inquiries;
mod intake;
mod keys;
mod observe;
mod outbox;
mod pools;
mod questions;
mod quota;
mod replies;
mod unsent;
mod workers;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ractor::ActorCell;
use tokio::time::{Instant, timeout_at};

use self::bodies::Bodies;
pub use self::bodies::read as read_chunk;
use self::compaction::Compaction;
use self::doors::Doors;
use self::intake::Intake;
use self::keys::Keys;
pub use self::outbox::Floors;
use self::outbox::{Doubt, Outbox, Sent};
use self::pools::Pools;
use self::questions::Questions;
pub use self::quota::Quota;
use self::workers::Workers;
use super::clock::{Anchor, sleep_towards};
use super::journal::{self, Journal};
use super::role::{Assignment, Call, Caller, Inbox, RoleHolder, YIELD_TIMEOUT, if_ready};
use super::{Context, Halt};
use crate::cluster::{Role, ShardId};
use crate::model::Time;
use crate::protocol::peer::ShardAsk;
use crate::protocol::{Fate, JournalEntry};
use crate::throttle::{BodyLog, BodyRef, Destination, Input, Mark, Record, ShardState};

/// An idle shard then writes that its last runs have left, so a successor need not find out.
const SETTLE_DELAY: Duration = Duration::from_millis(20);
/// How long the last node to stop waits for its workers' replies, which nobody else would hear.
const DRAIN: Duration = Duration::from_secs(5);
/// Runs that only join a line cost little, so a small quota does not hold them back.
const LEAST_INTAKE: u32 = 64;

pub struct Shard {
    context: Arc<Context>,
    id: ShardId,
    inbox: Inbox,
    state: ShardState,
    /// Keeps time from running back past the journal, should the last owner's clock be ahead.
    journal_time: Anchor,
    intake: Intake,
    keys: Keys,
    doors: Doors,
    journal: Journal,
    bodies: Bodies,
    outbox: Outbox,
    workers: Workers,
    pools: Pools,
    questions: Questions,
    compaction: Compaction,
    /// Whether the runs stream was full when the lines were last given their rules.
    runs_are_full: bool,
    settle_at: Time,
    /// No run of a later event has died.
    latest_death: u64,
    last_departures: u32,
}

impl RoleHolder for Shard {
    async fn take_over(assignment: Assignment, actor: ActorCell) -> Result<Self, Halt> {
        let Role::Shard(id) = assignment.role else {
            unreachable!("a shard is given a shard's role")
        };
        let context = assignment.context.clone();
        // Listening comes first, so that no reply falls between two owners.
        let workers = Workers::listen(context.clone(), id).await;
        let was_handed_over = assignment.ask_to_yield().await;
        let mut journal = Journal::claim(&assignment, id).await?;
        let journal::Replay { mut state, last, id_round } = journal.replay().await?;
        // It starts where the last owner stood, and its first cycle goes on to the latest.
        let config = context.config_at(journal.config_seq).await?;
        journal.config_seq = config.seq;
        let journal_time = Anchor::fading(last.at);
        let now = context.now().max(last.at);
        state.configure(config.rules(false), now);
        state.open(&last, now);
        if !was_handed_over {
            state.was_deaf();
        }
        #[cfg(test)]
        context.sabotage.after_recovery(&mut state, now);

        let pools =
            Pools::listen(context.clone(), id, assignment.epoch, config.clone(), &mut state).await;
        let mut shard = Self {
            id,
            inbox: assignment.open_inbox().await,
            journal_time,
            intake: Intake::follow(context.clone(), id, state.marks.intake.seq),
            keys: Keys::new(context.clone(), actor),
            doors: Doors::new(context.clone(), id),
            journal,
            bodies: Bodies::new(context.nats.clone()),
            outbox: Outbox::new(context.clone()),
            workers,
            pools,
            questions: Questions::default(),
            compaction: Compaction::new(context.nats.clone(), id, state.marks),
            runs_are_full: false,
            settle_at: now,
            latest_death: state.marks.event_seq,
            last_departures: 0,
            state,
            context,
        };
        shard.finish_inherited(&last, id_round).await?;
        shard.observe_takeover();
        Ok(shard)
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let (mut call, mut commands) = (self.wait().await, Vec::new());
        while let Some(next) = call {
            match next {
                Call::Yield(successor) => return self.wind_down(successor).await,
                Call::Ask(ShardAsk::Command(command), caller) => commands.push((command, caller)),
                Call::Ask(ShardAsk::Question { after_chunk, question }, caller) => {
                    self.questions.add(after_chunk, question, caller);
                }
            }
            call = if_ready(self.inbox.next());
        }
        #[cfg(test)]
        self.context.sabotage.shard.panic_if_armed();

        self.follow_config().await?;
        self.workers.hear_all(&mut self.state);
        let now = self.now();
        self.pools.hear_all(&mut self.state, now);
        self.carry_out(commands).await?;
        self.answer_questions().await?;
        self.compact().await?;
        let quota = self.context.quota.get();
        self.take_in(quota).await?;
        let now = self.now();
        self.round(quota, self.state.is_unsettled() && self.settle_at <= now).await
    }
}

impl Shard {
    fn now(&self) -> Time {
        self.context.now().max(self.journal_time.now())
    }

    /// Returns once there may be something to do.
    async fn wait(&mut self) -> Option<Call<ShardAsk>> {
        let has_work = self.intake.has_chunk_for(self.journal.config_seq)
            || self.questions.any_is_due(self.state.marks.intake.seq);
        let settle_at = if self.state.is_unsettled() { self.settle_at } else { Time::NEVER };
        let due = if has_work { Time::ZERO } else { self.state.next_due().min(settle_at) };
        let due = due.min(self.pools.next_due());
        let now = self.now();
        tokio::select! {
            biased;
            call = self.inbox.next() => return Some(call),
            () = self.intake.arrival() => {}
            () = sleep_towards(due, now) => {}
            () = self.workers.hear_one(&mut self.state) => {}
            () = self.pools.reply() => {}
            () = self.doors.opening() => {}
            () = self.compaction.due() => {}
            () = self.context.config_after(self.journal.config_seq) => {}
            () = self.context.retention.fullness_changed(self.runs_are_full) => {}
        }
        None
    }

    async fn follow_config(&mut self) -> Result<(), Halt> {
        let (config, runs_are_full) = (self.context.config(), self.context.retention.is_full());
        let is_new = config.seq > self.journal.config_seq;
        if is_new || runs_are_full != self.runs_are_full {
            self.keys.hibernate_all(&mut self.state).await?;
            self.state.configure(config.rules(runs_are_full), self.now());
            self.runs_are_full = runs_are_full;
        }
        if is_new {
            self.journal.config_seq = config.seq;
            self.pools.configure(config, &mut self.state);
        }
        Ok(())
    }

    /// Takes in about as many runs as a round can send, so that most leave while their bodies are
    /// at hand and the rest of a flood waits in JetStream.
    async fn take_in(&mut self, quota: u32) -> Result<(), Halt> {
        let least = if self.state.has_ready_lines() { 0 } else { LEAST_INTAKE };
        // Paced keys have a quota of their own, and their runs must come in as fast as they leave.
        self.intake.grant(quota.max(least).max(std::mem::take(&mut self.last_departures)));
        while let Some((seq, chunk)) = self.intake.take(self.journal.config_seq)? {
            let after = self.state.marks.intake.seq;
            if chunk.previous != after {
                // A successor removes the chunks that it has finished with.
                self.journal.prove().await?;
                tracing::error!(shard = %self.id, after, "chunks of runs were deleted");
            }
            for (index, entry) in (0..).zip(&chunk.entries) {
                let (run, rank) = entry.run(BodyRef::new(BodyLog::Intake, seq, index));
                let line = entry.line();
                self.state.receive(&line, Input::Arrive(run, rank));
                if matches!(entry.fate, Fate::Run { .. }) {
                    self.state.cancel_if_covered(&line, entry.seq, || entry.run_id());
                }
            }
            self.state.marks.intake = Mark { seq, offset: chunk.end() };
            self.state.marks.event_seq = chunk.through.event;
            self.bodies.insert(seq, chunk);
        }
        if self.intake.has_chunk_for(self.journal.config_seq) {
            self.context.quota.note_surplus();
        }
        Ok(())
    }

    /// With a quota of 0, lines take their inputs and start nothing.
    async fn round(&mut self, quota: u32, must_write: bool) -> Result<(), Halt> {
        self.doors.let_in(&mut self.state);
        let now = self.now();
        if quota > 0 && self.state.attempts().first_deadline() <= now {
            // A reply that is on its way, or behind thousands of others, is no silence.
            self.workers.catch_up(&mut self.state).await;
        }
        let upcoming = self.decide(now, quota).await?;
        if self.state.snapshot_is_due() {
            self.keys.hibernate_all(&mut self.state).await?;
        }
        self.context.floors.mark(&mut self.state.marks);
        let sealed = self.state.seal(now, must_write);
        self.pools.broker.end_attempts(&mut self.state, self.workers.take_news());
        if let Some((record, piece, emptied)) = sealed {
            let entry = JournalEntry::Record(Cow::Borrowed(&record));
            let commit = self.journal.commit(&entry, piece);
            let (committed, loads) = tokio::join!(commit, self.bodies.load(&record));
            committed?;
            self.compaction.committed(record.marks);
            emptied.into_iter().for_each(|body| self.bodies.forget(body));
            self.send(&record, &loads?, None).await?;
        }
        self.bodies.read_ahead(upcoming);
        self.doors.settle(&self.state);
        self.talk_to_pools(now).await
    }

    /// Gives the lines their turns. Returns the bodies that the next rounds will need.
    async fn decide(&mut self, now: Time, quota: u32) -> Result<Vec<BodyRef>, Halt> {
        let jobs = self.state.plan(now, quota, if quota > 0 { Quota::PACED } else { 0 });
        let (reports, panicked) = self.keys.run(jobs, &mut self.doors, &self.state).await?;
        let upcoming = reports.iter().flat_map(|report| report.upcoming).flatten().collect();
        reports.into_iter().for_each(|report| self.state.report(report, now));
        if self.state.has_ready_lines() {
            self.context.quota.note_spent();
        }
        if !panicked.is_empty() {
            let mut committed = self.journal.replay().await?.state;
            for slot in panicked {
                let function = &self.state.line_id(slot).function;
                tracing::error!(shard = %self.id, %function, "restarting a key from the journal");
                self.state.restore_line(slot, &mut committed, now);
            }
        }
        Ok(upcoming)
    }

    /// Sends the departures of a committed record, and charges their keys if they leave late.
    async fn send(
        &mut self,
        record: &Record,
        loads: &bodies::Loads,
        doubt: Option<Doubt>,
    ) -> Result<(), Halt> {
        let skew = self.now().since(self.context.now());
        let Sent { mut left, returned } =
            self.outbox.send(record, loads, doubt, &mut self.journal).await?;
        for (entry, run) in &returned {
            self.state.receive(&entry.line(), Input::Return(*run, entry.rank_and_weight().0));
            self.state.cancel_if_covered(&entry.line(), entry.seq, || entry.run_id());
        }
        let mut unserved = BTreeSet::new();
        if workers::is_needed_for(record) {
            match doubt {
                Some(_) => workers::doubt(record, &mut self.state),
                None => {
                    // No message id makes a repeat harmless here, and a handover can be this quick.
                    self.journal.prove_if_older_than(YIELD_TIMEOUT / 2).await?;
                    unserved =
                        self.workers.send(record, loads, &mut self.state, &mut self.doors).await;
                }
            }
            // After a slow commit, the last owner may have sent them a moment ago.
            left = left.max(self.context.now());
        }
        if doubt.is_none() {
            let returned = returned.iter().map(|(_, run)| run.body).collect();
            self.observe(record, loads, &unserved, &returned);
        }
        self.pools.left(record, left + skew);
        let pace = self.state.left(record, left + skew);
        if doubt.is_none() && record.departures().next().is_some() {
            self.context.quota.adapt(self.now().since(record.at), pace);
        }
        self.last_departures = record.departures().count().min(Quota::PACED as usize) as u32;
        self.settle_at = self.now() + SETTLE_DELAY;
        let deaths =
            record.departures().filter(|(_, it)| matches!(it.to, Destination::Dead { .. }));
        self.latest_death = deaths.map(|(_, it)| it.run.seq).fold(self.latest_death, u64::max);
        Ok(())
    }

    /// The last owner may have died between its last commit and the sending of those runs.
    async fn finish_inherited(&mut self, last: &Record, id_round: u32) -> Result<(), Halt> {
        let loads = self.bodies.load(last).await?;
        self.send(last, &loads, Some(Doubt { since: last.at, id_round })).await?;
        self.doors.settle(&self.state);
        Ok(())
    }

    /// Commits what has come in and starts nothing more, so the successor inherits no doubt.
    async fn wind_down(&mut self, successor: Option<Caller>) -> Result<(), Halt> {
        let is_last_node = self.context.roster.borrow().value.members().is_empty();
        let deadline = Instant::now() + if is_last_node { DRAIN } else { Duration::ZERO };
        loop {
            self.workers.hear_all(&mut self.state);
            self.round(0, self.state.is_unsettled()).await?;
            while self.state.is_unsettled() {
                self.round(0, true).await?;
            }
            if Instant::now() >= deadline
                || self.state.totals().all(|(_, totals)| totals.running == 0)
            {
                return self.inbox.hand_over(successor).await;
            }
            let _ = timeout_at(deadline, self.workers.hear_one(&mut self.state)).await;
        }
    }
}
