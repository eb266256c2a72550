//! The HTTP server.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::net::TcpListener;

use super::Api;

/// Empty until the node has joined its cluster.
pub type Joined = Arc<OnceLock<Api>>;

pub async fn serve(listener: TcpListener, joined: Joined) -> std::io::Result<()> {
    let routes = Router::new().route("/healthz", get("ok\n")).route("/readyz", get(readiness));
    axum::serve(listener, routes.with_state(joined)).await
}

async fn readiness(State(joined): State<Joined>) -> (StatusCode, &'static str) {
    match joined.get() {
        Some(api) if api.node.is_ready() => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    }
}
