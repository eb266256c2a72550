//! A pool's actor: takes the questions that have come in, commits their effects as one record, and
//! then answers them.
//!
//! A pool's role goes with the lease of the shard of the same number, and has a journal of its own.

mod moves;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::OptionFuture;
use ractor::ActorCell;
use tokio_util::task::AbortOnDropHandle;

use self::moves::Moves;
use super::clock::{Anchor, sleep_towards};
use super::journal::Journal;
use super::role::{Assignment, Call, Caller, Inbox, RoleHolder, if_ready};
use super::{Context, Halt};
use crate::cluster::{Role, ShardId};
use crate::limits::exchange::{Reply, Stamp};
use crate::limits::{Decision, Pool, Refusal, Sealed};
use crate::model::{LeaseId, Time};
use crate::protocol::pool::{PoolAsk, PoolQuestion};
use crate::protocol::{JournalEntry, Stream};
use crate::store::Message;
use crate::throttle::SLACK;

/// Bounds how long the first question of a round waits for its answer.
const MAX_QUESTIONS_PER_ROUND: usize = 256;
/// A caller asks again every few seconds, and then no longer listens for the earlier answers.
const MAX_ASKERS_PER_LEASE: usize = 8;
/// How long `status` goes on saying that open leases were forgotten.
const FORGOTTEN_SHOWN_FOR: Duration = Duration::from_hours(1);

pub struct PoolHolder {
    context: Arc<Context>,
    id: ShardId,
    inbox: Inbox,
    pool: Pool,
    journal: Journal,
    journal_time: Anchor,
    /// Each shard's last exchange, until there is something to say to it.
    held: BTreeMap<u16, (Stamp, Caller)>,
    waiting: HashMap<LeaseId, Vec<Caller>>,
    answers: Vec<Message>,
    /// While limits are on their way here, the pool decides nothing.
    moves: Option<Moves>,
    /// The questions that came meanwhile.
    postponed: VecDeque<(PoolAsk, Caller)>,
    /// When the pool last forgot an open lease, while `status` warns of that.
    forgot_at: Option<Time>,
    purge: Option<AbortOnDropHandle<()>>,
}

impl RoleHolder for PoolHolder {
    async fn take_over(assignment: Assignment, _: ActorCell) -> Result<Self, Halt> {
        let Role::Pool(id) = assignment.role else { unreachable!("a pool is given a pool's role") };
        let context = assignment.context.clone();
        assignment.ask_to_yield().await;
        let journal = Journal::claim(&assignment, assignment.role).await?;
        let (mut pool, mut last_at) = (Pool::default(), Time::ZERO);
        let redo = |entry: JournalEntry| {
            if let JournalEntry::Pool(record) = entry {
                last_at = record.at;
                pool.redo(record.into_owned());
            }
        };
        journal.read(redo).await?;
        #[cfg(test)]
        context.sabotage.after_replay(&mut pool);
        pool.open();
        let config = context.config_from(journal.config_seq).await?;
        let mut holder = Self {
            id,
            inbox: assignment.open_inbox().await,
            pool,
            journal,
            journal_time: Anchor::fading(last_at),
            held: BTreeMap::new(),
            waiting: HashMap::new(),
            answers: Vec::new(),
            moves: None,
            postponed: VecDeque::new(),
            forgot_at: None,
            purge: None,
            context,
        };
        holder.follow(config);
        Ok(holder)
    }

    async fn cycle(&mut self) -> Result<(), Halt> {
        let (mut call, mut asks) = (self.wait().await, Vec::new());
        while let Some(next) = call {
            match next {
                Call::Yield(successor) => return self.inbox.hand_over(successor).await,
                Call::Ask(ask, caller) => asks.push((ask, caller)),
            }
            call = (asks.len() < MAX_QUESTIONS_PER_ROUND)
                .then(|| if_ready(self.inbox.next()))
                .flatten();
        }
        self.follow_config(asks.iter().map(|(ask, _)| ask.config_seq).max().unwrap_or(0)).await?;
        if self.moves.is_some() {
            return self.postpone(asks).await;
        }
        let earlier = self.postponed.drain(..self.postponed.len().min(MAX_QUESTIONS_PER_ROUND));
        let mut asks = Vec::from_iter(earlier.chain(asks));
        if !self.postponed.is_empty() {
            self.postponed.extend(asks.drain(MAX_QUESTIONS_PER_ROUND..));
        }

        let (now, charges) = (self.now(), self.pool.charges());
        self.pool.advance(now);
        asks.into_iter().for_each(|(ask, caller)| self.consider(ask, caller));
        self.pool.advance(now);
        self.gather_answers();
        self.commit().await?;
        if self.now() > now + SLACK {
            self.pool.answered_late(charges, self.now());
        }
        self.send_answers().await;
        self.warn_of_forgotten(now);
        Ok(())
    }
}

impl PoolHolder {
    fn now(&self) -> Time {
        self.context.now().max(self.journal_time.now())
    }

    async fn wait(&mut self) -> Option<Call<PoolAsk>> {
        let due = match (&self.moves, self.postponed.is_empty()) {
            (Some(_), _) => Time::NEVER,
            (None, true) => self.pool.next_due(),
            (None, false) => Time::ZERO,
        };
        let now = self.now();
        let arrivals = tokio::select! {
            biased;
            Some(arrivals) = OptionFuture::from(self.moves.as_mut()) => arrivals,
            call = self.inbox.next() => return Some(call),
            () = sleep_towards(due, now) => return None,
            () = self.context.config_after(self.journal.config_seq) => return None,
        };
        self.take_in(arrivals);
        None
    }

    async fn follow_config(&mut self, needed_seq: u64) -> Result<(), Halt> {
        if needed_seq > self.context.config().seq {
            self.context.refresh_config().await?;
        }
        let config = self.context.config();
        if config.seq > self.journal.config_seq {
            self.follow(config);
        }
        Ok(())
    }

    fn warn_of_forgotten(&mut self, now: Time) {
        let forgotten = self.pool.take_forgotten();
        if forgotten > 0 {
            self.context.telemetry.forgotten_leases.fetch_add(forgotten, Ordering::Relaxed);
            let text = "a pool is full of open leases, and forgets the oldest: they stay charged, \
                        but cannot be settled. Complete leases, or lower their limits' `timeout`";
            self.context.set_warning("leases", Some(text.into()));
            self.forgot_at = Some(now);
        } else if self.forgot_at.take_if(|at| *at + FORGOTTEN_SHOWN_FOR < now).is_some() {
            self.context.set_warning("leases", None);
        }
    }

    fn consider(&mut self, PoolAsk { config_seq, question }: PoolAsk, caller: Caller) {
        let pool = &mut self.pool;
        let answer = match question {
            PoolQuestion::Exchange(exchange) => {
                let (stamp, is_waiting) = (exchange.stamp, exchange.is_waiting);
                // A shard that is behind may be settling a limit that has left this pool. It keeps
                // its notes, and sends them to the right pool once it has the new configuration.
                if config_seq >= self.journal.config_seq && pool.exchange(exchange) {
                    return self.hold(stamp, caller, is_waiting);
                }
                caller.answer(&Reply { stamp, notices: None })
            }
            PoolQuestion::Wait { claim, deadline } => {
                let lease = claim.lease.clone();
                let Err(refusal) = pool.wait(claim, deadline) else {
                    let askers = self.waiting.entry(lease).or_default();
                    askers.drain(..askers.len().saturating_sub(MAX_ASKERS_PER_LEASE - 1));
                    return askers.push(caller);
                };
                caller.answer(&Err::<Decision, Refusal>(refusal))
            }
            PoolQuestion::Reserve(claims) => {
                caller.answer(&Vec::from_iter(claims.iter().map(|claim| pool.reserve(claim))))
            }
            PoolQuestion::Evaluate(claims) => {
                caller.answer(&Vec::from_iter(claims.iter().map(|claim| pool.evaluate(claim))))
            }
            PoolQuestion::Settle(leases) => {
                caller.answer(&Vec::from_iter(leases.iter().map(|(id, how)| pool.settle(id, how))))
            }
            PoolQuestion::Control { limit, partition, control } => {
                caller.answer(&pool.control(&limit, partition.as_ref(), control))
            }
            PoolQuestion::OpenGrants { limit, partition } => {
                caller.answer(&pool.open_grants(&limit, partition.as_ref()))
            }
            PoolQuestion::Status { bucket, tier } => {
                caller.answer(&pool.status(&bucket, tier.as_ref()))
            }
            PoolQuestion::Survey(limit) => caller.answer(&pool.limit_status(&limit)),
            PoolQuestion::Export { limit, from } => {
                caller.answer(&pool.export(&limit, from, self.context.room_bytes()))
            }
        };
        self.answers.push(answer);
    }

    /// Keeps an exchange of a shard that waits, in place of its last one.
    fn hold(&mut self, stamp: Stamp, caller: Caller, is_waiting: bool) {
        let answered = self.held.remove(&stamp.shard).into_iter();
        let mut answered = Vec::from_iter(answered);
        if is_waiting {
            self.held.insert(stamp.shard, (stamp, caller));
        } else {
            answered.push((stamp, caller));
        }
        for (stamp, caller) in answered {
            let notices = self.pool.take_notices(stamp, self.context.room_bytes());
            self.answers.push(caller.answer(&Reply { stamp, notices }));
        }
    }

    fn gather_answers(&mut self) {
        for (shard, (stamp, caller)) in std::mem::take(&mut self.held) {
            match self.pool.take_notices(stamp, self.context.room_bytes()) {
                Some(notices) if notices.is_empty() => _ = self.held.insert(shard, (stamp, caller)),
                notices => self.answers.push(caller.answer(&Reply { stamp, notices })),
            }
        }
        for answer in self.pool.take_answers() {
            let askers = self.waiting.remove(&answer.lease).unwrap_or_default();
            self.answers.extend(askers.into_iter().map(|asker| asker.answer(&answer.outcome)));
        }
    }

    async fn commit(&mut self) -> Result<(), Halt> {
        if let Some(Sealed { record, piece }) = self.pool.seal() {
            self.journal.commit(&JournalEntry::Pool(Cow::Borrowed(&record)), piece).await?;
            if piece.last {
                self.purge_journal();
            }
        }
        // A holder that was frozen must not tell of a state that its successor has left behind.
        if self.answers.is_empty() { Ok(()) } else { self.journal.prove_if_stale().await }
    }

    /// One that fails is made good by the next.
    fn purge_journal(&mut self) {
        let (nats, before) = (self.context.nats.clone(), self.journal.base() + 1);
        let subject = nats.names().journal(Role::Pool(self.id));
        self.purge = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            if let Err(error) = nats.once().purge(Stream::Journal, Some(&subject), before).await {
                nats.note(&error);
            }
        })));
    }

    async fn send_answers(&mut self) {
        if !self.answers.is_empty() {
            self.inbox.send(std::mem::take(&mut self.answers)).await;
        }
    }
}
