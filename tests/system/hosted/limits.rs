//! Limits on streams, consumers, connections, subscriptions and pulls.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{FUNCTION, account, server};
use crate::support::{
    Release, Rig, assert_contains, assert_once_in_order, numbered, on_each_release,
};

async fn some_runs_pass(rig: &Rig, count: u64) {
    let mut runs = rig.watch("weir.runs.f").await;
    rig.send("weir.start.f", numbered(count, json!({}))).await;
    assert_once_in_order(&runs.take(count as usize).await, count);
}

async fn small_pulls_leave_an_idle_node_idle(release: Release) {
    let mut rig = server(release, "jetstream { limits { max_request_batch: 10 } }").await;
    rig.start_nodes(FUNCTION, 1).await;
    some_runs_pass(&rig, 1000).await;
    let calls =
        async || rig.call_jetstream("INFO", Value::Null).await["api"]["total"].as_f64().unwrap();
    let (began, before) = (Instant::now(), calls().await);
    tokio::time::sleep(Duration::from_secs(2)).await;
    let each_second = (calls().await - before) / began.elapsed().as_secs_f64();
    assert!(each_second < 100.0, "an idle node makes {each_second} calls a second");
    assert_eq!(rig.stream_info("WEIR_EVENTS").await["state"]["consumer_count"], 1);
}

async fn too_few_streams_are_refused(release: Release) {
    let rig = server(release, &account("max_streams: 5")).await;
    rig.assert_refused(&[], "Raise the account's max_streams to 7").await;
}

async fn one_node_serves_64_shards_with_100_subscriptions(release: Release) {
    let mut rig = server(release, "max_subscriptions: 100").await;
    rig.assert_refused(&["--shards", "128"], "needs 149 subscriptions on one connection").await;
    let limited =
        "[functions.f]\nlimits = ['api']\n[limits.api]\nlimit = 1000\nperiod = '1s'\nburst = 100";
    rig.folder.write("weir.toml", limited);
    for id in ["n0", "n1"] {
        rig.nodes.clear();
        rig.nodes.insert(id.into(), rig.serve(id).args(&["--shards", "64"]).spawn());
        rig.ready().await;
        some_runs_pass(&rig, 20).await;
        assert_eq!(rig.api("status", json!({})).await.unwrap()["warnings"], json!([]));
    }
}

/// The test's own client has one of the connections.
async fn a_node_makes_do_with_two_connections(release: Release) {
    let rig = server(release, "max_connections: 2").await;
    let refused = rig.serve("n0").run().await.failure(1);
    assert_contains(&refused, "A node needs 2");
    assert_eq!(rig.stream_count().await, 0);

    let mut rig = server(release, "max_connections: 4").await;
    rig.start_nodes(FUNCTION, 1).await;
    some_runs_pass(&rig, 100).await;
    rig.warns_of("only 2 of its 4 connections").await;
    assert_contains(&rig.weir(&["dead", "list"]).run().await.success(), "Found 0");
}

/// Somebody else has the only consumer that each of two streams may have.
async fn a_node_reads_without_a_consumer(release: Release) {
    let mut rig = server(release, &account("max_consumers: 1")).await;
    assert_contains(&rig.weir(&["doctor"]).run().await.success(), "max_consumers is 1");
    rig.start_nodes(FUNCTION, 1).await;
    rig.steer("pause").await;
    rig.send("weir.start.f", numbered(50, json!({}))).await;
    rig.has_waiting(50).await;
    rig.nodes.clear();
    for stream in ["WEIR_EVENTS", "WEIR_JOURNAL"] {
        let names = rig.call_jetstream(&format!("CONSUMER.NAMES.{stream}"), Value::Null).await;
        for name in names["consumers"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            rig.call_jetstream(&format!("CONSUMER.DELETE.{stream}.{name}"), Value::Null).await;
        }
        let config = json!({ "durable_name": "theirs", "ack_policy": "explicit" });
        let request = json!({ "stream_name": stream, "config": config });
        rig.call_jetstream(&format!("CONSUMER.DURABLE.CREATE.{stream}.theirs"), request).await;
    }

    rig.start_node("n1");
    rig.ready().await;
    let mut runs = rig.watch("weir.runs.f").await;
    rig.steer("resume").await;
    assert_once_in_order(&runs.take(50).await, 50);
    some_runs_pass(&rig, 100).await;
    assert_contains(&rig.nodes["n1"].stderr(), "allows no further consumer");
}

on_each_release!(
    small_pulls_leave_an_idle_node_idle,
    too_few_streams_are_refused,
    one_node_serves_64_shards_with_100_subscriptions,
    a_node_makes_do_with_two_connections,
    a_node_reads_without_a_consumer,
);
