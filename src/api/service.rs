//! The verbs as requests on `<namespace>.api.<verb>`.

use futures_util::StreamExt;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{Api, ApiError, MAX_WAITING, Result, Trace, discovery};
use crate::model::Headers;
use crate::protocol::header;
use crate::store::{Message, StoreError};

const MAX_CALLS_AT_ONCE: usize = 4096;
pub const QUEUE_GROUP: &str = "weir";

/// Answers until `stop`, and then finishes the calls that are under way.
pub async fn serve(api: Api, stop: CancellationToken) {
    let (subject, mut calls) = (api.node.names().api("*"), JoinSet::new());
    let accept = async {
        let mut requests = api.node.nats.listen(&subject, Some(QUEUE_GROUP)).await;
        while let Some(request) = requests.next().await {
            while calls.try_join_next().is_some() {}
            // Reservations that wait have a bound of their own, and so keep nobody else out.
            if calls.len() < MAX_CALLS_AT_ONCE + MAX_WAITING - api.waiting.available_permits() {
                calls.spawn(answer(api.clone(), request));
            } else {
                let busy = format!("this node has {MAX_CALLS_AT_ONCE} calls under way; try again");
                reply(&api, request, Err(ApiError::unavailable(busy))).await;
            }
        }
    };
    stop.run_until_cancelled(async { tokio::join!(accept, discovery::serve(&api)) }).await;
    api.stopping.cancel();
    while calls.join_next().await.is_some() {}
}

async fn answer(api: Api, request: Message) {
    let verb = request.subject.rsplit('.').next().unwrap_or_default();
    let api = api.traced(Trace::of_nats(&request.headers));
    let outcome = api.answer(verb, &request.body).await;
    reply(&api, request, outcome).await;
}

async fn reply(api: &Api, request: Message, outcome: Result<Vec<u8>>) {
    let Some(subject) = request.reply else { return };
    let store = api.node.nats.once();
    let send = |outcome| store.answer(&request.subject, message(subject.clone(), outcome));
    if let Err(error @ StoreError::TooLarge(_)) = send(outcome).await {
        let _ = send(Err(ApiError::new(413, format!("cannot send the reply: {error}")))).await;
    }
}

fn message(subject: String, outcome: Result<Vec<u8>>) -> Message {
    match outcome {
        Ok(body) => Message::new(subject, body),
        Err(error) => {
            let headers = Headers::from_iter([
                (header::SERVICE_ERROR, header::words(&error.message)),
                (header::SERVICE_ERROR_CODE, error.code.to_string()),
            ]);
            Message { headers, ..Message::new(subject, error.body()) }
        }
    }
}
