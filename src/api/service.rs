//! The verbs as requests on `<namespace>.api.<verb>`.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::load::Ticket;
use super::{Api, ApiError, Result, Verb, discovery, trace};
use crate::model::Headers;
use crate::protocol::header;
use crate::store::{Message, SMALL_REQUEST_BYTES, StoreError};

pub const QUEUE_GROUP: &str = "weir";
/// A reply waits this long for a lost connection, which is half of a call's own time limit.
const REPLY_PATIENCE: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Answers until `stop`, and then every request that NATS has already given to this node.
pub async fn serve(api: Api, stop: CancellationToken) {
    let calls = TaskTracker::new();
    let accept = async {
        let (nats, subject) = (&api.node.nats, api.node.names().api("*"));
        let listen = nats.retry(|| nats.once().requests(&subject, QUEUE_GROUP, stop.clone()));
        let Some(mut requests) = stop.run_until_cancelled(listen).await else { return };
        while let Some(request) = requests.next().await {
            match admit(&api, &request) {
                Ok((verb, ticket)) => {
                    calls.spawn(answer(api.clone(), verb, detached(request), ticket));
                }
                Err(refusal) => {
                    // Refusals are sent one by one, so waiting for each would delay a stop.
                    let patience =
                        if stop.is_cancelled() { Duration::ZERO } else { REPLY_PATIENCE };
                    reply(&api, &request, Err(refusal), patience).await;
                }
            }
        }
    };
    let end_waits = async {
        stop.cancelled().await;
        api.stopping.cancel();
    };
    tokio::join!(accept, end_waits, stop.run_until_cancelled(discovery::serve(&api)));
    calls.close();
    calls.wait().await;
}

fn admit(api: &Api, request: &Message) -> Result<(&'static Verb, Ticket)> {
    let verb = Verb::named(request.subject.rsplit('.').next().unwrap_or_default())?;
    if request.was_emptied {
        return Err(api.load.refuse(verb.kind.for_size(usize::MAX)));
    }
    Ok((verb, api.load.admit(verb.kind, request.body.len() + request.headers.wire_bytes())?))
}

/// Copies a small body, which would otherwise keep alive the whole buffer that it was read into.
fn detached(mut request: Message) -> Message {
    if request.body.len() <= SMALL_REQUEST_BYTES {
        request.body = Bytes::copy_from_slice(&request.body);
    }
    request
}

async fn answer(api: Api, verb: &Verb, request: Message, mut ticket: Ticket) {
    let api = Api { trace: trace::of_nats(&request.headers), ..api };
    let outcome = api.answer_admitted(verb, &request.body, &mut ticket).await;
    reply(&api, &request, outcome, REPLY_PATIENCE).await;
}

async fn reply(api: &Api, request: &Message, outcome: Result<Vec<u8>>, patience: Duration) {
    let Some(subject) = &request.reply else { return };
    let (nats, began) = (&api.node.nats, Instant::now());
    let mut reply = message(subject, outcome);
    while let Err(error) = nats.once().reply(&request.subject, reply.clone()).await {
        let is_refusal = reply.headers.get(header::SERVICE_ERROR_CODE) == Some("413");
        match error {
            StoreError::TooLarge(_) if !is_refusal => {
                let refusal = ApiError::new(413, format!("cannot send the reply: {error}"));
                reply = message(subject, Err(refusal));
            }
            StoreError::Unavailable(_) if began.elapsed() < patience => sleep(RETRY_PAUSE).await,
            _ => return nats.note(&error),
        }
    }
}

fn message(subject: &str, outcome: Result<Vec<u8>>) -> Message {
    match outcome {
        Ok(body) => Message::new(subject.into(), body),
        Err(error) => {
            let headers = Headers::from_iter([
                (header::SERVICE_ERROR, header::words(&error.message)),
                (header::SERVICE_ERROR_CODE, error.code.to_string()),
            ]);
            Message { headers, ..Message::new(subject.into(), error.body()) }
        }
    }
}
