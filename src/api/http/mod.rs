//! The HTTP server: the verbs, events, metrics, probes and the dashboard.

mod access;
mod assets;
mod body;
mod busy;
mod check;
mod connections;
mod events;

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{Path, State};
use axum::http::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE,
};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::access::{Access, Secret};
use self::busy::BusyConnections;
pub(super) use self::events::{EventsReply, HttpEvent};
use super::load::Kind;
use super::{Api, ApiError, Result, Verb, openapi, trace};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The API while the node is in its cluster, and otherwise the reason why it is not.
pub type Joined = watch::Receiver<std::result::Result<Api, String>>;

struct Server {
    joined: Joined,
    access: Access,
    busy: BusyConnections,
}

type Shared = State<Arc<Server>>;

/// Serves until `stop`, and then finishes the requests that are under way.
pub async fn serve(listener: TcpListener, joined: Joined, access: Access, stop: CancellationToken) {
    let document = Bytes::from(openapi().to_string());
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/v1/openapi.json", get(async || json(document)))
        .route("/v1/check", get(check::check))
        .route("/v1/{verb}", post(verb))
        .route("/e/{key}", post(events::receive))
        .with_state(Server { joined, access, busy: BusyConnections::new() }.into())
        .merge(assets::routes())
        .fallback(async || ApiError::not_found("there is no such path; see /v1/openapi.json"))
        .method_not_allowed_fallback(async || {
            ApiError::new(405, "wrong method; see /v1/openapi.json")
        })
        .layer(map_response(advise));
    connections::serve(listener, routes, stop).await
}

impl Server {
    fn api(&self) -> Result<Api> {
        self.joined.borrow().clone().map_err(ApiError::unavailable)
    }
}

async fn readiness(State(server): Shared) -> (StatusCode, String) {
    match server.joined.borrow().clone().and_then(|api| api.node.readiness()) {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
    }
}

async fn metrics(State(server): Shared, headers: HeaderMap) -> Result<impl IntoResponse> {
    server.access.admit_scrape(&headers)?;
    let (api, _busy) = server.begin_call(Kind::Scrape)?;
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], api.metrics().await?))
}

async fn verb(
    State(server): Shared,
    Path(verb): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    server.access.admit(&headers)?;
    let verb = Verb::named(&verb)?;
    let (api, _busy) = server.begin_call(body::kind_for(verb.kind, &body))?;
    let (request, mut ticket) = body::read(&api, verb.kind, &headers, body).await?;
    let api = Api { trace: trace::of_http(&headers), ..api };
    let call = async move { api.answer_admitted(verb, &request, &mut ticket).await.map(json) };
    if verb.ends_on_hang_up {
        return call.await;
    }
    // The call gets its own task, so that a caller who hangs up cannot leave an action half done.
    tokio::spawn(call).await.map_err(|panic| ApiError::new(500, panic.to_string()))?
}

fn json(body: impl Into<Bytes>) -> Response {
    let headers = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")];
    (headers, body.into()).into_response()
}

/// Adds the header that tells a client what to do about a refusal.
async fn advise(mut response: Response) -> Response {
    let (name, value) = match response.status() {
        StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer"),
        StatusCode::UNSUPPORTED_MEDIA_TYPE => (ACCEPT_ENCODING, "gzip"),
        StatusCode::SERVICE_UNAVAILABLE => (RETRY_AFTER, "1"),
        _ => return response,
    };
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

impl ApiError {
    fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status(), json(self.body())).into_response()
    }
}
