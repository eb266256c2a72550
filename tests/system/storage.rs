//! Storage is reclaimed, and capped.

use anyhow::ensure;
use async_nats::jetstream::consumer::pull;
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::support::{
    DEADLINE, Release, Rig, assert_once_in_order, eventually, numbered, on_each_release,
};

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

#[tokio::test]
async fn a_lower_cap_on_events_removes_none_that_wait() {
    let caps = |events| format!("waiting_max_bytes = '4 MiB'\nevents_max_bytes = '{events}'");
    let rig = rig_with_slow_paused(&caps("100 MiB")).await;
    rig.send("weir.start.slow", numbered(160, json!({ "pad": "x".repeat(100_000) }))).await;
    let toml = format!("{FUNCTIONS}[storage]\n{}", caps("4 MiB"));
    assert_eq!(rig.api("apply", json!({ "toml": toml })).await.unwrap()["would_die"], 0);

    rig.api("resume", json!({ "function": "slow" })).await.unwrap();
    assert_once_in_order(&rig.stored("WEIR_RUNS", 160).await, 160);
    eventually("the cap to be set", async || {
        let events = rig.jetstream.get_stream("WEIR_EVENTS").await?;
        ensure!(events.cached_info().config.max_bytes == 4 << 20);
        Ok(())
    })
    .await;
}

/// Large and small runs take turns, so a stream that is nearly full would reorder them.
async fn runs_wait_in_order_for_a_durable_consumer_that_has_let_the_stream_fill(release: Release) {
    const RUNS: u64 = 240;
    let mut rig = Rig::on_release(release).await;
    rig.start_nodes("[functions.f]\n[storage]\nruns_max_bytes = '4 MiB'", 1).await;
    let (durable_name, filter_subject) = (Some("mailer".into()), "weir.admitted.f".into());
    let config = pull::Config { durable_name, filter_subject, ..Default::default() };
    let consumer = rig.jetstream.create_consumer_on_stream(config, "WEIR_RUNS").await.unwrap();
    let body = |n| json!({ "n": n, "pad": "x".repeat(if n % 2 == 0 { 90_000 } else { 9 }) });
    rig.send("weir.start.f", (0..RUNS).map(body)).await;
    eventually("status to name the consumer", async || {
        ensure!(rig.weir(&["status"]).run().await.success().contains("consumer mailer"));
        let line = rig.api("status", json!({ "function": "f", "key": "" })).await?;
        ensure!(line["blockers"][0]["code"] == "storage_full", "{line}");
        Ok(())
    })
    .await;

    let mut runs = consumer.messages().await.unwrap();
    for n in 0..RUNS {
        let run = timeout(DEADLINE, runs.next()).await.unwrap().unwrap().unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&run.payload).unwrap()["n"], n);
        run.ack().await.unwrap();
    }
    let stream = rig.jetstream.get_stream("WEIR_RUNS").await.unwrap();
    assert_eq!(stream.cached_info().state.last_sequence, RUNS);
}

async fn the_runs_of_one_function_make_room_beside_the_unread_ones_of_another(release: Release) {
    let mut rig = Rig::on_release(release).await;
    rig.start_nodes(&format!("{FUNCTIONS}[storage]\nruns_max_bytes = '4 MiB'"), 1).await;
    let (durable_name, filter_subject) = (Some("idle".into()), "weir.admitted.slow".into());
    let config = pull::Config { durable_name, filter_subject, ..Default::default() };
    let consumer = rig.jetstream.create_consumer_on_stream(config, "WEIR_RUNS").await.unwrap();
    for n in 0..3 {
        rig.send("weir.start.slow", [json!({ "n": n })]).await;
        rig.send("weir.start.quick", numbered(50, json!({ "pad": "x".repeat(90_000) }))).await;
        eventually("all runs to be stored", async || {
            let stream = rig.jetstream.get_stream("WEIR_RUNS").await?;
            ensure!(stream.cached_info().state.last_sequence == 51 * (n + 1));
            Ok(())
        })
        .await;
    }
    let mut runs = consumer.messages().await.unwrap();
    for n in 0..3 {
        let run = timeout(DEADLINE, runs.next()).await.unwrap().unwrap().unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&run.payload).unwrap()["n"], n);
    }
}

#[tokio::test]
async fn status_names_a_cap_that_a_node_was_started_with_and_jetstream_cannot_hold() {
    let mut rig = Rig::start(FUNCTIONS).await;
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    rig.start_nodes(&format!("{FUNCTIONS}[storage]\nruns_max_bytes = '1000 PiB'"), 1).await;
    eventually("a warning", async || {
        ensure!(rig.weir(&["status"]).run().await.success().contains("Lower the caps"));
        Ok(())
    })
    .await;
}

on_each_release!(
    runs_wait_in_order_for_a_durable_consumer_that_has_let_the_stream_fill,
    the_runs_of_one_function_make_room_beside_the_unread_ones_of_another
);
