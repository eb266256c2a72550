//! What a worker's reply means under the live configuration: for its run, and for the named limits.

use crate::cluster::ShardId;
use crate::limits::Lessons;
use crate::model::{FunctionName, Headers};
use crate::node::ShardContext;
use crate::protocol::quota::read_quotas;
use crate::protocol::{
    HeaderFault, ReplyKind, header, max_result_bytes, read_limits, read_reply, read_usage,
};
use crate::shard::{LimitFeedback, NamedLimit};
use crate::store::Message;
use crate::throttle::{Backoff, RunResult, WorkerReply};

/// A type and a subtype have up to 127 bytes each (RFC 6838).
const MAX_CONTENT_TYPE_BYTES: usize = 255;

pub struct Reply {
    pub for_run: WorkerReply,
    pub for_limits: Option<LimitFeedback>,
}

/// `function` is unknown if the run has ended. Its attempt may still have a lease to settle.
pub fn read(
    context: &ShardContext,
    function: Option<&FunctionName>,
    message: &Message,
    kind: ReplyKind,
) -> Reply {
    let headers = &message.headers;
    let (now, mut faults) = (context.now(), Vec::new());
    let mut reply = read_reply(headers, now, &mut faults);
    let names_limits = [header::USAGE, header::LIMIT].iter().any(|it| headers.get(it).is_some());
    let live = context.config();
    let settings = function.and_then(|it| live.config.functions.get(it));
    let learner = settings.filter(|it| it.has_learning_limits);
    if reply.is_done()
        && (kind == ReplyKind::Result || settings.is_some_and(|it| it.policy.history.is_some()))
    {
        let room = max_result_bytes(context.nats.once().max_payload());
        reply = WorkerReply::Done(Some(result_of(message, kind, room).into()));
    }
    let mut feedback = ((names_limits || learner.is_some()) && reply != WorkerReply::Progress)
        .then(|| limit_feedback(context, function, headers, &mut reply, &mut faults));
    if let Some((function, feedback)) = learner.zip(feedback.as_mut()) {
        let limits =
            function.limit_names().filter_map(|name| live.config.limits.0.get_key_value(name));
        let reached = feedback.reached.iter().filter(|limit| limit.is_taken);
        let is_adaptive = |name| live.config.limits.0[name].adaptive.is_some();
        if matches!(reply, WorkerReply::RateLimited { .. })
            && function.policy.adaptive.is_none()
            && function.limit_names().any(is_adaptive)
        {
            let cause = "a 429 names none of the run's limits, so `adaptive` lowers none".into();
            faults.push(HeaderFault { header: header::LIMIT.into(), cause });
        }
        feedback.lessons = Lessons {
            succeeded: reply.is_done(),
            limited: reached.map(|limit| limit.name.clone()).collect(),
            // The limits cool down through `reached`.
            retry_at: None,
            quotas: read_quotas(limits, headers, now, &mut faults),
        };
    }
    if let Some(function) = function {
        for HeaderFault { header, cause } in faults {
            context.odd_replies.add(function.clone(), header, cause, now);
        }
    }
    Reply { for_run: reply, for_limits: feedback }
}

/// What a node has said in place of an HTTP worker that gave no response to pass on.
pub fn http_fault(message: &Message, kind: ReplyKind) -> Option<WorkerReply> {
    let error = || header::words(message.headers.get(header::ERROR).unwrap_or_default());
    match kind {
        ReplyKind::Faulty => Some(WorkerReply::Failed { error: error(), not_before: None }),
        ReplyKind::Disconnected | ReplyKind::TimedOut => Some(WorkerReply::Silent {
            error: error(),
            is_disconnected: kind == ReplyKind::Disconnected,
        }),
        _ => None,
    }
}

/// A reply to a request from before the function had `history` has come without its body.
fn result_of(reply: &Message, kind: ReplyKind, room: usize) -> RunResult {
    let content_type =
        reply.headers.get(header::CONTENT_TYPE).filter(|it| it.len() <= MAX_CONTENT_TYPE_BYTES);
    let (content_type, is_cut) = (content_type.map(header::words), kind != ReplyKind::Result);
    RunResult { body: reply.body.clone(), content_type, is_cut }.cut_to(room)
}

/// Where a limit will hold the run back, `reply` changes so that its key does not cool down too.
fn limit_feedback(
    context: &ShardContext,
    name: Option<&FunctionName>,
    headers: &Headers,
    reply: &mut WorkerReply,
    faults: &mut Vec<HeaderFault>,
) -> LimitFeedback {
    let (live, usage) = (context.config(), read_usage(headers, faults));
    let function = name.and_then(|name| live.config.functions.get(name));
    let mut enabled = |header, limit: &str| {
        let known = live.config.limits.0.get_key_value(limit);
        if known.is_none() {
            context.signals.unknown_limit(limit, name);
            faults.push(HeaderFault::new(header, limit, "is no limit"));
        }
        known.filter(|(_, limit)| limit.enabled)
    };
    let usage = usage
        .into_iter()
        .filter_map(|(limit, used)| Some((enabled(header::USAGE, limit)?.0.clone(), used)));
    let mut feedback = LimitFeedback { usage: usage.collect(), ..LimitFeedback::default() };
    if let (WorkerReply::RateLimited { until }, Some(function)) = (&*reply, function) {
        (feedback.until, feedback.backoff) =
            (*until, Backoff::of(&function.policy.worker.unwrap_or_default()));
        for (name, limit) in read_limits(headers).filter_map(|it| enabled(header::LIMIT, it)) {
            let pool = ShardId::of_pool(&limit.pool, context.shards);
            feedback.reached.push(NamedLimit {
                name: name.clone(),
                pool,
                is_taken: function.takes(name),
            });
        }
        if feedback.reached.iter().any(|limit| limit.is_taken) {
            *reply = WorkerReply::LimitReached { until: feedback.until };
        }
    }
    feedback
}
