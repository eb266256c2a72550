//! Requests to workers, and their replies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::bodies::Loads;
use super::doors::Doors;
use super::replies;
use super::unsent::BODY_IS_GONE;
use crate::cluster::ShardId;
use crate::limits::LimitNews;
use crate::model::{FunctionName, LineId, RunId, Time};
use crate::node::Context;
use crate::node::role::ready_now;
use crate::protocol::{Entry, ReplyAddress, header};
use crate::store::{Listener, Message};
use crate::throttle::{Departure, Destination, Input, Record, RunKey, ShardState, WorkerReply};

const ECHO_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_ECHO: Duration = Duration::from_secs(10);
/// A request that leaves this long after its admission starts its timeout again.
const LATE: Duration = Duration::from_millis(100);
const MAX_REPLIES_PER_ROUND: usize = 4096;

pub struct Workers {
    context: Arc<Context>,
    /// The subject below which replies come.
    inbox: String,
    replies: Listener,
    echoes: u64,
    /// For the pools, by run and by the time at which the attempt began.
    news: BTreeMap<(RunKey, Time), LimitNews>,
}

impl Workers {
    pub async fn listen(context: Arc<Context>, shard: ShardId) -> Self {
        let inbox = context.names().replies(shard);
        let replies = context.nats.listen(&format!("{inbox}.>"), None).await;
        Self { context, inbox, replies, echoes: 0, news: BTreeMap::new() }
    }

    pub fn take_news(&mut self) -> BTreeMap<(RunKey, Time), LimitNews> {
        std::mem::take(&mut self.news)
    }

    pub async fn hear_one(&mut self, state: &mut ShardState) {
        match self.replies.next().await {
            Some(reply) => self.hear(&reply, state),
            None => std::future::pending().await,
        }
    }

    pub fn hear_all(&mut self, state: &mut ShardState) {
        for _ in 0..MAX_REPLIES_PER_ROUND {
            let Some(reply) = ready_now(&mut self.replies) else { return };
            self.hear(&reply, state);
        }
    }

    /// Hears all replies that have reached the server by now, or else notes that some may be lost.
    pub async fn catch_up(&mut self, state: &mut ShardState) {
        if self.publish(Vec::new(), Time::NEVER, state).await.is_none() {
            state.was_deaf();
        }
    }

    fn hear(&mut self, message: &Message, state: &mut ShardState) {
        if message.is_gap() {
            state.was_deaf();
        }
        let Some(ReplyAddress { function_tag, seq, request }) =
            ReplyAddress::parse(&message.subject)
        else {
            return;
        };
        let run = (seq, function_tag);
        let line = state.line_of_started(run).cloned();
        let function = line.as_ref().map(|line| &line.function);
        let (mut reply, news) = replies::read(&self.context, function, &message.headers);
        if message.no_responders && reply == WorkerReply::Done {
            // The server's own notices are heard in `publish`, so a worker has passed this one on.
            let error = "the worker answered with the status 503".into();
            reply = WorkerReply::Failed { error, not_before: None };
        }
        if let Some(news) = news {
            self.news.entry((run, request)).or_insert(news);
        }
        line.inspect(|line| state.receive(line, Input::Reply { seq, request, reply }));
    }

    /// Returns once the server has passed the requests on, with the functions that have no workers.
    pub async fn send(
        &mut self,
        record: &Record,
        loads: &Loads,
        state: &mut ShardState,
        doors: &mut Doors,
    ) -> BTreeSet<FunctionName> {
        let (mut messages, mut functions) = (Vec::new(), BTreeSet::new());
        let is_late = self.context.now() > record.at + LATE;
        for ((line, departure), load) in record.departures().zip(loads) {
            let Destination::Worker { attempt, deferrals } = departure.to else { continue };
            let Some(entry) = load else {
                answer(record, line, departure, WorkerReply::Fatal(BODY_IS_GONE.into()), state);
                continue;
            };
            if is_late {
                answer(record, line, departure, WorkerReply::Progress, state);
            }
            functions.insert(&line.function);
            let mut request = self.request(record, entry, state);
            request.headers.push(header::ATTEMPT, attempt.to_string());
            request.headers.push(header::DEFERRALS, deferrals.to_string());
            messages.push(request);
        }
        let unserved = self.publish(messages, record.at, state).await;
        if unserved.is_none() {
            doubt(record, state);
        }
        for function in functions {
            let found = unserved.as_ref().is_some_and(|unserved| !unserved.contains(function));
            doors.found_workers(function, state, found);
        }
        unserved.unwrap_or_default()
    }

    fn request(&self, record: &Record, entry: &Entry, state: &ShardState) -> Message {
        let function_tag = RunId::function_tag(&entry.function);
        let address = ReplyAddress { function_tag, seq: entry.seq, request: record.at };
        let worker = state.rules(&entry.function).policy.worker.unwrap_or_default();
        let mut headers = entry.run_headers(&self.context.now().to_string());
        headers.push(header::TIMEOUT, worker.timeout.as_secs_f64().to_string());
        if let Some(longest) = worker.max_duration {
            headers.push(header::MAX_DURATION, longest.as_secs_f64().to_string());
        }
        let reply = Some(format!("{}.{address}", self.inbox));
        let subject = self.context.names().work(&entry.function);
        Message { reply, headers, ..Message::new(subject, entry.payload.body.clone()) }
    }

    /// Sends the requests that were admitted at `admitted`, and a message to ourselves. The server
    /// handles a connection's messages in order, so once that echo is back, all notices of "no
    /// responders" are in. Returns the functions that they name, or `None` without an echo.
    async fn publish(
        &mut self,
        mut messages: Vec<Message>,
        admitted: Time,
        state: &mut ShardState,
    ) -> Option<BTreeSet<FunctionName>> {
        self.echoes += 1;
        let echo = format!("{}.{}-{}", self.inbox, self.context.incarnation, self.echoes);
        messages.push(Message::new(echo.clone(), ""));
        let published = self.context.nats.once().publish(messages).await;
        published.inspect_err(|error| self.context.nats.note(error)).ok()?;
        let (mut unserved, began) = (BTreeSet::new(), Instant::now());
        loop {
            // The echo may be behind a burst of replies, so it is waited for while they keep coming.
            let deadline = (Instant::now() + ECHO_TIMEOUT).min(began + LONGEST_ECHO);
            let message = timeout_at(deadline, self.replies.next()).await.ok()??;
            if message.subject == echo {
                return Some(unserved);
            }
            let address = message.no_responders.then(|| ReplyAddress::parse(&message.subject));
            if let Some(ReplyAddress { function_tag, seq, request }) = address.flatten()
                && request == admitted
                && let Some(line) = state.line_of_started((seq, function_tag)).cloned()
            {
                state.receive(&line, Input::Reply { seq, request, reply: WorkerReply::NoWorkers });
                unserved.insert(line.function);
            } else {
                self.hear(&message, state);
            }
            if message.is_gap() {
                return None;
            }
        }
    }
}

pub fn is_needed_for(record: &Record) -> bool {
    record.departures().any(|(_, departure)| matches!(departure.to, Destination::Worker { .. }))
}

/// The record's requests may never have been sent, so those without a reply go again.
pub fn doubt(record: &Record, state: &mut ShardState) {
    for (line, departure) in record.departures() {
        if let Destination::Worker { .. } = departure.to {
            answer(record, line, departure, WorkerReply::Unknown, state);
        }
    }
}

fn answer(
    record: &Record,
    line: &LineId,
    departure: &Departure,
    reply: WorkerReply,
    state: &mut ShardState,
) {
    state.receive(line, Input::Reply { seq: departure.run.seq, request: record.at, reply });
}
