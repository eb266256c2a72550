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
use crate::client::{self, Event, Route, check_size, pack};
use crate::model::Headers;
use crate::protocol::{bulk, header};
use crate::store::{Message, Store, StoreError};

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
    let Prepared { ids, messages, counts } = without_stalling(body.len(), || {
        let events: Vec<HttpEvent> =
            if length.is_some() { read(&body)? } else { vec![read(&body)?] };
        let trace = trace::of_http(headers);
        let checked = (1..).zip(events).map(|(number, event)| {
            let numbered = |it: ApiError| ApiError::new(it.code, format!("event {number}: {it}"));
            event.check(&trace, store).map_err(numbered)
        });
        Result::Ok(Prepared::of(&checked.collect::<Result<Vec<_>>>()?, headers, store))
    })?;
    let outcomes = Vec::from_iter(store.append_all(messages).await.into_iter().zip(counts));
    let stored: usize = outcomes.iter().filter(|(it, _)| it.is_ok()).map(|(_, count)| count).sum();
    let failure = outcomes.into_iter().find_map(|(outcome, count)| Some((outcome.err()?, count)));
    let Some((error, count)) = failure else { return Ok(ids) };
    // A server gives no answer to a user who may not publish on a subject.
    let hint = match error {
        StoreError::Unavailable(_) if count > 1 => {
            format!("; check that the node may publish on {}", store.names().bulk_patterns())
        }
        _ => String::new(),
    };
    let (ApiError { code, message, .. }, all) = (error.into(), ids.len());
    Err(ApiError::new(
        code,
        format!("{message}; {stored} of {all} events are known to be stored{hint}"),
    ))
}

#[derive(Default)]
struct Prepared {
    /// One for each event.
    ids: Vec<String>,
    messages: Vec<Message>,
    /// How many events each message holds.
    counts: Vec<usize>,
}

impl Prepared {
    /// Gives an id to each message that has none, and so to each of its events.
    fn of(events: &[(Route, Event)], request: &HeaderMap, store: &dyn Store) -> Self {
        let mut prepared = Self::default();
        for packed in pack(events, store.names(), store.max_payload()) {
            let id = match (packed.message.id(), request.get(SEED)) {
                (Some(id), _) => id.to_owned(),
                (None, None) => Ulid::generate().to_string(),
                (None, Some(seed)) => {
                    let number = packed.events.start as u64 + 1;
                    Ulid::from(xxh3_128_with_seed(seed.as_bytes(), number)).to_string()
                }
            };
            let count = packed.events.len();
            match count > 1 {
                true => prepared.ids.extend((1..=count as u32).map(|n| bulk::event_id(&id, n))),
                false => prepared.ids.push(id.clone()),
            }
            let message = packed.message.with_id(id);
            let headers = message.headers_on(&packed.subject);
            prepared
                .messages
                .push(Message { headers, ..Message::new(packed.subject, message.body) });
            prepared.counts.push(count);
        }
        prepared
    }
}

impl HttpEvent {
    fn check(self, trace: &Headers, store: &dyn Store) -> Result<(Route, Event)> {
        let route =
            Route::event(&self.name).map_err(|error| ApiError::invalid(error.to_string()))?;
        let body = self.data.as_deref().map_or("{}", RawValue::get).to_owned();
        let id = match self.id {
            Some(Value::String(id)) => id,
            Some(Value::Number(id)) => id.to_string(),
            None => String::new(),
            _ => return Err(ApiError::invalid("an id is text or a number")),
        };
        // An id that is given later takes as much room as this one.
        let some_id = if id.is_empty() { &Ulid::nil().to_string() } else { &id };
        let mut headers = trace.clone();
        headers.push(header::MESSAGE_ID, message_id(&route.subject(store.names()), some_id)?);
        let fits = check_size(body.len(), &headers, store.max_payload());
        if let Err(client::Error::TooLarge { size, room }) = fits {
            return Err(ApiError::new(413, format!("it has {size} bytes, and {room} fit")));
        }
        let add = |event: Event, (name, value)| event.with_header(name, value);
        Ok((route, trace.iter().fold(Event::bytes(body).with_id(id), add)))
    }
}
