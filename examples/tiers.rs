//! An axum service with free and pro tiers and a daily cap.
//!
//! `cargo run --example tiers`, then `curl -i -H 'X-Api-Key: free-ann' localhost:3000/search`.

use axum::Router;
use axum::http::request::Parts;
use axum::routing::get;
use weir::{LimitLayer, Limiter, Rule};

const LIMITS: &str = r#"
    [limits.per-minute]
    algorithm = "sliding-window"
    limit = 5
    period = "1m"
    tiers = { pro = { limit = 100 } }

    [limits.daily]
    algorithm = "fixed-window"
    align = "first-use"
    limit = 50
    period = "1d"
    tiers = { pro = { limit = 200 } }
"#;

/// A real service would have its authentication put the plan in the request's extensions.
fn plan(request: &Parts) -> Option<String> {
    let (plan, _) = request.headers.get("x-api-key")?.to_str().ok()?.split_once('-')?;
    Some(plan.into())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let per_key = |limit| Rule::new(limit).by_header("x-api-key").tier_from(plan);
    let limits = LimitLayer::new(Limiter::in_process(LIMITS)?)
        .rule(per_key("per-minute"))
        .rule(per_key("daily").on("/search"))
        .rule(per_key("daily").on("/report").weight(25))
        .exempt(|request| request.uri.path() == "/healthz");
    let app = Router::new()
        .route("/search", get(async || "results\n"))
        .route("/report", get(async || "a costly report\n"))
        .route("/healthz", get(async || "ok\n"))
        .layer(limits);

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
