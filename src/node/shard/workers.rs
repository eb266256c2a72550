//! Requests to workers, and their replies.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::timeout;

use super::bodies::Loads;
use super::doors::Doors;
use super::unsent::BODY_IS_GONE;
use crate::cluster::ShardId;
use crate::limits::Settlement;
use crate::model::{FunctionName, Headers, LineId, RunId};
use crate::node::Context;
use crate::node::seat::ready_now;
use crate::protocol::{Entry, LimitNews, ReplyAddress, header, read_reply, read_usage};
use crate::store::{Listener, Message};
use crate::throttle::{Departure, Destination, Input, Record, ShardState, WorkerReply};

const ECHO_TIMEOUT: Duration = Duration::from_secs(2);
/// A request that leaves this long after its admission starts its timeout again.
const LATE: Duration = Duration::from_millis(100);
const MAX_REPLIES_PER_ROUND: usize = 4096;

pub struct Workers {
    context: Arc<Context>,
    /// The subject below which replies come.
    inbox: String,
    replies: Listener,
    echoes: u64,
    /// For the pools, by function and sequence.
    news: Vec<(FunctionName, u64, LimitNews)>,
}

impl Workers {
    pub async fn listen(context: Arc<Context>, shard: ShardId) -> Self {
        let inbox = context.names().replies(shard);
        let replies = context.nats.listen(&format!("{inbox}.>"), None).await;
        Self { context, inbox, replies, echoes: 0, news: Vec::new() }
    }

    pub fn take_news(&mut self) -> Vec<(FunctionName, u64, LimitNews)> {
        std::mem::take(&mut self.news)
    }

    pub async fn hear_one(&mut self, state: &mut ShardState) {
        match self.replies.next().await {
            Some(reply) => drop(self.hear(&reply, state)),
            None => std::future::pending().await,
        }
    }

    pub fn hear_all(&mut self, state: &mut ShardState) {
        for _ in 0..MAX_REPLIES_PER_ROUND {
            let Some(reply) = ready_now(&mut self.replies) else { return };
            self.hear(&reply, state);
        }
    }

    /// Returns the function of the run that the message is about, if that run is unfinished.
    fn hear(&mut self, message: &Message, state: &mut ShardState) -> Option<FunctionName> {
        if message.is_gap() {
            state.was_deaf();
        }
        let ReplyAddress { function_tag, seq, request } = ReplyAddress::parse(&message.subject)?;
        let line = state.line_of_started(seq, function_tag)?.clone();
        let mut reply = match message.no_responders {
            true => WorkerReply::NoWorkers,
            false => read_reply(&message.headers, self.context.now()),
        };
        let is_limited = state.rules(&line.function).policy.limited;
        if is_limited || message.headers.get(header::LIMIT).is_some() {
            let mut news = self.limit_news(&line.function, &message.headers, &mut reply);
            // The lease is the latest attempt's, which an earlier one's weights must not settle.
            if let LimitNews::Ended { settlement, .. } = &mut news {
                settlement.take_if(|_| state.is_superseded(seq, function_tag, request));
            }
            self.news.push((line.function.clone(), seq, news));
        }
        state.receive(&line, Input::Reply { seq, request, reply });
        Some(line.function)
    }

    /// Where a limit will hold the run back, `reply` changes so that its key does not cool down too.
    fn limit_news(
        &self,
        name: &FunctionName,
        headers: &Headers,
        reply: &mut WorkerReply,
    ) -> LimitNews {
        let live = self.context.config();
        let Some(function) =
            live.config.functions.get(name).filter(|_| *reply != WorkerReply::Progress)
        else {
            return LimitNews::Progress;
        };
        let enabled = |limit: &str| {
            let known = live.config.limits.0.get_key_value(limit);
            if known.is_none() {
                self.context.signals.unknown_limit(limit, Some(name));
            }
            known.filter(|(_, limit)| limit.enabled).map(|(name, _)| name.clone())
        };
        let usage = read_usage(headers).filter_map(|(limit, used)| Some((enabled(limit)?, used)));
        let settlement = match reply {
            WorkerReply::NoWorkers => Settlement::Release,
            _ => Settlement::Complete(usage.collect()),
        };
        let mut cooldown = None;
        if let WorkerReply::Later { until } = *reply
            && let Some(limit) = headers.get(header::LIMIT).and_then(|it| enabled(it.trim()))
        {
            let backoff = function.policy.worker.unwrap_or_default().backoff;
            let until = until.unwrap_or(self.context.now() + backoff);
            if function.takes(&limit) {
                *reply = WorkerReply::LimitReached { until };
            }
            cooldown = Some((limit, until));
        }
        LimitNews::Ended { settlement: Some(settlement), cooldown }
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
            let Destination::Worker { attempt } = departure.to else { continue };
            let Some(entry) = load else {
                answer(record, line, departure, WorkerReply::Refused(BODY_IS_GONE.into()), state);
                continue;
            };
            if is_late {
                answer(record, line, departure, WorkerReply::Progress, state);
            }
            functions.insert(&line.function);
            messages.push(self.request(record, entry, attempt, state));
        }
        let unserved = timeout(ECHO_TIMEOUT, self.publish(messages, state)).await.ok().flatten();
        if unserved.is_none() {
            doubt(record, state);
        }
        for function in functions {
            let found = unserved.as_ref().is_some_and(|unserved| !unserved.contains(function));
            doors.found_workers(function, state, found);
        }
        unserved.unwrap_or_default()
    }

    fn request(&self, record: &Record, entry: &Entry, attempt: u32, state: &ShardState) -> Message {
        let function_tag = RunId::function_tag(&entry.function);
        let address = ReplyAddress { function_tag, seq: entry.seq, request: record.at };
        let timeout = state.rules(&entry.function).policy.worker.unwrap_or_default().timeout;
        let mut headers = entry.run_headers(&self.context.now().to_string());
        headers.push(header::ATTEMPT, attempt.to_string());
        headers.push(header::TIMEOUT, timeout.as_secs_f64().to_string());
        let reply = Some(format!("{}.{address}", self.inbox));
        let subject = self.context.names().work(&entry.function);
        Message { reply, headers, ..Message::new(subject, entry.parcel.body.clone()) }
    }

    /// The server handles a connection's messages in order. So once a message to ourselves is back,
    /// all notices of "no responders" are in. Returns the functions that they name.
    async fn publish(
        &mut self,
        mut messages: Vec<Message>,
        state: &mut ShardState,
    ) -> Option<BTreeSet<FunctionName>> {
        self.echoes += 1;
        let echo = format!("{}.{}-{}", self.inbox, self.context.incarnation, self.echoes);
        messages.push(Message::new(echo.clone(), ""));
        let published = self.context.nats.once().publish(messages).await;
        published.inspect_err(|error| self.context.nats.note(error)).ok()?;
        let mut unserved = BTreeSet::new();
        loop {
            let message = self.replies.next().await?;
            if message.subject == echo {
                return Some(unserved);
            }
            unserved.extend(self.hear(&message, state).filter(|_| message.no_responders));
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
