//! Calls of the API: batched where they can be, and tried again while their outcome is unknown.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{Request, RequestErrorKind};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use crate::client::{Client, Error};
use crate::protocol::limits::ErrorBody;

/// Short enough that a call is sent three times within `RETRY_FOR`.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than the 5 s within which another node takes over from a frozen one.
const RETRY_FOR: Duration = Duration::from_secs(8);
/// If no node runs at all, the caller is told soon.
const RETRY_FOR_WITHOUT_NODES: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Calls that come while this many requests are in flight share the next request.
const REQUESTS_AT_ONCE: usize = 4;
const MAX_CALLS_PER_REQUEST: usize = 256;
pub const CALLS_IN_FLIGHT: usize = REQUESTS_AT_ONCE * MAX_CALLS_PER_REQUEST;
/// Further callers wait for room.
const MAX_CALLS_QUEUED: usize = 4 * CALLS_IN_FLIGHT;
/// A reply may be this many times the size of its request, and must fit `max_payload` too.
const REPLY_GROWTH: usize = 8;

#[derive(Clone, Debug)]
enum Fault {
    NoNodes,
    /// The call may or may not have had its effect.
    Unknown(String),
    Refused(ErrorBody),
}

impl Fault {
    fn of(self, verb: &str) -> Error {
        let is_of_limiter =
            ["reserve", "evaluate", "complete", "release", "cooldown", "status"].contains(&verb);
        match self {
            Self::NoNodes => Error::Unavailable("no node is running in the namespace".into()),
            Self::Unknown(cause) => Error::Unavailable(cause),
            Self::Refused(ErrorBody { code, message }) => match code {
                404 if is_of_limiter => Error::UnknownLimit(message),
                404 => Error::NotFound(message),
                409 if !is_of_limiter => Error::Conflict(message),
                422 => Error::Overweight(message),
                400..500 => Error::Invalid(message),
                _ => Error::Unavailable(message),
            },
        }
    }
}

type Outcome = Result<Box<RawValue>, Fault>;

impl Client {
    /// Calls a verb in a request of its own. `request` is given what remains of `wait`.
    pub(super) async fn call<Request: Serialize, Reply: DeserializeOwned>(
        &self,
        verb: &str,
        wait: Duration,
        request: impl Fn(Duration) -> Request,
    ) -> Result<Reply, Error> {
        let began = Instant::now();
        let attempt = || {
            let remaining = wait.saturating_sub(began.elapsed());
            self.send_call(verb, json(&request(remaining)), remaining)
        };
        retry(verb, wait, attempt).await
    }

    /// For a call that is not safe to repeat.
    pub(super) async fn call_once<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        wait: Duration,
        request: &impl Serialize,
    ) -> Result<Reply, Error> {
        let outcome = self.send_call(verb, json(request), wait).await;
        outcome.and_then(|reply| parse(reply.get().as_bytes())).map_err(|fault| fault.of(verb))
    }

    pub(super) fn batcher(&self, verb: &'static str) -> Batcher {
        let (calls, queue) = mpsc::channel(MAX_CALLS_QUEUED);
        tokio::spawn(self.clone().send_batches(verb, queue));
        Batcher { verb, calls }
    }

    async fn send_batches(self, verb: &'static str, mut queue: mpsc::Receiver<Call>) {
        let (permits, mut next) = (Arc::new(Semaphore::new(REQUESTS_AT_ONCE)), None);
        while let Some(first) = if next.is_some() { next.take() } else { queue.recv().await } {
            let (mut body, mut callers) = match first {
                Call::Request(request, caller) => (format!("[{request}"), vec![caller]),
                Call::CatchUp(caller) => {
                    let _all = permits.acquire_many(REQUESTS_AT_ONCE as u32).await;
                    let _ = caller.send(());
                    continue;
                }
            };
            let permit = permits.clone().acquire_owned().await;
            let room = self.nats.server_info().max_payload / REPLY_GROWTH;
            while next.is_none() && callers.len() < MAX_CALLS_PER_REQUEST && body.len() < room {
                match queue.try_recv() {
                    Ok(Call::Request(request, caller)) => {
                        body.extend([",", &request]);
                        callers.push(caller);
                    }
                    Ok(other) => next = Some(other),
                    Err(_) => break,
                }
            }
            let this = self.clone();
            tokio::spawn(async move {
                let reply = this.send_call(verb, body + "]", Duration::ZERO).await;
                drop(permit);
                match reply.and_then(|array| parse::<Vec<Box<RawValue>>>(array.get().as_bytes())) {
                    Ok(items) => {
                        callers.into_iter().zip(items).for_each(|(it, item)| _ = it.send(Ok(item)))
                    }
                    Err(fault) => {
                        callers.into_iter().for_each(|it| _ = it.send(Err(fault.clone())))
                    }
                }
            });
        }
    }

    async fn send_call(&self, verb: &str, body: String, wait: Duration) -> Outcome {
        let request = Request::new().payload(body.into()).timeout(Some(wait + REQUEST_TIMEOUT));
        match self.nats.send_request(self.names.api(verb), request).await {
            Ok(reply) => parse(&reply.payload).and_then(split_off_error),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Err(Fault::NoNodes),
            Err(error) => Err(Fault::Unknown(error.to_string())),
        }
    }
}

#[derive(Debug)]
enum Call {
    Request(String, oneshot::Sender<Outcome>),
    CatchUp(oneshot::Sender<()>),
}

/// Sends the calls of one verb that are made at the same time as one array.
#[derive(Clone, Debug)]
pub struct Batcher {
    verb: &'static str,
    calls: mpsc::Sender<Call>,
}

impl Batcher {
    pub async fn call<Reply: DeserializeOwned>(
        &self,
        request: impl Serialize,
    ) -> Result<Reply, Error> {
        let attempt = || {
            let (request, (caller, outcome)) = (json(&request), oneshot::channel());
            async move {
                let _ = self.calls.send(Call::Request(request, caller)).await;
                let stopping = |_| Fault::Unknown("the runtime is stopping".into());
                split_off_error(outcome.await.map_err(stopping)??)
            }
        };
        retry(self.verb, Duration::ZERO, attempt).await
    }

    /// Returns once the calls so far have been answered or have timed out.
    pub async fn catch_up(&self) {
        let (caller, done) = oneshot::channel();
        let _ = self.calls.send(Call::CatchUp(caller)).await;
        let _ = done.await;
    }
}

async fn retry<Reply: DeserializeOwned, Attempt: Future<Output = Outcome>>(
    verb: &str,
    wait: Duration,
    attempt: impl Fn() -> Attempt,
) -> Result<Reply, Error> {
    let due = Instant::now() + wait;
    loop {
        let late = || Err(Fault::Unknown("no node answered in time".into()));
        let outcome = timeout_at(due + RETRY_FOR, attempt()).await.unwrap_or_else(|_| late());
        let fault = match outcome.and_then(|reply| parse(reply.get().as_bytes())) {
            Ok(reply) => return Ok(reply),
            Err(fault) => fault,
        };
        let retry_for = match fault {
            Fault::NoNodes => RETRY_FOR_WITHOUT_NODES,
            Fault::Unknown(_) | Fault::Refused(ErrorBody { code: 503, .. }) => RETRY_FOR,
            Fault::Refused(_) => return Err(fault.of(verb)),
        };
        if Instant::now() + RETRY_PAUSE >= due + retry_for {
            return Err(fault.of(verb));
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Tells a reply from an error, which is an object with that one field.
fn split_off_error(reply: Box<RawValue>) -> Outcome {
    #[derive(serde::Deserialize)]
    struct Failure {
        error: ErrorBody,
    }
    if !reply.get().starts_with(r#"{"error""#) {
        return Ok(reply);
    }
    Err(Fault::Refused(parse::<Failure>(reply.get().as_bytes())?.error))
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, Fault> {
    let message = |error| format!("cannot read the node's reply: {error}");
    serde_json::from_slice(json)
        .map_err(|error| Fault::Refused(ErrorBody { code: 502, message: message(error) }))
}

fn json(request: &impl Serialize) -> String {
    serde_json::to_string(request).expect("our own requests have only text for keys")
}
