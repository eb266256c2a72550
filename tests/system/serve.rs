//! Starting and stopping a node, and the configuration that it starts with.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{Rig, assert_contains, eventually, free_port, numbered};

const HOURLY: &str = "[functions.f]\nthrottle = { limit = 1, period = '1h' }\n";

async fn expect_status(address: &str, path: &str, status: u16) -> Result<()> {
    let (mut stream, mut reply) = (TcpStream::connect(address).await?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).await?;
    stream.read_to_string(&mut reply).await?;
    ensure!(reply.split(' ').nth(1) == Some(&status.to_string()), reply);
    Ok(())
}

#[tokio::test]
async fn a_node_waits_for_nats_and_is_ready_only_while_it_reaches_it() {
    let mut rig = Rig::without_nodes().await;
    let address = format!("127.0.0.1:{}", free_port());
    let answers = async |path, status| {
        eventually(path, async || expect_status(&address, path, status).await).await;
    };
    rig.nats.kill(0);
    let mut node = rig.weir(&["serve", "--http", &address, "--log-format", "json"]).spawn();
    node.prints("waiting for NATS").await;
    answers("/healthz", 200).await;
    answers("/readyz", 503).await;
    rig.nats.restart(0).await;
    answers("/readyz", 200).await;
    rig.nats.kill(0);
    answers("/readyz", 503).await;

    let stopped = node.terminate().await;
    assert!(stopped.stderr.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
    stopped.success();
}

#[tokio::test]
async fn a_bad_file_starts_nothing() {
    let rig = Rig::without_nodes().await;
    rig.folder.write("weir.toml", "[functions.f]\nthrotle = {}\n");
    let error = rig.serve("n0").run().await.failure(2);
    assert_contains(&error, "weir.toml:2");
    assert_contains(&error, "`throttle`");
    assert!(rig.jetstream.get_stream("WEIR_EVENTS").await.is_err());
}

#[tokio::test]
async fn a_new_file_governs_the_waiting_runs_and_no_file_changes_nothing() {
    let mut rig = Rig::start(HOURLY).await;
    rig.send("weir.start.f", numbered(3, json!({}))).await;
    rig.stored("WEIR_RUNS", 1).await;
    rig.nodes.remove("n0").unwrap().terminate().await.success();

    rig.nodes.insert("n0".into(), rig.weir(&["serve", "--node-id", "n0", "--http", "off"]).spawn());
    rig.ready().await;
    assert_eq!(rig.api("submit", json!({ "function": "f" })).await.unwrap()["state"], "waiting");

    rig.start_nodes("[functions.f]\nthrottle = { limit = 100, period = '1s' }\n", 1).await;
    assert_eq!(rig.stored("WEIR_RUNS", 4).await.len(), 4);
}

#[tokio::test]
async fn removing_a_function_with_waiting_runs_takes_force() {
    let mut rig = Rig::start(HOURLY).await;
    for _ in 0..3 {
        rig.api("submit", json!({ "function": "f" })).await.unwrap();
    }
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    rig.folder.write("weir.toml", "[functions.g]\n");
    assert_contains(&rig.serve("n0").run().await.failure(1), "waiting runs: f (2)");

    let _node = rig.serve("n0").args(&["--force"]).spawn();
    let dead = rig.stored("WEIR_DEAD", 2).await;
    assert!(dead.iter().all(|letter| letter.0.subject.as_str() == "weir.dead.cancelled"));
    let run = json!({ "run_id": dead[0].header("Weir-Run-Id") });
    let explained = eventually("the API", async || rig.api("explain", run.clone()).await).await;
    assert_eq!((&explained["state"], &explained["function"]), (&json!("dead"), &json!("f")));
}

#[tokio::test]
async fn the_last_node_waits_for_its_workers_before_it_stops() {
    let mut rig = Rig::start("[functions.f]\nworker = { concurrency = 1, timeout = '1h' }").await;
    let mut work = rig.watch("weir.work.f").await;
    rig.send("weir.start.f", numbered(2, json!({}))).await;
    let first = work.take(1).await.remove(0);

    let mut node = rig.nodes.remove("n0").unwrap();
    node.ask_to_stop();
    node.prints("left the roster").await;
    rig.client.publish(first.0.reply.unwrap(), "".into()).await.unwrap();
    node.finish().await.success();
    rig.start_node("n0");
    assert_eq!(work.take(1).await[0].data()["n"], 1);
}

#[tokio::test]
async fn the_api_refuses_bad_requests_with_their_cause() {
    let rig = Rig::start(HOURLY).await;
    let refusals = [
        ("frobnicate", json!({}), 404, "no verb"),
        ("pause", json!({ "function": "f", "kye": "a" }), 400, "kye"),
        ("pause", json!({ "function": "g" }), 404, "no function"),
        ("cooldown", json!({ "function": "f" }), 400, "duration"),
        ("cooldown", json!({ "function": "f", "duration": "soon" }), 400, "soon"),
        ("cancel", json!({}), 400, "run_id"),
        ("cancel", json!({ "function": "f", "key": null }), 400, "null is no key"),
        ("submit", json!({ "function": "f", "id": "a\r\nb" }), 400, "one line"),
    ];
    for (verb, request, code, cause) in refusals {
        let body = rig.api(verb, request).await.unwrap_err().to_string();
        let error = &serde_json::from_str::<Value>(&body).unwrap()["error"];
        assert_eq!(error["code"], code, "{body}");
        assert_contains(error["message"].as_str().unwrap(), cause);
    }
    let submit =
        async || rig.api("submit", json!({ "function": "f", "id": "same" })).await.unwrap();
    assert_eq!(submit().await, submit().await);
}
