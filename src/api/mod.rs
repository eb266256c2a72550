//! The API: its verbs, and the NATS service and HTTP server that offer them.

mod apply;
mod arrays;
mod audit;
mod controls;
mod dead;
mod discovery;
mod error;
mod explain;
mod history;
pub mod http;
mod limits;
mod list;
mod load;
mod metrics;
mod openapi;
mod overrides;
mod overview;
mod overweight;
mod page;
mod parts;
mod preview;
mod purge;
mod replay;
mod reservations;
mod search;
mod service;
mod status;
mod submit;
mod trace;
mod verb;
mod weight;

use std::sync::{Arc, LazyLock};

use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub use self::dead::DeadFilter;
use self::discovery::Calls;
pub use self::error::ApiError;
use self::load::{Kind, Load};
pub use self::openapi::{Schemas, openapi};
pub use self::overrides::Change;
pub use self::replay::{Finished, Interrupted, check_replay, replay_letters};
#[cfg(test)]
pub use self::replay::{ReplayError, replay_letter};
use self::reservations::{Ending, MAX_WAITING, Mode};
pub use self::service::serve;
use self::submit::Callers;
pub use self::verb::Verb;
use self::verb::{many, one, one_that_waits};
use crate::model::{FunctionName, Headers};
use crate::node::ApiContext;
use crate::protocol::api::Empty;
pub use crate::protocol::config::MAX_COUNTING;
use crate::protocol::limits::MAX_WAIT;
use crate::throttle::Control;

/// Every verb. An entry here puts the verb on NATS and HTTP, in the OpenAPI document, in service
/// discovery and the metrics, and on the command line. The handler's signature gives the types of
/// the request and the reply, whose doc comments become the help.
#[rustfmt::skip]
pub static VERBS: LazyLock<Vec<Verb>> = LazyLock::new(|| vec![
    Verb::new("nodes", Kind::Control, "The nodes, and whether every shard is served",
        one(|api, Empty {}| api.node.survey().map(Ok).boxed())),
    Verb::new("status", Kind::Report, "What waits, and why",
        one(|api, request| api.status(request).boxed())).weighed_by(weight::of_report),
    Verb::new("list", Kind::Report, "The runs of a function, a key or a label, in order",
        one(|api, request| api.list(request).boxed())).weighed_by(weight::of_report),
    Verb::new("explain", Kind::Report, "Why a run waits and when it starts, or how it has ended",
        one(|api, request| api.explain(request).boxed())).weighed_by(weight::of_report),
    Verb::new("submit", Kind::Events, "Ask for one run",
        one_that_waits(|api, request, ticket| api.submit(request, ticket).boxed())).longer_by(MAX_WAIT),
    Verb::new("pause", Kind::Control, "Start no runs until `resume`",
        one(|api, request| api.control(request, Control::Pause).boxed())).audited(&[]),
    Verb::new("cooldown", Kind::Control, "Start no runs for `duration`",
        one(|api, request| api.cooldown(request).boxed())).audited(&["until"]),
    Verb::new("resume", Kind::Control, "End the target's own pause and cooldown",
        one(|api, request| api.control(request, Control::Resume).boxed())).audited(&["all"]),
    Verb::new("reset", Kind::Control, "Refill the bucket",
        one(|api, request| api.control(request, Control::Reset).boxed())).audited(&[]),
    Verb::new("cancel", Kind::Control, "Make waiting runs dead as `cancelled`",
        one(|api, request| api.cancel(request).boxed())).audited(&["run_id", "label", "cancelled"]),
    // The handler writes the audit entries, because a long array gets a summary.
    Verb::new("override", Kind::Control, "Numbers for one key or partition",
        many(|api, requests, _| api.set_overrides(requests).boxed())).longer_by(MAX_COUNTING),
    Verb::new("overrides", Kind::Report, "The overrides of a function or a limit",
        one(|api, request| api.overrides(request).boxed())).weighed_by(weight::of_report),
    Verb::new("reserve", Kind::Reserve, "Take named limits",
        many(|api, requests, ticket| api.reserve_all(requests, Mode::Reserve(ticket)).boxed()))
        .longer_by(MAX_WAIT).ended_by_hang_up(),
    Verb::new("evaluate", Kind::Reserve, "As `reserve`, but spend nothing",
        many(|api, requests, _| api.reserve_all(requests, Mode::Evaluate).boxed())),
    Verb::new("complete", Kind::Settle, "End a lease and settle it",
        many(|api, requests, _| api.settle(requests, Ending::Complete).map(Ok).boxed())),
    Verb::new("release", Kind::Settle, "End a lease and give everything back",
        many(|api, requests, _| api.settle(requests, Ending::Release).map(Ok).boxed())),
    // The node writes the audit entry of `apply`, because a node's own file needs one too.
    Verb::new("apply", Kind::Apply, "Change the configuration of every node",
        one(|api, request| api.apply(request).boxed())).longer_by(MAX_COUNTING),
    Verb::new("config", Kind::Search, "One owner's file, now or at an earlier revision",
        one(|api, request| api.config(request).boxed())),
    Verb::new("audit", Kind::Search, "Actions, changes and rejections",
        one(|api, request| api.audit(request).boxed())),
    Verb::new("dead", Kind::Search, "Dead letters",
        one(|api, request| api.dead(request).boxed())),
    Verb::new("replay", Kind::Search, "Start a dead letter's run again",
        one(|api, request| api.replay(request).boxed())).audited(&["run_id", "sequence"]),
    Verb::new("purge", Kind::Search, "Erase dead letters and history",
        one(|api, request| api.purge(request).boxed())).audited(&["label", "before", "purged"]),
]);

type Result<T> = std::result::Result<T, ApiError>;

/// The API of one node, which answers for the whole cluster. Each call gets a copy.
#[derive(Clone)]
pub struct Api {
    node: Arc<ApiContext>,
    /// The trace context of the call that this copy answers, which a run of `submit` continues.
    trace: Headers,
    calls: Arc<Calls>,
    callers: Arc<Callers>,
    load: Arc<Load>,
    /// Bounds the reservations that wait in line, and the callers who wait for a run.
    waiting: Arc<Semaphore>,
    /// This token is cancelled when the node stops, which ends all waits.
    stopping: CancellationToken,
}

impl Api {
    pub fn new(node: Arc<ApiContext>) -> Self {
        let (waiting, stopping) = (Semaphore::new(MAX_WAITING).into(), CancellationToken::new());
        let (trace, calls, callers) = Default::default();
        Self { node, trace, calls, callers, load: Load::new(&stopping).into(), waiting, stopping }
    }

    /// Finds a function, even one that was applied a moment ago through another node.
    async fn function(&self, name: &str) -> Result<FunctionName> {
        let mut live = self.node.config();
        if !live.config.functions.contains_key(name) {
            live = self.node.read_config().await?;
        }
        let known = live.config.functions.get_key_value(name).map(|(name, _)| name.clone());
        known.ok_or_else(|| ApiError::not_found(format!("there is no function {name:?}")))
    }
}

fn read<Request: DeserializeOwned>(body: &[u8]) -> Result<Request> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    let body = if body.is_empty() { b"{}" } else { body };
    serde_json::from_slice(body)
        .map_err(|error| ApiError::invalid(format!("cannot read the request: {error}")))
}

fn json(reply: impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(&reply).map_err(|error| ApiError::new(500, error.to_string()))
}
