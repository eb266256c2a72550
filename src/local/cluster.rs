//! Making sure that a new cluster of private servers can place a stream on all of them.

use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::Server;

/// Each server of a cluster needs this argument. It opens the monitor on any free port of loopback.
pub const MONITORED: &str = "--http_port=-1";

/// If one election in 20 fails, six in a row fail less than once in ten million.
const TRIES: usize = 6;
/// A split vote puts the election off by up to 9 s, and the servers get 3 s more to start.
const FORMS_WITHIN: Duration = Duration::from_secs(12);
const POLL: Duration = Duration::from_millis(50);

/// Starts a cluster again and again until JetStream counts all `members`, because on a busy machine
/// one first election in 20 of NATS 2.10 leaves out a server for good. `start` must use new
/// folders.
pub async fn form<T>(
    start: impl AsyncFn() -> Result<T>,
    members: impl Fn(&T) -> Vec<&Server>,
) -> Result<T> {
    let mut views = Vec::new();
    for _ in 0..TRIES {
        let cluster = start().await?;
        let forming = async {
            loop {
                views = join_all(members(&cluster).into_iter().map(meta_group)).await;
                if has_formed(&views) {
                    return;
                }
                sleep(POLL).await;
            }
        };
        if timeout(FORMS_WITHIN, forming).await.is_ok() {
            return Ok(cluster);
        }
        tracing::info!("not all NATS servers have joined their cluster, so it starts anew");
    }
    let views = serde_json::to_string(&views)?;
    bail!(
        "in {TRIES} tries, the private NATS servers did not all join one cluster. They say: {views}"
    )
}

fn has_formed(views: &[Option<Value>]) -> bool {
    let counts_all =
        |view: &Value| view["cluster_size"] == views.len() && view["leader"].is_string();
    // Only the leader lists the others.
    let leads_all = |view: &Value| {
        let replicas = view["replicas"].as_array().into_iter().flatten();
        replicas.filter(|it| it["current"] == true).count() + 1 == views.len()
    };
    views.iter().all(|view| view.as_ref().is_some_and(counts_all))
        && views.iter().flatten().any(leads_all)
}

/// One server's view of the group that places streams.
async fn meta_group(server: &Server) -> Option<Value> {
    let address = server.monitor_url.as_ref()?.trim_start_matches("http://");
    let mut socket = TcpStream::connect(address).await.ok()?;
    socket.write_all(b"GET /jsz HTTP/1.0\r\n\r\n").await.ok()?;
    let mut response = String::new();
    socket.read_to_string(&mut response).await.ok()?;
    let report: Value = serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()?;
    report.get("meta_cluster").cloned()
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use serde_json::json;

    use super::*;

    #[test]
    fn a_cluster_has_formed_once_each_server_counts_all_and_follows() {
        let view = |size: u8, current: &[bool]| {
            let replicas = Vec::from_iter(current.iter().map(|it| json!({ "current": it })));
            Some(json!({ "leader": "s0", "cluster_size": size, "replicas": replicas }))
        };
        let (leader, follower) = (view(3, &[true, true]), view(3, &[]));
        assert!(has_formed(&[leader.clone(), follower.clone(), follower.clone()]));
        assert!(!has_formed(&[view(2, &[true]), view(2, &[]), view(2, &[])]));
        assert!(!has_formed(&[view(3, &[true, false]), follower.clone(), follower.clone()]));
        for unaware in [None, Some(json!({ "cluster_size": 3 }))] {
            assert!(!has_formed(&[leader.clone(), follower.clone(), unaware]));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_cluster_that_never_forms_is_given_up() {
        let tries = Cell::new(0);
        let start = async || Ok(tries.replace(tries.get() + 1));
        let refusal = form(start, |_| Vec::new()).await.unwrap_err();
        assert!(refusal.to_string().contains("did not all join"), "{refusal}");
        assert_eq!(tries.get(), TRIES);
    }
}
