//! Calls of the API that are safe to repeat: batched where they can be, and tried again while their
//! outcome is unknown.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Request, RequestErrorKind};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use crate::client::Error;
use crate::protocol::Names;
use crate::protocol::limits::ErrorBody;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than a seat takes to change hands.
const PATIENCE: Duration = Duration::from_secs(8);
/// Where no node runs at all, a caller soon wants to know.
const PATIENCE_WITHOUT_NODES: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Calls that come while these are under way share the next request.
const REQUESTS_AT_ONCE: usize = 4;
const MAX_CALLS_PER_REQUEST: usize = 256;
const MAX_CALLS_QUEUED: usize = 4096;
/// A reply may be this many times the size of its request.
const REPLY_GROWTH: usize = 8;

#[derive(Clone, Debug)]
enum Fault {
    NoNodes,
    /// The call may or may not have had its effect.
    Unknown(String),
    Refused(ErrorBody),
}

type Outcome = Result<Box<RawValue>, Fault>;

#[derive(Clone, Debug)]
pub struct Verbs {
    pub nats: async_nats::Client,
    pub names: Names,
}

impl Verbs {
    /// `request` is given what is left of `wait`.
    pub async fn call<Request: Serialize, Reply: DeserializeOwned>(
        &self,
        verb: &str,
        wait: Duration,
        request: impl Fn(Duration) -> Request,
    ) -> Result<Reply, Error> {
        let began = Instant::now();
        let attempt = || {
            let left = wait.saturating_sub(began.elapsed());
            self.send(verb, json(&request(left)), left)
        };
        persist(wait, attempt).await
    }

    pub fn batcher<Request, Reply>(&self, verb: &'static str) -> Batcher<Request, Reply> {
        let (calls, queue) = mpsc::channel(MAX_CALLS_QUEUED);
        tokio::spawn(self.clone().send_batches(verb, queue));
        Batcher { calls, types: PhantomData }
    }

    async fn send_batches(self, verb: &'static str, mut queue: mpsc::Receiver<Call>) {
        let (places, mut next) = (Arc::new(Semaphore::new(REQUESTS_AT_ONCE)), None);
        while let Some(first) = if next.is_some() { next.take() } else { queue.recv().await } {
            let (mut body, mut callers) = match first {
                Call::Ask(request, caller) => (format!("[{request}"), vec![caller]),
                Call::CatchUp(caller) => {
                    let _all = places.acquire_many(REQUESTS_AT_ONCE as u32).await;
                    let _ = caller.send(());
                    continue;
                }
            };
            let place = places.clone().acquire_owned().await;
            let room = self.nats.server_info().max_payload / REPLY_GROWTH;
            while next.is_none() && callers.len() < MAX_CALLS_PER_REQUEST && body.len() < room {
                match queue.try_recv() {
                    Ok(Call::Ask(request, caller)) => {
                        body.extend([",", &request]);
                        callers.push(caller);
                    }
                    Ok(other) => next = Some(other),
                    Err(_) => break,
                }
            }
            let this = self.clone();
            tokio::spawn(async move {
                let reply = this.send(verb, body + "]", Duration::ZERO).await;
                drop(place);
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

    async fn send(&self, verb: &str, body: String, wait: Duration) -> Outcome {
        let request = Request::new().payload(body.into()).timeout(Some(wait + REQUEST_TIMEOUT));
        match self.nats.send_request(self.names.api(verb), request).await {
            Ok(reply) => parse(&reply.payload).and_then(sorted),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Err(Fault::NoNodes),
            Err(error) => Err(Fault::Unknown(error.to_string())),
        }
    }
}

#[derive(Debug)]
enum Call {
    Ask(String, oneshot::Sender<Outcome>),
    CatchUp(oneshot::Sender<()>),
}

/// Sends the calls of one verb that are made at the same time as one array.
#[derive(Clone, Debug)]
pub struct Batcher<Request, Reply> {
    calls: mpsc::Sender<Call>,
    types: PhantomData<fn(Request) -> Reply>,
}

impl<Request: Serialize, Reply: DeserializeOwned> Batcher<Request, Reply> {
    pub async fn call(&self, request: Request) -> Result<Reply, Error> {
        let attempt = || {
            let (request, (caller, outcome)) = (json(&request), oneshot::channel());
            async move {
                let _ = self.calls.send(Call::Ask(request, caller)).await;
                outcome
                    .await
                    .unwrap_or(Err(Fault::Unknown("the runtime is stopping".into())))
                    .and_then(sorted)
            }
        };
        persist(Duration::ZERO, attempt).await
    }

    /// Returns once the calls so far have been answered or have timed out.
    pub async fn catch_up(&self) {
        let (caller, done) = oneshot::channel();
        let _ = self.calls.send(Call::CatchUp(caller)).await;
        let _ = done.await;
    }
}

async fn persist<Reply: DeserializeOwned, Attempt: Future<Output = Outcome>>(
    wait: Duration,
    attempt: impl Fn() -> Attempt,
) -> Result<Reply, Error> {
    let due = Instant::now() + wait;
    loop {
        let late = || Err(Fault::Unknown("no node answered in time".into()));
        let outcome = timeout_at(due + PATIENCE, attempt()).await.unwrap_or_else(|_| late());
        let (cause, patience) = match outcome.and_then(|reply| parse(reply.get().as_bytes())) {
            Ok(reply) => return Ok(reply),
            Err(Fault::NoNodes) => {
                ("no node is running in the namespace".into(), PATIENCE_WITHOUT_NODES)
            }
            Err(Fault::Unknown(cause)) => (cause, PATIENCE),
            Err(Fault::Refused(ErrorBody { code, message })) => match code {
                503 => (message, PATIENCE),
                404 => return Err(Error::UnknownLimit(message)),
                422 => return Err(Error::Overweight(message)),
                400..500 => return Err(Error::Invalid(message)),
                _ => return Err(Error::Unavailable(message)),
            },
        };
        if Instant::now() + RETRY_PAUSE >= due + patience {
            return Err(Error::Unavailable(cause));
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Tells a reply from an error, which is an object with that one field.
fn sorted(reply: Box<RawValue>) -> Outcome {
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
