//! The HTTP server: the verbs, events, metrics, probes and the dashboard.

mod access;
mod assets;
mod check;
mod connections;
mod events;

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Path, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use self::access::{Access, Secret};
pub(super) use self::events::{EventsReply, HttpEvent};
use super::{Api, ApiError, Result, Trace, openapi};

const MAX_BODY_BYTES: usize = 4 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The API while the node is in its cluster, and otherwise the reason why it is not.
pub type Joined = watch::Receiver<std::result::Result<Api, String>>;

struct Server {
    joined: Joined,
    access: Access,
}

type Shared = State<Arc<Server>>;

/// Serves until `stop`, and then finishes the requests that are under way.
pub async fn serve(listener: TcpListener, joined: Joined, access: Access, stop: CancellationToken) {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/v1/openapi.json", get(async || Json(openapi())))
        .route("/v1/check", get(check::check))
        .route("/v1/{verb}", post(verb))
        .route("/e/{key}", post(events::receive))
        .merge(assets::routes())
        .fallback(async || ApiError::not_found("there is no such path; see /v1/openapi.json"))
        .method_not_allowed_fallback(async || {
            ApiError::new(405, "wrong method; see /v1/openapi.json")
        });
    connections::serve(listener, routes.with_state(Arc::new(Server { joined, access })), stop).await
}

impl Server {
    fn api(&self) -> Result<Api> {
        self.joined.borrow().clone().map_err(ApiError::unavailable)
    }

    fn api_for(&self, headers: &HeaderMap) -> Result<Api> {
        self.access.admit(headers)?;
        self.api()
    }
}

async fn readiness(State(server): Shared) -> (StatusCode, String) {
    match server.api() {
        Ok(api) if api.node.is_ready() => (StatusCode::OK, "ready\n".into()),
        Ok(_) => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n".into()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
    }
}

async fn metrics(State(server): Shared, headers: HeaderMap) -> Result<impl IntoResponse> {
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], server.api_for(&headers)?.metrics().await))
}

async fn verb(
    State(server): Shared,
    Path(verb): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let (api, request) = (server.api_for(&headers)?, read_body(body).await?);
    let api = api.traced(Trace::of_http(&headers));
    // In a task of its own, so that a caller who hangs up cannot leave an action half done.
    let call = tokio::spawn(async move { api.answer(&verb, &request).await });
    Ok(json(call.await.map_err(|panic| ApiError::new(500, panic.to_string()))??))
}

async fn read_body(body: Body) -> Result<Bytes> {
    let most = MAX_BODY_BYTES >> 20;
    timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY_BYTES))
        .await
        .map_err(|_| ApiError::new(408, "the body did not arrive in time"))?
        .map_err(|_| {
            ApiError::new(413, format!("the body is cut short, or larger than {most} MiB"))
        })
}

fn json(body: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], body).into_response()
}

impl ApiError {
    fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status(), json(self.body())).into_response();
        if self.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
