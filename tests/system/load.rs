//! The API under more connections, bytes and waits than it takes.

use std::collections::BTreeMap;

use async_nats::{StatusCode, Subscriber};
use futures_util::StreamExt;
use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::support::{DEADLINE, Rig, assert_contains, eventually};

const CONFIG: &str = r#"
[functions.hourly]
on = "job/go"
throttle = { limit = 1, period = "1h" }

[limits.slot]
algorithm = "concurrency"
limit = 1
timeout = "1h"

[limits.wide]
limit = 1000000
period = "1s"
burst = 1000000
"#;

fn reservation(wait: &str) -> Value {
    json!({ "requirements": [{ "name": "slot" }], "wait": wait })
}

async fn assert_waiting(rig: &Rig, count: u64) {
    eventually("the waiters", async || {
        let status = rig.api("status", json!({ "limit": "slot" })).await?;
        anyhow::ensure!(status["waiting"] == count, "{status}");
        Ok(())
    })
    .await;
}

async fn flood(rig: &Rig, verb: &str, request: Value, count: usize) -> Subscriber {
    let (inbox, body) = (rig.client.new_inbox(), bytes::Bytes::from(request.to_string()));
    let replies = rig.client.subscribe(inbox.clone()).await.unwrap();
    for _ in 0..count {
        let subject = format!("weir.api.{verb}");
        rig.client.publish_with_reply(subject, inbox.clone(), body.clone()).await.unwrap();
    }
    replies
}

/// How many of that many replies have each code. The server's notice that nobody listens is a 503.
async fn codes(replies: Subscriber, count: usize) -> BTreeMap<u16, usize> {
    let (mut replies, mut codes) = (replies.take(count), BTreeMap::new());
    while let Some(reply) = timeout(DEADLINE, replies.next()).await.expect("a reply to each") {
        let header = reply.headers.as_ref().and_then(|it| it.get("Nats-Service-Error-Code"));
        let status = reply.status.unwrap_or(StatusCode::OK).as_u16();
        *codes.entry(header.map_or(status, |it| it.as_str().parse().unwrap())).or_default() += 1;
    }
    codes
}

#[tokio::test]
async fn no_kind_of_slow_client_keeps_out_the_probes_or_other_calls() {
    let files = getrlimit(Resource::Nofile);
    let wanted = files.current.map(|current| current.max(4096));
    setrlimit(Resource::Nofile, Rlimit { current: wanted, ..files }).unwrap();
    let (rig, http) = Rig::with_http(CONFIG, &[]).await;
    rig.api("reserve", reservation("0s")).await.unwrap();
    for sent in [
        "",
        "GET /healthz HTTP/1.1\r\n\r\n",
        "GET /healthz HTTP/1.1\r\nSlow: ",
        "POST /e/any HTTP/1.1\r\nContent-Length: 100\r\n\r\n{",
        "GET /v1/check?limit=slot&wait=5m HTTP/1.1\r\n\r\n",
    ] {
        let mut slow = Vec::new();
        for _ in 0..1000 {
            slow.push(http.open(sent).await);
        }
        // A slow body ends after 30 s, and the others later, which must not be what lets these in.
        let calls = async {
            for probe in ["/healthz", "/readyz", "/metrics", "/v1/check?limit=wide"] {
                let answers = async || {
                    let response = http.get(probe).await;
                    anyhow::ensure!(response.status == 200, response.body);
                    Ok(())
                };
                eventually(probe, answers).await;
            }
            http.post("/v1/pause", json!({ "function": "hourly" })).await.json(200);
        };
        timeout(DEADLINE / 3, calls).await.unwrap_or_else(|_| panic!("no answer beside {sent:?}"));
    }
}

#[tokio::test]
async fn a_reservation_whose_caller_hangs_up_stops_waiting() {
    let (rig, http) = Rig::with_http(CONFIG, &[]).await;
    rig.api("reserve", reservation("0s")).await.unwrap();
    let body = reservation("5m").to_string();
    let request = format!("POST /v1/reserve HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len());
    let caller = http.open(request + &body).await;
    assert_waiting(&rig, 1).await;
    drop(caller);
    assert_waiting(&rig, 0).await;
}

#[tokio::test]
async fn large_bodies_past_the_bound_are_refused_and_small_calls_go_on() {
    let (_rig, http) = Rig::with_http(CONFIG, &[]).await;
    let head = format!("POST /e/any HTTP/1.1\r\nContent-Length: {}\r\n\r\n", 4 << 20);
    let stalled = join_all((0..16).map(|_| http.open(head.clone() + &" ".repeat(20_000)))).await;
    let small = json!({ "name": "job/go" });
    http.post("/e/any", &small).await.json(200);
    let large = small.to_string() + &" ".repeat((4 << 20) - 100);
    let refusal = http.post("/e/any", &large).await;
    assert_contains(refusal.json(503)["error"].as_str().unwrap(), "too busy");
    assert_eq!(refusal.header("Retry-After"), Some("1"));
    let metrics = http.get("/metrics").await.body;
    let series = r#"weir_api_refusals_total{kind="large_events"} "#;
    let refusals = metrics.lines().find_map(|line| line.strip_prefix(series));
    assert!(refusals.is_some_and(|count| count != "0"), "{metrics}");

    drop(stalled);
    eventually("the node to notice that the stalled clients are gone", async || {
        let response = http.post("/e/any", &large).await;
        anyhow::ensure!(response.status == 200, response.body);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn every_large_submit_of_a_flood_is_stored_or_refused() {
    let rig = Rig::start(CONFIG).await;
    let request = json!({ "function": "hourly", "data": "x".repeat(900_000) });
    let replies = flood(&rig, "submit", request, 150).await;
    rig.api("pause", json!({ "function": "hourly" })).await.unwrap();
    let codes = codes(replies, 150).await;
    assert!(codes.keys().all(|code| [200, 503].contains(code)), "{codes:?}");
    let events = rig.jetstream.get_stream("WEIR_EVENTS").await.unwrap();
    assert!((1..=events.cached_info().state.last_sequence as usize).contains(&codes[&200]));
}

#[tokio::test]
async fn every_waiting_reservation_is_answered_also_when_the_node_stops() {
    let mut rig = Rig::start(CONFIG).await;
    rig.api("reserve", reservation("0s")).await.unwrap();
    let replies = flood(&rig, "reserve", reservation("1s"), 20_000).await;
    let codes_at_the_deadline = codes(replies, 20_000).await;
    assert!(codes_at_the_deadline.keys().all(|code| [200, 503].contains(code)));

    let replies = flood(&rig, "reserve", reservation("5m"), 20_000).await;
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    assert_eq!(codes(replies, 20_000).await, [(503, 20_000)].into());
}
