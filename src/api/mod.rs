//! The API: its verbs, and the NATS service and HTTP server that offer them.

mod apply;
mod audit;
mod batch;
mod catalog;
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
mod overview;
mod replay;
mod reservations;
mod service;
mod status;
mod submit;
mod trace;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

pub use self::catalog::openapi;
use self::discovery::Calls;
pub use self::error::ApiError;
use self::load::{Load, Ticket};
pub use self::replay::{ReplayError, check_replay, replay_letter};
use self::reservations::Mode;
pub use self::service::serve;
use self::trace::Trace;
use crate::model::FunctionName;
use crate::node::Context;
use crate::protocol::limits::MAX_WAIT;
use crate::throttle::Control;

const CALL_TIMEOUT: Duration = Duration::from_secs(8);
/// To count what a change would kill, `apply` may have to read millions of waiting runs.
const MAX_COUNTING: Duration = Duration::from_mins(2);
const MAX_PAGE: usize = 1000;
/// Each waiting reservation takes up about 9 KB.
const MAX_WAITING: usize = 40_000;
/// For the fields of a reply round its list.
const REPLY_FRAME_BYTES: usize = 512;

type Result<T> = std::result::Result<T, ApiError>;

/// Answers for the whole cluster, from one node.
#[derive(Clone)]
pub struct Api {
    node: Arc<Context>,
    /// The trace context of the call that this copy answers.
    trace: Trace,
    calls: Arc<Calls>,
    load: Arc<Load>,
    /// Places for reservations that wait.
    waiting: Arc<Semaphore>,
    /// Ends all waits.
    stopping: CancellationToken,
}

impl Api {
    pub fn new(node: Arc<Context>) -> Self {
        let (waiting, stopping) = (Semaphore::new(MAX_WAITING).into(), CancellationToken::new());
        let (trace, calls) = Default::default();
        Self { node, trace, calls, load: Load::new(&stopping).into(), waiting, stopping }
    }

    /// The same API, but it refuses reservations that would wait.
    fn without_waits(self) -> Self {
        Self { waiting: Semaphore::new(0).into(), ..self }
    }

    /// From a verb and the JSON of its request to the JSON of its reply.
    pub async fn answer(&self, verb: &str, request: &[u8]) -> Result<Vec<u8>> {
        self.answer_admitted(verb, request, &mut self.load.admit(verb, request.len())?).await
    }

    async fn answer_admitted(
        &self,
        verb: &str,
        request: &[u8],
        ticket: &mut Ticket,
    ) -> Result<Vec<u8>> {
        ticket.wait_for_turn(request.len()).await?;
        let began = Instant::now();
        // The futures are boxed, so that the many calls that only wait take up little memory.
        let outcome = match verb {
            "reserve" => {
                let call = Box::pin(self.reserve_json(request, Mode::Reserve(ticket)));
                Box::pin(self.guarded(CALL_TIMEOUT + MAX_WAIT, call)).await
            }
            _ => {
                let extra = if verb == "apply" { MAX_COUNTING } else { Duration::ZERO };
                let call = Box::pin(self.call(verb, request));
                Box::pin(self.guarded(CALL_TIMEOUT + extra, call)).await
            }
        };
        Box::pin(self.note_action(verb, request, &outcome)).await;
        self.calls.count(verb, began.elapsed(), outcome.as_ref().err());
        outcome
    }

    /// Gives an outcome even if the call hangs or panics.
    async fn guarded(
        &self,
        limit: Duration,
        call: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<Vec<u8>> {
        let long_after_stop = async {
            self.stopping.cancelled().await;
            sleep(CALL_TIMEOUT).await;
        };
        let cause = tokio::select! {
            biased;
            outcome = AssertUnwindSafe(call).catch_unwind() => {
                let failed = |_| ApiError::new(500, "the call panicked; see the node's log");
                return outcome.map_err(failed)?;
            }
            () = sleep(limit) => "JetStream did not answer in time",
            () = long_after_stop => "this node has stopped, and may or may not have acted",
        };
        Err(ApiError::unavailable(format!("{cause}; try again")))
    }

    async fn call(&self, verb: &str, request: &[u8]) -> Result<Vec<u8>> {
        match verb {
            "nodes" => json(self.node.survey().await),
            "submit" => json(self.submit(read(request)?).await?),
            "cancel" => json(self.cancel(read(request)?).await?),
            "cooldown" => json(self.cooldown(read(request)?).await?),
            "pause" => json(self.control(read(request)?, Control::Pause).await?),
            "resume" => json(self.control(read(request)?, Control::Resume).await?),
            "reset" => json(self.control(read(request)?, Control::Reset).await?),
            "status" => json(self.status(read(request)?).await?),
            "list" => json(self.list(read(request)?).await?),
            "explain" => json(self.explain(read(request)?).await?),
            "apply" => json(self.apply(read(request)?).await?),
            "audit" => json(self.audit(read(request)?).await?),
            "dead" => json(self.dead(read(request)?).await?),
            "replay" => json(self.replay(read(request)?).await?),
            "evaluate" => self.reserve_json(request, Mode::Evaluate).await,
            "complete" | "release" => self.settle_json(request, verb == "release").await,
            _ => Err(ApiError::not_found(format!("there is no verb {verb:?}"))),
        }
    }

    /// What the list in a reply may take up, so that the reply fits one NATS message.
    fn reply_room(&self) -> usize {
        self.node.nats.once().max_payload() - REPLY_FRAME_BYTES
    }

    /// The function of that name, even if it was applied a moment ago through another node.
    async fn function(&self, name: &str) -> Result<FunctionName> {
        let mut live = self.node.config();
        if !live.config.functions.contains_key(name) {
            live = self.node.refresh_config().await?;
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

fn page_size(count: Option<usize>, default: usize) -> Result<usize> {
    let count = Some(count.unwrap_or(default)).filter(|count| (1..=MAX_PAGE).contains(count));
    count.ok_or_else(|| ApiError::invalid(format!("`count` is from 1 to {MAX_PAGE}")))
}
