//! A worker for the function `chat` of `examples/weir.toml`.
//!
//! Start `weir dev`, then `cargo run --example worker`, then one of the publishers.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use serde::Deserialize;
use weir::{Client, Failure, Run};

/// How long attempts may go on after a signal to stop. Those that take longer are handed back.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Chat {
    prompt: String,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("NATS_URL").unwrap_or_else(|_| "nats://127.0.0.1:4222".into());
    let client = Client::new(weir::async_nats::connect(url).await?);
    let model = Model::default();

    let work = async |run: Run| {
        let Chat { prompt } = run.data()?;
        let answer = model.ask(&prompt).await?;
        println!("{} attempt {}: {answer}", run.key(), run.attempt());
        Ok(())
    };
    Ok(client.worker("chat")?.with_grace(GRACE).run_until(stop_signal()?, work).await?)
}

/// Ctrl-C, or the SIGTERM with which Docker, Kubernetes and systemd stop a process.
#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = tokio::signal::ctrl_c() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future> {
    Ok(tokio::signal::ctrl_c())
}

/// Stands in for a third party's API, which is slow and now and then says 429.
#[derive(Default)]
struct Model {
    calls: AtomicU32,
}

impl Model {
    async fn ask(&self, prompt: &str) -> Result<String, Failure> {
        if self.calls.fetch_add(1, Ordering::Relaxed) % 4 == 3 {
            return Err(Failure::rate_limited(Duration::from_millis(500)));
        }
        if prompt.is_empty() {
            return Err(Failure::fatal("the prompt is empty"));
        }
        tokio::time::sleep(Duration::from_millis(10 * prompt.len() as u64)).await;
        Ok(prompt.to_uppercase())
    }
}
