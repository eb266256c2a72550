//! Requests to workers, and their replies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::bodies::{BODY_IS_GONE, Entries};
use super::replies;
use crate::cluster::ShardId;
use crate::model::{FunctionName, Time};
use crate::node::ShardContext;
use crate::node::role::ready_now;
use crate::protocol::{Entry, header, read_reply_address, reply_address};
use crate::shard::{Record, Shard};
use crate::store::{Listener, Message};
use crate::throttle::{AttemptId, Destination, WorkerReply};

/// An echo takes one round trip. A connection that brings nothing at all for this long is in
/// trouble.
const ECHO_TIMEOUT: Duration = Duration::from_secs(2);
/// Time for a gigabyte of replies ahead of the echo, on a link of a gigabit.
const LONGEST_ECHO: Duration = Duration::from_secs(10);
/// A request that is sent this long after its admission starts its timeout again. That is a tenth
/// of a timeout of one second, and far more than a healthy commit takes.
const LATE: Duration = Duration::from_millis(100);
/// Four times what a round can send, so that replies never pile up, and still take only
/// milliseconds.
const MAX_REPLIES_PER_ROUND: usize = 4096;

/// What became of one function's requests in a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Reached,
    NoWorkers,
    Unknown,
}

pub struct Workers {
    context: Arc<ShardContext>,
    /// The subject below which replies come.
    reply_subject: String,
    replies: Listener,
    echoes: u64,
}

impl Workers {
    pub async fn listen(context: Arc<ShardContext>, shard: ShardId) -> Self {
        let reply_subject = context.names().replies(shard);
        let replies = context.nats.listen(&format!("{reply_subject}.>"), None).await;
        Self { context, reply_subject, replies, echoes: 0 }
    }

    pub async fn receive_one(&mut self, shard: &mut Shard) {
        match self.replies.next().await {
            Some(reply) => self.receive(&reply, shard),
            None => std::future::pending().await,
        }
    }

    pub fn receive_all(&mut self, shard: &mut Shard) {
        for _ in 0..MAX_REPLIES_PER_ROUND {
            let Some(reply) = ready_now(&mut self.replies) else { return };
            self.receive(&reply, shard);
        }
    }

    /// Receives all replies that have reached the server by now, or else notes that some may be
    /// lost.
    pub async fn catch_up(&mut self, shard: &mut Shard) {
        if self.publish(Vec::new(), Time::NEVER, shard).await.is_none() {
            shard.handle_replies_lost();
        }
    }

    /// Returns once the server has passed the record's requests on.
    pub async fn send(
        &mut self,
        record: &Record,
        entries: &Entries,
        shard: &mut Shard,
    ) -> BTreeMap<FunctionName, Delivery> {
        let (mut requests, mut functions, now) = (Vec::new(), BTreeSet::new(), self.context.now());
        for ((line, departure), entry) in record.departures().zip(entries) {
            let Destination::Worker { attempt, deferrals } = departure.to else { continue };
            let id = departure.attempt_id(&line.function);
            let Some(entry) = entry else {
                shard.handle_worker_reply(id, WorkerReply::Fatal(BODY_IS_GONE.into()));
                continue;
            };
            if now > departure.at + LATE {
                shard.handle_worker_reply(id, WorkerReply::Progress);
            }
            functions.insert(&line.function);
            let mut request = self.request(id, entry, shard);
            request.headers.push(header::ATTEMPT, attempt.to_string());
            request.headers.push(header::DEFERRALS, deferrals.to_string());
            requests.push(request);
        }
        let unserved = self.publish(requests, record.at, shard).await;
        if unserved.is_none() {
            shard.handle_requests_in_doubt(record);
        }
        let delivery = |function| match &unserved {
            Some(unserved) if unserved.contains(function) => Delivery::NoWorkers,
            Some(_) => Delivery::Reached,
            None => Delivery::Unknown,
        };
        functions.into_iter().map(|function| (function.clone(), delivery(function))).collect()
    }

    fn receive(&self, message: &Message, shard: &mut Shard) {
        if message.is_gap() {
            shard.handle_replies_lost();
        }
        let Some(attempt) = read_reply_address(&message.subject) else { return };
        let function = shard.line_of_started(attempt.run).map(|line| &line.function);
        let replies::Reply { mut for_run, for_limits } =
            replies::read(&self.context, function, &message.headers);
        if message.no_responders && for_run == WorkerReply::Done {
            // The server's own notices are received in `publish`, so a worker has passed this one
            // on.
            let error = "the worker answered with the status 503".into();
            for_run = WorkerReply::Failed { error, not_before: None };
        }
        for_limits.into_iter().for_each(|feedback| shard.handle_limit_feedback(attempt, feedback));
        shard.handle_worker_reply(attempt, for_run);
    }

    fn request(&self, attempt: AttemptId, entry: &Entry, shard: &Shard) -> Message {
        let worker = shard.rules(&entry.function).policy.worker.unwrap_or_default();
        let mut headers = entry.run_headers(&self.context.now().to_string());
        headers.push(header::TIMEOUT, worker.timeout.as_secs_f64().to_string());
        if let Some(longest) = worker.max_duration {
            headers.push(header::MAX_DURATION, longest.as_secs_f64().to_string());
        }
        let reply = Some(format!("{}.{}", self.reply_subject, reply_address(attempt)));
        let subject = self.context.names().work(&entry.function);
        Message { reply, headers, ..Message::new(subject, entry.payload.body.clone()) }
    }

    /// Sends the requests of the record from the time `admitted`, and then an echo: a message to
    /// this shard. The server handles a connection's messages in order. So once the echo is back,
    /// all notices of "no responders" are in. Returns the functions that they name, or `None`
    /// without an echo.
    async fn publish(
        &mut self,
        mut messages: Vec<Message>,
        admitted: Time,
        shard: &mut Shard,
    ) -> Option<BTreeSet<FunctionName>> {
        self.echoes += 1;
        let echo = format!("{}.{}-{}", self.reply_subject, self.context.incarnation, self.echoes);
        messages.push(Message::new(echo.clone(), ""));
        let published = self.context.nats.once().publish(messages).await;
        published.inspect_err(|error| self.context.nats.note(error)).ok()?;
        let (mut unserved, began) = (BTreeSet::new(), Instant::now());
        loop {
            // The echo may be behind a burst of replies, so the wait goes on while they keep
            // coming.
            let deadline = (Instant::now() + ECHO_TIMEOUT).min(began + LONGEST_ECHO);
            let message = timeout_at(deadline, self.replies.next()).await.ok()??;
            if message.subject == echo {
                return Some(unserved);
            }
            if message.no_responders
                && let Some(attempt) = read_reply_address(&message.subject)
                && attempt.since >= admitted
                && let Some(line) = shard.line_of_started(attempt.run)
            {
                unserved.insert(line.function.clone());
                shard.handle_worker_reply(attempt, WorkerReply::NoWorkers);
            } else {
                self.receive(&message, shard);
            }
            if message.is_gap() {
                return None;
            }
        }
    }
}
