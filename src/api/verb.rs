//! What a verb's declaration holds, and the steps that every call of a verb goes through.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::{Instant, sleep};
use utoipa::ToSchema;

use super::load::{Kind, Ticket};
use super::openapi::{Schemas, refer};
use super::{Api, ApiError, Result, VERBS, arrays, json, read};

/// A call outlasts an election in JetStream (about 5 seconds), and its refusal still arrives within
/// the 10 seconds that the command line waits.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(8);

/// A call under way. It is boxed, so that the many calls that wait for their turn stay small.
type Call<'a, Reply> = BoxFuture<'a, Result<Reply>>;
type JsonFn = dyn for<'a> Fn(&'a Api, &'a [u8], &'a mut Ticket) -> Call<'a, Vec<u8>> + Send + Sync;
type ArrayFn<Request, Reply> =
    for<'a> fn(&'a Api, Vec<Result<Request>>, &'a mut Ticket) -> Call<'a, Vec<Result<Reply>>>;

pub struct Verb {
    pub name: &'static str,
    pub summary: &'static str,
    pub handler: Handler,
    /// How much longer than [`CALL_TIMEOUT`] a call may take.
    pub extra_time: Duration,
    /// Calls count against the bounds on load of this kind.
    pub(super) kind: Kind,
    /// How many calls of its kind a request counts as.
    weight: fn(&[u8]) -> usize,
    pub(super) ends_on_hang_up: bool,
    pub(super) audited_fields: Option<&'static [&'static str]>,
}

/// A function from JSON to JSON, with the schemas of the types that it reads and writes.
pub struct Handler {
    call: Box<JsonFn>,
    pub request_schema: fn(&mut Schemas) -> Value,
    pub(super) reply_schema: fn(&mut Schemas) -> Value,
    pub(super) takes_arrays: bool,
}

/// Makes the handler of a verb that takes one request.
pub fn one<Request, Reply>(handle: for<'a> fn(&'a Api, Request) -> Call<'a, Reply>) -> Handler
where
    Request: DeserializeOwned + ToSchema + Send + 'static,
    Reply: Serialize + ToSchema + Send + 'static,
{
    one_that_waits(move |api, request, _| handle(api, request))
}

/// Like [`one`], for a call that gives back its ticket while it waits.
pub fn one_that_waits<Request, Reply>(
    handle: impl for<'a> Fn(&'a Api, Request, &'a mut Ticket) -> Call<'a, Reply>
    + Copy
    + Send
    + Sync
    + 'static,
) -> Handler
where
    Request: DeserializeOwned + ToSchema + Send + 'static,
    Reply: Serialize + ToSchema + Send + 'static,
{
    let call: Box<JsonFn> = Box::new(move |api, body, ticket| {
        // A verb whose request has no fields accepts any body.
        let body = if size_of::<Request>() == 0 { &[] } else { body };
        async move { json(handle(api, read(body)?, ticket).await?) }.boxed()
    });
    let (request_schema, reply_schema) = (refer::<Request>, refer::<Reply>);
    Handler { call, request_schema, reply_schema, takes_arrays: false }
}

/// Makes the handler of a verb that also takes an array of requests, each of which may fail by
/// itself. `handle` returns one outcome for each request, in the same order.
pub fn many<Request, Reply>(handle: ArrayFn<Request, Reply>) -> Handler
where
    Request: DeserializeOwned + ToSchema + Send + 'static,
    Reply: Serialize + ToSchema + Send + 'static,
{
    let call: Box<JsonFn> = Box::new(move |api, body, ticket| {
        Box::pin(async move {
            match arrays::read_requests(body)? {
                Some(requests) => arrays::write_replies(&handle(api, requests, ticket).await?),
                None => json(handle(api, vec![read(body)], ticket).await?.remove(0)?),
            }
        })
    });
    let (request_schema, reply_schema) = (refer::<Request>, refer::<Reply>);
    Handler { call, request_schema, reply_schema, takes_arrays: true }
}

impl Verb {
    pub fn new(name: &'static str, kind: Kind, summary: &'static str, handler: Handler) -> Self {
        let (extra_time, ends_on_hang_up, audited_fields) = Default::default();
        Self {
            name,
            summary,
            handler,
            extra_time,
            kind,
            weight: |_| 1,
            ends_on_hang_up,
            audited_fields,
        }
    }

    /// Each call leaves an audit entry, whose details are these fields of the request or the reply.
    pub(super) fn audited(self, fields: &'static [&'static str]) -> Self {
        assert!(!self.handler.takes_arrays, "`audit_call` reads one request, and not an array");
        Self { audited_fields: Some(fields), ..self }
    }

    pub(super) fn weighed_by(self, weight: fn(&[u8]) -> usize) -> Self {
        Self { weight, ..self }
    }

    pub(super) fn longer_by(self, extra_time: Duration) -> Self {
        Self { extra_time, ..self }
    }

    /// A call ends when its HTTP caller hangs up, so that nothing is granted to a caller who is
    /// gone.
    pub(super) fn ended_by_hang_up(self) -> Self {
        Self { ends_on_hang_up: true, ..self }
    }

    pub(super) fn named(name: &str) -> Result<&'static Self> {
        let verb = VERBS.iter().find(|verb| verb.name == name);
        verb.ok_or_else(|| ApiError::not_found(format!("there is no verb {name:?}")))
    }
}

impl Api {
    /// Takes the JSON of a verb's request, and returns the JSON of its reply.
    pub async fn answer(&self, verb: &str, request: &[u8]) -> Result<Vec<u8>> {
        let verb = Verb::named(verb)?;
        self.answer_admitted(verb, request, &mut self.load.admit(verb.kind, request.len())?).await
    }

    pub(super) async fn answer_admitted(
        &self,
        verb: &Verb,
        request: &[u8],
        ticket: &mut Ticket,
    ) -> Result<Vec<u8>> {
        ticket.wait_for_turns((verb.weight)(request), request.len()).await?;
        let (began, call) = (Instant::now(), (verb.handler.call)(self, request, ticket));
        let outcome = Box::pin(self.guarded(CALL_TIMEOUT + verb.extra_time, call)).await;
        Box::pin(self.audit_call(verb, request, &outcome)).await;
        self.calls.count(verb, began.elapsed(), outcome.as_ref().err());
        outcome
    }

    /// Returns an outcome even if the call hangs or panics.
    async fn guarded(&self, limit: Duration, call: Call<'_, Vec<u8>>) -> Result<Vec<u8>> {
        let long_after_stop = self.stopping.cancelled().then(|()| sleep(CALL_TIMEOUT));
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
}
