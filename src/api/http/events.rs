//! `POST /e/<key>`, which speaks the event API of Inngest.

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use ulid::Ulid;
use utoipa::ToSchema;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::body::{self, without_stalling};
use super::{Server, Shared};
use crate::api::arrays::array_length;
use crate::api::load::{Kind, OVERHEAD_BYTES};
use crate::api::submit::message_id;
use crate::api::{ApiError, Result, read, trace};
use crate::client::{self, Route, check_size};
use crate::model::Headers;
use crate::protocol::header;
use crate::store::{Message, Store};

/// With 1 KiB of overhead each, this many events take about as much memory as the largest body.
const MAX_EVENTS: usize = 5000;
/// Inngest's SDKs repeat this header when they try a request again, so ids are made from it.
const SEED: &str = "X-Inngest-Event-Id-Seed";

/// Other fields, such as `ts`, are ignored.
#[derive(Deserialize, ToSchema)]
pub struct HttpEvent {
    name: String,
    #[schema(value_type = Option<Value>)]
    data: Option<Box<RawValue>>,
    /// A repeat under the same name within the duplicate window is ignored.
    #[schema(value_type = Option<String>)]
    id: Option<Value>,
}

#[derive(Serialize, ToSchema)]
pub struct EventsReply {
    /// Each event's own id, or the one that it was given.
    ids: Vec<String>,
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub(super) async fn receive(
    State(server): Shared,
    Path(key): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> (StatusCode, Json<EventsReply>) {
    let (status, ids, error) = match store(&server, &key, &headers, body).await {
        Ok(ids) => (StatusCode::OK, ids, None),
        Err(error) => (error.status(), Vec::new(), Some(error.message)),
    };
    (status, Json(EventsReply { ids, status: status.as_u16(), error }))
}

/// Stores nothing unless every event is valid.
async fn store(server: &Server, key: &str, headers: &HeaderMap, body: Body) -> Result<Vec<String>> {
    server.access.admit_events(key, headers)?;
    let (api, _busy) = server.begin_call(body::kind_for(Kind::Events, &body))?;
    let (body, mut ticket) = body::read(&api, Kind::Events, headers, body).await?;
    let length = without_stalling(body.len(), || array_length(&body))?;
    if length > Some(MAX_EVENTS) {
        return Err(ApiError::new(413, format!("a request has at most {MAX_EVENTS} events")));
    }
    ticket.wait_for_turn(body.len() + length.unwrap_or(1) * OVERHEAD_BYTES).await?;

    let store = api.node.nats.once();
    let (ids, messages): (Vec<_>, Vec<_>) = without_stalling(body.len(), || {
        let events: Vec<HttpEvent> =
            if length.is_some() { read(&body)? } else { vec![read(&body)?] };
        let trace = trace::of_http(headers);
        let prepared = (1..).zip(events).map(|(number, event)| {
            let numbered = |it: ApiError| ApiError::new(it.code, format!("event {number}: {it}"));
            event.prepare(number, headers, &trace, store).map_err(numbered)
        });
        prepared.collect::<Result<_>>()
    })?;
    let outcomes = store.append_all(messages).await;
    let stored = outcomes.iter().flatten().count();
    match outcomes.into_iter().find_map(|outcome| outcome.err()).map(ApiError::from) {
        None => Ok(ids),
        Some(ApiError { code, message, .. }) => {
            let count = format!("{stored} of {} events are known to be stored", ids.len());
            Err(ApiError::new(code, format!("{message}; {count}")))
        }
    }
}

impl HttpEvent {
    fn prepare(
        self,
        number: u64,
        request: &HeaderMap,
        trace: &Headers,
        store: &dyn Store,
    ) -> Result<(String, Message)> {
        let route =
            Route::event(&self.name).map_err(|error| ApiError::invalid(error.to_string()))?;
        let body = self.data.as_deref().map_or("{}", RawValue::get).to_owned();

        let id = match (self.id, request.get(SEED)) {
            (Some(Value::String(id)), _) if !id.is_empty() => id,
            (Some(Value::Number(id)), _) => id.to_string(),
            (Some(Value::String(_)) | None, None) => Ulid::generate().to_string(),
            (Some(Value::String(_)) | None, Some(seed)) => {
                Ulid::from(xxh3_128_with_seed(seed.as_bytes(), number)).to_string()
            }
            _ => return Err(ApiError::invalid("an id is text or a number")),
        };
        let (subject, mut headers) = (route.subject(store.names()), trace.clone());
        headers.push(header::MESSAGE_ID, message_id(&subject, &id)?);
        let fits = check_size(body.len(), &headers, store.max_payload());
        if let Err(client::Error::TooLarge { size, room }) = fits {
            return Err(ApiError::new(413, format!("it has {size} bytes, and {room} fit")));
        }
        Ok((id, Message { headers, ..Message::new(subject, body) }))
    }
}
