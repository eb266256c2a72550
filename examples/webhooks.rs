//! Webhooks that arrive in order through their endpoint's outage.
//!
//! Start `weir dev`, then `cargo run --example webhooks`. It applies examples/webhooks.toml beside
//! what is there. The endpoint is down at first, then fails twice as it starts, and then works.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::{Router, routing::post};
use futures_util::StreamExt;
use serde_json::json;
use tokio::net::TcpSocket;
use weir::{Client, ConfigFile, Event};

const STEPS: [&str; 4] = ["created", "paid", "shipped", "delivered"];
const OUTAGE: Duration = Duration::from_secs(2);

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = std::env::var("NATS_URL").unwrap_or("localhost".into());
    let client = Client::new(weir::async_nats::connect(url).await?);

    // A socket that is bound and does not listen yet refuses connections.
    let socket = TcpSocket::new_v4()?;
    socket.bind("127.0.0.1:0".parse()?)?;
    let address = socket.local_addr()?;
    let config = include_str!("webhooks.toml").replace("127.0.0.1:7431", &address.to_string());
    client.apply(&ConfigFile::new(config, Some("webhooks"))).await?;

    let outcomes = client.outcomes("webhook").await?;
    let id_of = |step| format!("{}-{step}", address.port());
    for step in STEPS {
        let event = Event::json(&json!({ "customer": "acme" }))?.with_id(id_of(step));
        client.publish(&format!("order.{step}"), event).await?;
    }
    println!("The endpoint is down, and {} webhooks wait.", STEPS.len());
    tokio::time::sleep(OUTAGE).await;

    let calls = Arc::new(AtomicU32::new(0));
    let receive = async move |headers: HeaderMap| {
        let is_starting = calls.fetch_add(1, Ordering::Relaxed) < 2;
        let status = if is_starting { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
        println!("{:?} is answered with {}", headers["Weir-Event"], status.as_u16());
        status
    };
    let endpoint = Router::new().route("/hooks", post(receive));
    tokio::spawn(axum::serve(socket.listen(64)?, endpoint).into_future());
    outcomes.take(STEPS.len()).count().await;

    for run in client.explain_event(&id_of(STEPS[0])).await? {
        println!("The first is {:?}, after {} attempts.", run.state, run.attempts);
    }
    Ok(())
}
