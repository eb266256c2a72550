//! Workers that are HTTP endpoints, among them some that answer oddly.

use anyhow::ensure;
use serde_json::{Value, json};
use standardwebhooks::Webhook;
use weir::{Client, Event};

use super::endpoint::{Call, Endpoint};
use crate::harness::Authority;
use crate::support::{Rig, Weir, assert_contains, eventually, numbered};

const SECRETS: [&str; 2] =
    ["whsec_b2xkIHNlY3JldCBvZiAyNCBieXRlcyEh", "whsec_bmV3IHNlY3JldCwgd2l0aCBpdHMgcGFkZGluZw=="];

/// One node that may call loopback, with a function `f` that has these fields in its `worker`.
async fn calling(url: &str, worker: &str, change: impl FnOnce(&Rig, Weir) -> Weir) -> Rig {
    let mut rig = Rig::without_nodes().await;
    rig.folder.write(
        "weir.toml",
        format!("[functions.f]\nhistory = '1h'\nworker = {{ url = '{url}', {worker} }}"),
    );
    let node = change(&rig, rig.serve("n0").env("WEIR_WORKER_HOSTS", "127.0.0.1, localhost"));
    rig.nodes.insert("n0".into(), node.spawn());
    rig.ready().await;
    rig
}

async fn start(rig: &Rig, id: &str) {
    Client::new(rig.client.clone()).start("f", Event::bytes("{}").with_id(id)).await.unwrap();
}

async fn ended(rig: &Rig, id: &str) -> Value {
    let has_ended = async || {
        let run = rig.api("explain", json!({ "event_id": id })).await?["runs"][0].take();
        ensure!(run["ended_at"].is_string(), run);
        Ok(run)
    };
    eventually("the run's end", has_ended).await
}

async fn waits_without_workers(rig: &Rig, because: &str) {
    let says_why = async || {
        let status = rig.api("status", json!({ "function": "f" })).await?;
        ensure!(
            status["blockers"][0]["code"] == "no_workers"
                && status["warnings"].to_string().contains(because),
            status
        );
        Ok(())
    };
    eventually(because, says_why).await;
}

#[tokio::test]
async fn a_request_is_signed_with_each_secret_and_carries_its_run() {
    let mut endpoint = Endpoint::open();
    let url = format!("http://{}/run?v=2", endpoint.address);
    let secrets = |_: &Rig, node: Weir| {
        node.env("WEIR_SIGNING_SECRET", SECRETS.join(" ")).env("WEIR_LOG_LEVEL", "debug")
    };
    let mut rig = calling(&url, "backoff = 0.01", secrets).await;
    let headers = [
        ("X-Tenant", "José"),
        ("Host", "elsewhere"),
        ("webhook-id", "forged"),
        ("Content-Length", "1"),
        ("odd(name)", "1"),
    ];
    let event = headers.into_iter().fold(Event::bytes(r#"{"n": "é"}"#), |event, (name, value)| {
        event.with_header(name, value)
    });
    Client::new(rig.client.clone()).start("f", event.with_id("a")).await.unwrap();

    for (attempt, answer) in [
        ("1", "429 Slow Down\r\nRetry-After: 0.2"),
        ("1", "503 Down"),
        ("2", "200 OK\r\nWeir-Progress: 1\r\nNats-Service-Error-Code: 500"),
    ] {
        let call = endpoint.next().await;
        assert_eq!(
            (&*call.line, &*call.body),
            ("POST /run?v=2 HTTP/1.1", r#"{"n": "é"}"#.as_bytes())
        );
        let seen = ["weir-attempt", "x-tenant", "host", "content-type", "webhook-id"]
            .map(|it| call.header(it));
        assert_eq!(
            seen,
            [
                attempt,
                "José",
                &endpoint.address.to_string(),
                "application/json",
                call.header("weir-run-id")
            ]
        );
        for secret in SECRETS {
            Webhook::new(secret).unwrap().verify(&call.body, &call.headers).unwrap();
        }
        assert!(
            Webhook::new("whsec_YW5vdGhlcg==").unwrap().verify(&call.body, &call.headers).is_err()
        );
        call.respond(answer, "[1]").await;
    }
    let run = ended(&rig, "a").await;
    assert_eq!(json!([run["state"], run["attempts"], run["result"]]), json!(["done", 2, [1]]));

    let log = rig.nodes.remove("n0").unwrap().terminate().await.stderr;
    let refusal = rig.serve("n1").args(&["--signing-secret", "not base64!"]).run().await.failure(2);
    let help =
        rig.weir(&["serve", "--help"]).env("WEIR_SIGNING_SECRET", SECRETS[0]).run().await.success();
    assert_contains(&log, "odd(name)");
    assert_contains(&refusal, "whsec_");
    assert!(!(log + &help).contains(&SECRETS[0][6..]) && !refusal.contains("base64!"));
}

#[tokio::test]
async fn an_odd_response_fails_its_own_attempt_and_nothing_else() {
    let (mut endpoint, elsewhere) = (Endpoint::open(), Endpoint::open());
    let rig =
        calling(&format!("http://{}", endpoint.address), "attempts = 1, timeout = 4", |_, it| it)
            .await;
    let redirect = format!(
        "HTTP/1.1 307 Go\r\nLocation: http://{}\r\nConnection: close\r\n\r\n",
        elsewhere.address
    );
    let long_head = format!("HTTP/1.1 200 OK\r\nA: {}\r\n\r\n", "x".repeat(300_000));
    let cases = [
        ("silent", vec![], "no whole response within 4s"),
        (
            "slow",
            vec!["HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n1"],
            "no whole response within 4s",
        ),
        ("garbled", vec!["\0\u{1}SSH-2.0\r\n\r\n"], "garbled: invalid HTTP"),
        (
            "bad chunk",
            vec!["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n"],
            "garbled",
        ),
        ("long head", vec![&long_head], "too large"),
        ("redirect", vec![&redirect], "307 Temporary Redirect"),
        ("refused", vec!["HTTP/1.1 404 No\r\n\r\nand a body that never ends"], "404 Not Found"),
    ];
    let mut open = Vec::new();
    for (id, parts, _) in &cases {
        start(&rig, id).await;
        let call = open.push_mut(endpoint.next().await);
        for part in parts {
            call.write(*part).await;
        }
    }
    start(&rig, "endless").await;
    let endless = endpoint.next().await;
    endless.write("HTTP/1.1 200 OK\r\n\r\n").await;
    while endless.write(vec![b'x'; 1 << 20]).await {}
    assert_eq!(ended(&rig, "endless").await["state"], "dead");
    for (id, _, cause) in &cases {
        let run = ended(&rig, id).await;
        assert_eq!(run["state"], "dead", "{id}");
        assert_contains(run["last_error"].as_str().unwrap(), cause);
    }

    start(&rig, "large").await;
    endpoint.next().await.respond("200 OK", &"7".repeat(2 << 20)).await;
    let large = ended(&rig, "large").await;
    assert_eq!(
        json!([large["state"], large["result"], large["result_cut"]]),
        json!(["done", null, true])
    );
    assert!(!elsewhere.has_call() && !endpoint.has_call());
}

#[tokio::test]
async fn a_run_that_crashes_its_endpoint_takes_no_other_with_it() {
    let cut_off = ["HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n1", ""];
    for (last_words, cause) in [(&cut_off[1..], "connection closed"), (&cut_off, "end of file")] {
        let mut endpoint = Endpoint::open();
        let url = format!("http://{}", endpoint.address);
        let rig = calling(&url, "attempts = 1, backoff = 0.01, timeout = 3", |_, it| it).await;
        let (ids, mut calls) = (["a", "fatal", "b"], Vec::new());
        for id in ids {
            start(&rig, id).await;
            calls.push(endpoint.next().await);
        }
        let crash = async |call: &Call| {
            for part in last_words {
                call.write(*part).await;
            }
        };
        for call in &calls {
            crash(call).await;
        }
        for _ in ids {
            match endpoint.next().await {
                call if call.header("weir-event-id") == "fatal" => crash(&call).await,
                call => call.respond("200 OK", "").await,
            }
        }
        let [a, fatal, b] =
            [ended(&rig, "a").await, ended(&rig, "fatal").await, ended(&rig, "b").await];
        assert_eq!([&a["state"], &fatal["state"], &b["state"]], ["done", "dead", "done"]);
        assert_contains(fatal["last_error"].as_str().unwrap(), cause);
    }
}

#[tokio::test]
async fn a_handshake_that_stalls_is_no_attempt() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", silent.local_addr().unwrap());
    let rig = calling(&url, "attempts = 1, timeout = '1h'", |_, it| it).await;
    start(&rig, "a").await;
    waits_without_workers(&rig, "no connection in time").await;
}

#[tokio::test]
async fn runs_wait_for_an_endpoint_that_is_down_and_then_come_in_order_on_few_connections() {
    let mut endpoint = Endpoint::closed();
    let rig = calling(
        &format!("http://{}", endpoint.address),
        "attempts = 1, ordered = true",
        |_, it| it,
    )
    .await;
    rig.send("weir.start.f", numbered(20, json!({}))).await;
    waits_without_workers(&rig, "refused").await;
    endpoint.listen(None);
    for n in 0..20 {
        let call = endpoint.next().await;
        assert!(call.body == json!({ "n": n }).to_string().as_bytes() && call.connection < 10);
        call.respond("204 No Content", "").await;
    }
    rig.stored("WEIR_HISTORY", 20).await;
    let status = rig.api("status", json!({ "function": "f" })).await.unwrap();
    assert!(
        !status["warnings"].to_string().contains("refused")
            && rig.stored("WEIR_DEAD", 0).await.is_empty()
    );
}

#[tokio::test]
async fn a_node_calls_only_its_hosts() {
    let endpoint = Endpoint::open();
    let url = format!("http://{}", endpoint.address);
    for hosts in ["", "localhost,127.0.0.1:1"] {
        let rig =
            calling(&url, "attempts = 1", |_, node| node.env("WEIR_WORKER_HOSTS", hosts)).await;
        start(&rig, "a").await;
        waits_without_workers(&rig, "--worker-hosts").await;
        assert_contains(&rig.weir(&["apply", "weir.toml"]).run().await.success(), "--worker-hosts");
        assert!(!endpoint.has_call());
    }
}

#[tokio::test]
async fn https_needs_a_certificate_that_the_node_trusts() {
    let mut endpoint = Endpoint::closed();
    let mut rig = calling(
        &format!("https://localhost:{}", endpoint.address.port()),
        "attempts = 1",
        |_, it| it,
    )
    .await;
    let authority = Authority::new(&rig.folder);
    endpoint.listen(Some(&authority.issue("endpoint", "localhost")));
    start(&rig, "a").await;
    waits_without_workers(&rig, "certificate").await;

    let trusting =
        rig.serve("n0").args(&["--worker-hosts", "localhost"]).env("SSL_CERT_FILE", authority.ca);
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    rig.nodes.insert("n0".into(), trusting.spawn());
    endpoint.next().await.respond("200 OK", "").await;
    assert_eq!(ended(&rig, "a").await["state"], "done");
}

#[tokio::test]
async fn a_node_that_stops_hands_back_the_runs_that_endpoints_still_have() {
    let mut endpoint = Endpoint::open();
    let mut rig = calling(
        &format!("http://{}", endpoint.address),
        "attempts = 1, timeout = '1h'",
        |_, it| it,
    )
    .await;
    start(&rig, "a").await;
    let _unanswered = endpoint.next().await;
    // The request stays with the first node, even if its shard moves to the second.
    rig.nodes.insert("n1".into(), rig.serve("n1").args(&["--worker-hosts", "127.0.0.0/8"]).spawn());
    rig.ready().await;
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    let again = endpoint.next().await;
    assert_eq!(again.header("weir-attempt"), "1");
    again.respond("200 OK", "").await;
    assert_eq!(ended(&rig, "a").await["state"], "done");
}
