//! The whole point, end to end: a third party with a strict quota never has to say 429.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::ensure;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use weir::{Client, Failure, Run};

use crate::support::{Rig, eventually, numbered};

/// The third party takes this many of a tenant's requests in any `WINDOW`.
const QUOTA: usize = 50;
const WINDOW: Duration = Duration::from_secs(2);

/// A busy machine can hold up a request on its way, but with `concurrency` only two at a time.
/// So however it stalls, a window sees 46 starts, 2 held-up requests and 2 that had timed out.
const CONFIG: &str = r#"
[functions.call]
throttle = { limit = 45, period = "2s", key = "event.data.tenant" }
worker = { concurrency = 2, timeout = "3s", backoff = "100ms", attempts = 20 }
"#;

const TENANTS: u64 = 8;
const RUNS_EACH: u64 = 120;

/// Long enough that some attempts are under way when their workers die.
const RESPONSE_TIME: Duration = Duration::from_millis(30);

#[derive(Default)]
struct ThirdParty {
    recent: BTreeMap<String, VecDeque<Instant>>,
    served: BTreeSet<String>,
    refused: usize,
}

type Shared = Arc<Mutex<ThirdParty>>;

impl ThirdParty {
    fn admit(&mut self, tenant: &str, now: Instant) -> bool {
        let recent = self.recent.entry(tenant.into()).or_default();
        recent.retain(|&at| now - at < WINDOW);
        let fits = recent.len() < QUOTA;
        recent.extend(fits.then_some(now));
        self.refused += usize::from(!fits);
        fits
    }
}

async fn respond(
    State(party): State<Shared>,
    Path((tenant, run)): Path<(String, String)>,
) -> StatusCode {
    if !party.lock().unwrap().admit(&tenant, Instant::now()) {
        return StatusCode::TOO_MANY_REQUESTS;
    }
    tokio::time::sleep(RESPONSE_TIME).await;
    party.lock().unwrap().served.insert(run);
    StatusCode::OK
}

async fn call(address: SocketAddr, run: Run) -> Result<(), Failure> {
    let (tenant, id) = (run.key(), run.id());
    let request =
        format!("POST /{tenant}/{id} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n");
    let mut socket = TcpStream::connect(address).await?;
    socket.write_all(request.as_bytes()).await?;
    let mut response = String::new();
    socket.read_to_string(&mut response).await?;
    match response.split(' ').nth(1) {
        Some("200") => Ok(()),
        Some("429") => Err(Failure::rate_limited(WINDOW)),
        _ => Err(Failure::retry(response)),
    }
}

/// Each worker has a connection of its own. Dropping the set cuts them, and abandons their
/// attempts.
async fn start_workers(rig: &Rig, address: SocketAddr) -> JoinSet<Result<(), weir::Error>> {
    let mut workers = JoinSet::new();
    for _ in 0..3 {
        let nats = async_nats::connect(rig.nats.urls()).await.unwrap();
        let worker = Client::new(nats).worker("call").unwrap();
        workers.spawn(async move { worker.run(async |run| call(address, run).await).await });
    }
    workers
}

#[test]
fn the_third_party_refuses_what_is_over_its_quota() {
    let (mut party, start) = (ThirdParty::default(), Instant::now());
    assert!((0..QUOTA).all(|_| party.admit("a", start)));
    assert!(!party.admit("a", start + WINDOW - Duration::from_millis(1)));
    assert!(party.admit("a", start + WINDOW));
    assert_eq!(party.refused, 1);
}

#[tokio::test]
async fn every_run_finishes_without_a_429_though_a_node_and_all_workers_die() {
    let party = Shared::default();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let routes = axum::Router::new().route("/{tenant}/{run}", axum::routing::post(respond));
    tokio::spawn(axum::serve(listener, routes.with_state(party.clone())).into_future());
    let served = async |count: u64| {
        eventually(&format!("{count} runs to be served"), async || {
            let served = party.lock().unwrap().served.len() as u64;
            ensure!(served >= count, "{served} are");
            Ok(served)
        })
        .await
    };

    let mut rig = Rig::without_nodes().await;
    rig.start_nodes(CONFIG, 2).await;
    for tenant in 0..TENANTS {
        rig.send("weir.start.call", numbered(RUNS_EACH, json!({ "tenant": tenant }))).await;
    }
    let total = TENANTS * RUNS_EACH;
    let workers = start_workers(&rig, address).await;
    served(total / 3).await;

    rig.nodes.remove("n0");
    drop(workers);
    rig.ready().await;
    // A queue that let runs pile up meanwhile would overrun the quota when the workers are back.
    tokio::time::sleep(WINDOW).await;
    let _workers = start_workers(&rig, address).await;

    assert_eq!(served(total).await, total);
    assert_eq!(party.lock().unwrap().refused, 0);
    assert_eq!(rig.stored("WEIR_DEAD", 0).await.len(), 0);
}
