//! Tells how a record's runs have ended: to the history, on `<namespace>.done.<function>`, and to
//! the callers of `submit` who wait.
//!
//! An entry of the history has its run's id as message id, so a second try stores it once. A
//! successor announces only the runs whose entries it has stored itself.
//!
//! Runs matter more than their history. If its stream takes no writes while the journal does, the
//! shard goes on without it, and counts what is lost.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::bodies::Entries;
use super::outbox::IDS_SETTLE_WITHIN;
use super::search::{search, trusts_ids};
use super::unsent::{push_id, without_body};
use crate::model::{FunctionName, RunId, Time};
use crate::node::journal::Journal;
use crate::node::retrying_store::Backoff;
use crate::node::{Halt, ShardContext};
use crate::protocol::{End, EndedRun, Entry, Fate, Stream};
use crate::shard::Record;
use crate::store::{Acknowledgement, Message, StoreError};
use crate::throttle::{Departure, Destination};

/// Longer than the 9 s that JetStream can take to elect a leader for the stream.
const PATIENCE: Duration = Duration::from_secs(12);
/// Once the shard has given up on a write, later ones wait only this long, and one in so many
/// seconds is tried at all. So a broken history costs its shard a twentieth of its time.
const SHORT_PATIENCE: Duration = Duration::from_millis(250);
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(5);
/// A proof of ownership that takes longer than this shows that the journal was out too.
const OUTAGE: Duration = Duration::from_secs(1);
/// The store takes a few thousand new messages in one call.
const WRITES_PER_CALL: usize = 2048;
/// How far the last owner's clock may have been ahead of the server's.
const CLOCK_MARGIN: Duration = Duration::from_secs(5);

pub struct Outcomes {
    context: Arc<ShardContext>,
    /// Present while the history takes no writes.
    next_try: Option<Instant>,
}

pub struct Ended {
    run: EndedRun,
    entry: Arc<Entry>,
    is_kept: bool,
}

/// Entries of the history that are not known to be stored.
pub struct Writing {
    unstored: Vec<Ended>,
    acknowledgements: Vec<Acknowledgement>,
    /// None of them was stored before this time.
    since: Time,
    are_announced: bool,
    /// How often they have been given new message ids.
    id_round: u32,
    must_search: bool,
}

impl Outcomes {
    pub fn new(context: Arc<ShardContext>) -> Self {
        Self { context, next_try: None }
    }

    /// The runs that a record ends, as far as a history or a caller wants to know.
    pub fn of(&self, record: &Record, entries: &Entries) -> Vec<Ended> {
        let (mut live, mut all) = (None, Vec::new());
        for ((line, departure), entry) in record.departures().zip(entries) {
            // A start ends no run, except in the line for entries that are dead on arrival.
            if departure.is_start() && line.function != FunctionName::none() {
                continue;
            }
            let entry = entry.clone().unwrap_or_else(|| without_body(line, &departure.run));
            let functions = &live.get_or_insert_with(|| self.context.config()).config.functions;
            let is_kept = match &departure.to {
                Destination::Done(success) => success.is_kept,
                _ => functions.get(&entry.function).is_some_and(|it| it.policy.history.is_some()),
            };
            if is_kept || !entry.fate.extras().caller.is_none() {
                all.push(Ended { run: ended_run(departure, &entry), entry, is_kept });
            }
        }
        all
    }

    /// Sends what it can without waiting. With a `doubt`, the last owner may have sent some of it
    /// after that time.
    pub async fn begin(&self, mut ended: Vec<Ended>, doubt: Option<Time>) -> Option<Writing> {
        if ended.is_empty() {
            return None;
        }
        let to_callers = Vec::from_iter(ended.iter().filter_map(|it| self.message_to_callers(it)));
        ended.retain(|it| it.is_kept);
        let (mut acknowledgements, since) = (Vec::new(), doubt.unwrap_or(self.context.now()));
        let mut are_announced = false;
        if doubt.is_none() {
            for part in ended.chunks(WRITES_PER_CALL).filter(|_| self.may_try()) {
                let mut messages = part.iter().map(|it| self.message_to_store(it, 0));
                acknowledgements.push(self.context.nats.once().send_new(&mut messages).await);
            }
            are_announced = self.announce(&ended).await;
        }
        self.publish(to_callers).await;
        let writing = Writing {
            unstored: ended,
            acknowledgements,
            since,
            are_announced,
            id_round: 0,
            must_search: false,
        };
        Some(writing).filter(|it| !it.unstored.is_empty())
    }

    /// Returns once the entries are stored, or given up.
    pub async fn finish(
        &mut self,
        mut writing: Writing,
        journal: &mut Journal,
    ) -> Result<(), Halt> {
        if self.may_try() {
            let Err(error) = self.store_patiently(&mut writing, journal).await? else {
                self.next_try = None;
                return Ok(());
            };
            let (name, now) = (self.context.names().stream(Stream::History), self.context.now());
            self.context.lost_history.warn(|| {
                format!("{name} lacks the outcomes of some runs, since it took no writes at {now}: {error}")
            });
            self.next_try = Some(Instant::now() + TRY_AGAIN_AFTER);
        }
        self.context.lost_history.add(writing.unstored.len());
        if !writing.are_announced {
            self.announce(&writing.unstored).await;
        }
        Ok(())
    }

    async fn store_patiently(
        &self,
        writing: &mut Writing,
        journal: &mut Journal,
    ) -> Result<Result<(), StoreError>, Halt> {
        let patience = if self.next_try.is_some() { SHORT_PATIENCE } else { PATIENCE };
        let (mut deadline, mut backoff, mut unconfirmed_since) =
            (Instant::now() + patience, Backoff::default(), None);
        loop {
            let silent = |_| Err(StoreError::Unavailable("it does not answer".into()));
            let Err(error) = timeout(patience, self.store(writing)).await.unwrap_or_else(silent)
            else {
                return Ok(Ok(()));
            };
            let began = Instant::now();
            journal.prove().await?;
            if began.elapsed() > OUTAGE {
                deadline = Instant::now() + patience;
            } else if began >= deadline {
                return Ok(Err(error));
            }
            // Some servers remember the id of a write that they have refused.
            if error == StoreError::Unconfirmed
                && unconfirmed_since.get_or_insert(began).elapsed() > IDS_SETTLE_WITHIN
            {
                (writing.id_round, writing.must_search, unconfirmed_since) =
                    (writing.id_round + 1, true, None);
            }
            backoff.pause().await;
        }
    }

    fn may_try(&self) -> bool {
        self.next_try.is_none_or(|at| at <= Instant::now())
    }

    /// One try. It takes the entries that turn out to be stored out of `writing`.
    async fn store(&self, writing: &mut Writing) -> Result<(), StoreError> {
        let (nats, sent) = (&self.context.nats, std::mem::take(&mut writing.acknowledgements));
        if !sent.is_empty() {
            join_all(sent).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
            if !writing.are_announced {
                self.announce(&writing.unstored).await;
            }
            return Ok(());
        }
        if writing.must_search || !trusts_ids(&self.context, writing.since) {
            let mut sought =
                BTreeSet::<RunId>::from_iter(writing.unstored.iter().map(|it| it.entry.own_id()));
            let mut floor =
                nats.first_since(Stream::History, writing.since - CLOCK_MARGIN).await - 1;
            search(nats, Stream::History, &mut floor, &mut sought).await;
            writing.unstored.retain(|it| sought.contains(&it.entry.own_id()));
            (writing.since, writing.must_search) = (self.context.now(), false);
        }
        let messages =
            writing.unstored.iter().map(|it| self.message_to_store(it, writing.id_round)).collect();
        let (outcomes, mut new, mut result) =
            (nats.once().append_all(messages).await, Vec::new(), Ok(()));
        for (ended, outcome) in std::mem::take(&mut writing.unstored).into_iter().zip(outcomes) {
            match outcome {
                Ok(ack) => new.extend((!ack.duplicate && !writing.are_announced).then_some(ended)),
                Err(error) => {
                    writing.unstored.push(ended);
                    result = Err(error);
                }
            }
        }
        self.announce(&new).await;
        result
    }

    fn message_to_store(&self, Ended { run, entry, .. }: &Ended, id_round: u32) -> Message {
        let body = run.encode_within(self.context.nats.once().max_payload());
        let mut message = Message::new(self.context.names().history(run.bucket()), body);
        push_id(&mut message.headers, entry, id_round);
        message
    }

    fn message_to_callers(&self, Ended { run, entry, .. }: &Ended) -> Option<Message> {
        let caller = Some(entry.fate.extras().caller).filter(|it| !it.is_none())?;
        let body = run.encode_within(self.context.nats.once().max_payload());
        Some(Message::new(self.context.names().outcomes(caller.to_bits()), body))
    }

    /// Returns whether the messages are on their way.
    async fn announce(&self, ended: &[Ended]) -> bool {
        let (names, max_payload) = (self.context.names(), self.context.nats.once().max_payload());
        let messages = ended.iter().filter_map(|Ended { run, entry, .. }| {
            let (headers, body) = run.announcement(entry, max_payload)?;
            Some(Message { headers, ..Message::new(names.done(run.function.as_str()), body) })
        });
        self.publish(messages.collect()).await
    }

    async fn publish(&self, messages: Vec<Message>) -> bool {
        let nats = &self.context.nats;
        messages.is_empty()
            || nats.once().publish(messages).await.inspect_err(|it| nats.note(it)).is_ok()
    }
}

fn ended_run(departure: &Departure, entry: &Entry) -> EndedRun {
    let ended = |end| EndedRun::new(entry, end, departure.at);
    let dead = |reason, error: &str, attempts| EndedRun {
        attempts,
        last_error: Some(error.into()),
        ..ended(End::Dead(reason))
    };
    match (&departure.to, &entry.fate) {
        (Destination::Done(success), _) => EndedRun {
            attempts: success.attempts,
            last_error: success.last_error.clone(),
            result: Some(success.result.clone()),
            ..ended(End::Done)
        },
        (Destination::Dead { reason, error, attempts }, _) => dead(*reason, error, *attempts),
        (_, Fate::Dead { reason, error }) => dead(*reason, error, 0),
        (_, Fate::Filtered) => ended(End::Filtered),
        (_, Fate::Run { .. }) => ended(End::Admitted),
    }
}
