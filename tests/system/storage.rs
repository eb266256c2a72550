//! Storage is reclaimed, and capped.

use anyhow::ensure;
use serde_json::json;

use crate::support::{Rig, assert_once_in_order, eventually, numbered};

const FUNCTIONS: &str = "[functions.quick]\n[functions.slow]\n";

/// With one shard, so that the slow runs lie among the quick ones.
async fn rig_with_slow_paused(storage: &str) -> Rig {
    let mut rig = Rig::without_nodes().await;
    rig.folder.write("weir.toml", format!("{FUNCTIONS}[storage]\n{storage}"));
    rig.nodes.insert("n0".into(), rig.serve("n0").args(&["--shards", "1"]).spawn());
    rig.ready().await;
    rig.api("pause", json!({ "function": "slow" })).await.unwrap();
    rig
}

async fn shrinks_to(rig: &Rig, stream: &str, most_bytes: u64) {
    eventually(stream, async || {
        let bytes = rig.jetstream.get_stream(stream).await?.cached_info().state.bytes;
        ensure!(bytes <= most_bytes, "it holds {bytes} bytes");
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn slow_runs_pin_nothing_behind_them_and_keep_their_bodies() {
    let mut rig = rig_with_slow_paused("duplicate_window = '10s'").await;
    for n in 0..20 {
        rig.send("weir.start.slow", [json!({ "n": n })]).await;
        rig.send("weir.start.quick", numbered(50, json!({ "pad": "x".repeat(10_000) }))).await;
    }
    rig.stored("WEIR_RUNS", 1000).await;
    shrinks_to(&rig, "WEIR_INTAKE", 1 << 20).await;
    shrinks_to(&rig, "WEIR_EVENTS", 0).await;

    rig.start_node("n0");
    rig.ready().await;
    let mut runs = rig.watch("weir.runs.slow").await;
    rig.api("resume", json!({ "function": "slow" })).await.unwrap();
    assert_once_in_order(&runs.take(20).await, 20);
}

#[tokio::test]
async fn full_storage_refuses_new_events_and_keeps_the_waiting_runs() {
    let rig = rig_with_slow_paused("waiting_max_bytes = '4 MiB'").await;
    let mut accepted = 0;
    let offer = async |n: u64| {
        let body = json!({ "n": n, "pad": "x".repeat(100_000) }).to_string();
        anyhow::Ok(rig.jetstream.publish("weir.start.slow", body.into()).await?.await?)
    };
    // The events' stream empties into the room for waiting runs, until that is full too.
    eventually("both streams to be full", async || {
        while offer(accepted).await.is_ok() {
            accepted += 1;
            assert!(accepted < 300, "30 MB were accepted");
        }
        let stream = rig.jetstream.get_stream("WEIR_INTAKE").await?;
        ensure!(stream.cached_info().state.bytes >= 4 << 20);
        Ok(())
    })
    .await;

    rig.api("resume", json!({ "function": "slow" })).await.unwrap();
    eventually("room for a new event", async || offer(accepted).await).await;
    assert_once_in_order(&rig.stored("WEIR_RUNS", accepted + 1).await, accepted + 1);
}
