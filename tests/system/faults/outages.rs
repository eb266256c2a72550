//! Nodes that must be refused, and outages that take special care.

use std::time::Duration;

use anyhow::ensure;
use async_nats::ConnectOptions;
use async_nats::jetstream::stream;
use serde_json::json;
use tokio::time::sleep;

use crate::support::{
    Folder, Nats, Path, Proxy, Release, Rig, assert_contains, assert_never_too_fast,
    assert_once_in_order, eventually, numbered,
};

const START: &str = "weir.start.f";

#[tokio::test]
async fn a_namesake_and_another_shard_count_are_refused_and_change_nothing() {
    let mut rig = Rig::start("[functions.f]").await;
    let bucket = rig.jetstream.get_stream("KV_WEIR_CLUSTER").await.unwrap();
    let revisions = async || {
        let last = |key| format!("$KV.WEIR_CLUSTER.{key}");
        let roster = bucket.get_last_raw_message_by_subject(&last("roster")).await.unwrap();
        let config = bucket.get_last_raw_message_by_subject(&last("config")).await.unwrap();
        (roster.sequence, config.sequence)
    };
    let before = revisions().await;
    rig.folder.write("weir.toml", "[functions.f]\n[functions.g]");

    let refusal = rig.serve("n0").run().await.failure(1);
    assert_contains(&refusal, "a node with the id n0 is running already");
    let refusal = rig.serve("n1").args(&["--shards", "4"]).run().await.failure(1);
    assert_contains(&refusal, "this namespace has 16 shards, not 4");

    assert_eq!(revisions().await, before);
    rig.ready().await;
    rig.send(START, numbered(3, json!({}))).await;
    assert_once_in_order(&rig.stored("WEIR_RUNS", 3).await, 3);
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.9"]
async fn a_nats_cluster_that_is_too_old_is_refused_before_any_stream_is_made() {
    let folder = Folder::new();
    folder.write("weir.toml", "[functions.f]");
    let nats = Nats::cluster(&folder, Release::Oldest).await;
    let rig = Rig::on(nats, folder, ConnectOptions::new()).await;
    for node in [rig.serve("n0"), rig.weir(&["serve", "--http", "off"])] {
        let refusal = node.run().await.failure(1);
        assert_contains(&refusal, "version 2.9.10");
        assert_contains(&refusal, "2.10.23 or newer");
        assert_contains(&refusal, "--replicas 1");
    }
    let streams = async || Ok(super::stream_api(&rig, "NAMES").await?["total"].take());
    assert_eq!(eventually("JetStream", streams).await, 0);
}

#[tokio::test]
async fn runs_go_on_once_full_storage_is_freed() {
    const RUNS: u64 = 300;
    let folder = Folder::new();
    let nats = Nats::configured(&folder, Release::Default, "jetstream { max_file: 4MB }").await;
    let mut rig = Rig::on(nats, folder, ConnectOptions::new()).await;
    rig.start_nodes("functions.f.throttle = { limit = 100, period = '1s', burst = 5 }", 2).await;
    let ballast = stream::Config { name: "ballast".into(), ..Default::default() };
    rig.jetstream.create_stream(ballast).await.unwrap();
    rig.send(START, numbered(RUNS, json!({}))).await;

    for bytes in [500_000, 10_000, 100, 1] {
        let store = async || rig.jetstream.publish("ballast", vec![0; bytes].into()).await?.await;
        while store().await.is_ok() {}
    }
    eventually("a node to find storage full", async || {
        ensure!(rig.nodes.values().any(|node| node.stderr().contains("storage is full")));
        Ok(())
    })
    .await;
    rig.jetstream.delete_stream("ballast").await.unwrap();

    rig.send(START, [json!({ "n": RUNS })]).await;
    let runs = rig.stored("WEIR_RUNS", RUNS + 1).await;
    assert_once_in_order(&runs, RUNS + 1);
    assert_never_too_fast(&runs, Duration::from_millis(10), 5);
    rig.ready().await;
}

#[tokio::test]
async fn an_outage_longer_than_the_duplicate_window_doubles_no_run() {
    tokio::join!(outlast_the_duplicate_window(true), outlast_the_duplicate_window(false));
}

/// The first run is stored, but its node never hears of that.
async fn outlast_the_duplicate_window(node_survives: bool) {
    let mut rig = Rig::without_nodes().await;
    let proxy = Proxy::start(&rig.nats).await;
    rig.folder.write("weir.toml", "[functions.f]\n[storage]\nduplicate_window = '10s'");
    rig.nodes.insert("n0".into(), rig.serve("n0").env("NATS_URL", &proxy.url).spawn());
    rig.ready().await;

    proxy.set(Path::DeafAfter("weir.admitted.f"));
    rig.send(START, numbered(5, json!({}))).await;
    rig.stored("WEIR_RUNS", 1).await;
    assert!(proxy.path() == Path::Deaf);
    proxy.set(Path::Broken);
    sleep(Duration::from_millis(11_500)).await;
    match node_survives {
        true => proxy.set(Path::Open),
        false => rig.start_node("n0"),
    }

    rig.send(START, [json!({ "n": 5 })]).await;
    assert_once_in_order(&rig.stored("WEIR_RUNS", 6).await, 6);
}
