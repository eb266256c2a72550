//! Requests to workers, and their replies.
//!
//! Each batch of requests ends with an *echo*: a message to this shard. The server handles a
//! connection's messages in order. So once the echo is back, the server has passed the requests on,
//! and all its notices of "no responders" for them are in.
//!
//! Requests to HTTP workers leave when the echo is back. So a node that has lost NATS, and with it
//! perhaps its shards, calls nobody. Their responses come back as replies like any other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::{Instant, sleep_until};

use super::bodies::{BODY_IS_GONE, Entries};
use super::replies;
use crate::cluster::ShardId;
use crate::model::{FunctionName, Headers, Time, WorkerPolicy};
use crate::node::ShardContext;
use crate::node::http::HttpCall;
use crate::node::role::ready_now;
use crate::protocol::{Entry, ReplyKind, header, read_reply_address, reply_subject};
use crate::shard::{Record, Route, Shard};
use crate::store::{Listener, Message};
use crate::throttle::{Destination, WorkerReply};

/// An echo takes one round trip. A connection that brings nothing at all for this long is in
/// trouble.
const ECHO_TIMEOUT: Duration = Duration::from_secs(2);
/// Time for a gigabyte of replies ahead of the echo, on a link of a gigabit.
const LONGEST_ECHO: Duration = Duration::from_secs(10);
/// A request that is sent this much later than its round usually takes starts its timeout again.
/// That is a tenth of a timeout of one second.
const LATE: Duration = Duration::from_millis(100);
/// Four times what a round can send, so that replies never pile up, and still take only
/// milliseconds.
const MAX_REPLIES_PER_ROUND: usize = 4096;

/// What became of one function's requests in a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Reached,
    /// They go to an HTTP worker, and only later replies tell whether that is there.
    Posted,
    NoWorkers,
    Unknown,
}

/// What became of a batch.
pub struct Echo {
    pub number: u64,
    pub deliveries: BTreeMap<FunctionName, Delivery>,
    /// When the requests were passed on, less the time that this usually takes. Absent if the echo
    /// was lost.
    pub at: Option<Time>,
}

struct Batch {
    number: u64,
    /// When its attempts were admitted.
    since: Time,
    sent: Instant,
    deliveries: BTreeMap<FunctionName, Delivery>,
    calls: Vec<HttpCall>,
}

pub struct Workers {
    context: Arc<ShardContext>,
    /// The subject below which replies come.
    reply_subject: String,
    replies: Listener,
    batches: u64,
    awaited: VecDeque<Batch>,
    heard: Instant,
    /// In the order of their batches.
    pub echoes: VecDeque<Echo>,
}

impl Workers {
    pub async fn listen(context: Arc<ShardContext>, shard: ShardId) -> Self {
        let reply_subject = context.names().replies(shard);
        let replies = context.nats.listen(&format!("{reply_subject}.>"), None).await;
        let ((awaited, echoes), heard) = (Default::default(), Instant::now());
        Self { context, reply_subject, replies, batches: 0, awaited, heard, echoes }
    }

    pub fn awaits_echo(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Returns once a message has come, or an echo is given up.
    pub async fn receive_one(&mut self, shard: &mut Shard) {
        // The echo may be behind a burst of replies, so the wait goes on while they keep coming.
        let deadline =
            |it: &Batch| (self.heard.max(it.sent) + ECHO_TIMEOUT).min(it.sent + LONGEST_ECHO);
        let deadline = self.awaited.front().map(deadline);
        tokio::select! {
            biased;
            Some(message) = self.replies.next() => self.receive(&message, shard),
            () = sleep_until(deadline.unwrap_or(self.heard)), if deadline.is_some() => self.give_up_echoes(),
            else => std::future::pending().await,
        }
    }

    pub fn receive_all(&mut self, shard: &mut Shard) {
        for _ in 0..MAX_REPLIES_PER_ROUND {
            let Some(reply) = ready_now(&mut self.replies) else { return };
            self.receive(&reply, shard);
        }
    }

    /// Sends the record's requests, and returns the number of their echo.
    pub async fn send(&mut self, record: &Record, entries: &Entries, shard: &mut Shard) -> u64 {
        let (mut messages, mut deliveries, now) = (Vec::new(), BTreeMap::new(), self.context.now());
        let (admitted_at, late) = (now.to_string(), LATE + 3 * self.context.round_trips.commit());
        let mut calls = Vec::new();
        for ((line, departure), entry) in record.departures().zip(entries) {
            let Destination::Worker { attempt, deferrals } = departure.to else { continue };
            let id = departure.attempt_id(&line.function);
            let Some(entry) = entry else {
                shard.handle_worker_reply(id, WorkerReply::Fatal(BODY_IS_GONE.into()));
                continue;
            };
            if now > departure.at + late {
                shard.handle_worker_reply(id, WorkerReply::SentLate);
            }
            let policy = shard.rules(&line.function).policy;
            let worker = policy.worker.unwrap_or_default();
            let mut headers = request_headers(entry, &worker, &admitted_at);
            headers.push(header::ATTEMPT, attempt.to_string());
            headers.push(header::DEFERRALS, deferrals.to_string());
            let wants_result = policy.history.is_some() || !entry.fate.extras().caller.is_none();
            let kind = if wants_result { ReplyKind::Result } else { ReplyKind::Plain };
            if worker.is_http {
                deliveries.insert(line.function.clone(), Delivery::Posted);
                calls.push(HttpCall { entry: entry.clone(), headers, attempt: id, kind });
                continue;
            }
            deliveries.insert(line.function.clone(), Delivery::Reached);
            let (subject, reply) = (
                self.context.names().work(&line.function),
                Some(reply_subject(&self.reply_subject, kind, id)),
            );
            messages.push(Message {
                reply,
                headers,
                ..Message::new(subject, entry.payload.body.clone())
            });
        }
        self.batches += 1;
        let (number, since, sent) = (self.batches, record.at, Instant::now());
        self.awaited.push_back(Batch { number, since, sent, deliveries, calls });
        messages.push(Message::new(format!("{}{number}", self.echo_prefix()), ""));
        if let Err(error) = self.context.nats.once().publish(messages).await {
            self.context.nats.note(&error);
            self.give_up_echoes();
        }
        number
    }

    fn receive(&mut self, message: &Message, shard: &mut Shard) {
        self.heard = Instant::now();
        if message.is_gap() {
            shard.handle_replies_lost();
            return self.give_up_echoes();
        }
        let Some(attempt) = read_reply_address(&message.subject) else {
            return self.receive_echo(&message.subject);
        };
        let function = shard.line_of_started(attempt.run).map(|line| &line.function);
        if let Some(batch) = self.awaited.front_mut().filter(|it| it.since == attempt.since)
            && let Some(function) = function.filter(|_| message.no_responders)
        {
            batch.deliveries.insert(function.clone(), Delivery::NoWorkers);
            return shard.handle_worker_reply(attempt, WorkerReply::NoWorkers);
        }
        let kind = ReplyKind::of(&message.subject);
        if let ReplyKind::Connected | ReplyKind::Unreachable = kind {
            if let Some(function) = function.cloned() {
                shard.handle_workers_found(
                    &function,
                    kind == ReplyKind::Connected,
                    self.context.now(),
                );
            }
            if kind == ReplyKind::Unreachable {
                shard.handle_worker_reply(attempt, WorkerReply::NoWorkers);
            }
            return;
        }
        if let Some(fault) = replies::http_fault(message, kind) {
            return shard.handle_worker_reply(attempt, fault);
        }
        let replies::Reply { mut for_run, for_limits } =
            replies::read(&self.context, function, message, kind);
        if message.no_responders && for_run.is_done() {
            // The server's own notices come before the echo, so a worker has passed this one on.
            let error = "the worker answered with the status 503".into();
            for_run = WorkerReply::Failed { error, not_before: None };
        }
        for_limits.into_iter().for_each(|feedback| shard.handle_limit_feedback(attempt, feedback));
        shard.handle_worker_reply(attempt, for_run);
    }

    fn receive_echo(&mut self, subject: &str) {
        let number = subject.strip_prefix(&self.echo_prefix()).and_then(|it| it.parse().ok());
        while let Some(batch) = self.awaited.pop_front_if(|batch| Some(batch.number) <= number) {
            if Some(batch.number) != number {
                self.echoes.push_back(batch.lost());
                continue;
            }
            let usual = self.context.round_trips.add_acknowledgement(Route::Workers, batch.sent);
            let at = Some(self.context.now() - usual);
            self.context.http.call(&self.context, &self.reply_subject, batch.calls);
            self.echoes.push_back(Echo { number: batch.number, deliveries: batch.deliveries, at });
        }
    }

    fn give_up_echoes(&mut self) {
        self.echoes.extend(self.awaited.drain(..).map(Batch::lost));
    }

    fn echo_prefix(&self) -> String {
        format!("{}.{}-", self.reply_subject, self.context.incarnation)
    }
}

fn request_headers(entry: &Entry, worker: &WorkerPolicy, now: &str) -> Headers {
    let mut headers = entry.run_headers(now);
    let limits = [
        (header::TIMEOUT, Some(worker.timeout)),
        (header::MAX_DURATION, worker.max_duration),
        (header::ACCEPT_WITHIN, worker.accept_within),
    ];
    for (name, limit) in limits {
        limit.inspect(|limit| headers.push(name, limit.as_secs_f64().to_string()));
    }
    headers
}

impl Batch {
    fn lost(mut self) -> Echo {
        self.deliveries.values_mut().for_each(|delivery| *delivery = Delivery::Unknown);
        Echo { number: self.number, deliveries: self.deliveries, at: None }
    }
}
