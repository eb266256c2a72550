//! Backups, and streams that are deleted or restored alone. The requests are those that
//! `nats stream backup` and `nats stream restore` make.

use anyhow::ensure;
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::{Value, json};

use crate::support::{
    Release, Rig, STREAMS, assert_contains, assert_once_in_order, eventually, numbered,
    on_each_release,
};

const START: &str = "weir.start.f";

struct Backup {
    name: &'static str,
    /// The stream's settings and state.
    description: Value,
    chunks: Vec<Bytes>,
}

async fn request(rig: &Rig, subject: String, body: impl Into<Bytes>) -> Value {
    let reply = rig.client.request(subject, body.into()).await.unwrap();
    let reply = serde_json::from_slice::<Value>(&reply.payload).unwrap_or_default();
    assert_eq!(reply["error"], Value::Null);
    reply
}

async fn back_up(rig: &Rig, name: &'static str) -> Backup {
    let inbox = rig.client.new_inbox();
    let mut deliveries = rig.client.subscribe(inbox.clone()).await.unwrap();
    let wish = json!({ "deliver_subject": inbox }).to_string();
    let reply = request(rig, format!("$JS.API.STREAM.SNAPSHOT.{name}"), wish).await;
    let mut chunks = Vec::new();
    while let Some(chunk) = deliveries.next().await.filter(|chunk| !chunk.payload.is_empty()) {
        if let Some(acknowledgement) = chunk.reply {
            rig.client.publish(acknowledgement, Bytes::new()).await.unwrap();
        }
        chunks.push(chunk.payload);
    }
    Backup {
        name,
        description: json!({ "config": reply["config"], "state": reply["state"] }),
        chunks,
    }
}

/// The stream must not exist.
async fn restore(rig: &Rig, Backup { name, description, chunks }: Backup) {
    let reply =
        request(rig, format!("$JS.API.STREAM.RESTORE.{name}"), description.to_string()).await;
    for chunk in chunks.into_iter().chain([Bytes::new()]) {
        request(rig, reply["deliver_subject"].as_str().unwrap().into(), chunk).await;
    }
}

async fn create_again(rig: &Rig, name: &str) {
    let info = request(rig, format!("$JS.API.STREAM.INFO.{name}"), "").await;
    rig.jetstream.delete_stream(name).await.unwrap();
    request(rig, format!("$JS.API.STREAM.CREATE.{name}"), info["config"].to_string()).await;
}

async fn send(rig: &Rig, from: usize, to: u64) {
    rig.send(START, numbered(to, json!({})).skip(from)).await;
}

async fn stop(rig: &mut Rig) {
    rig.nodes.remove("n0").unwrap().terminate().await.success();
}

async fn a_backup_of_all_streams_carries_on_on_another_server(release: Release) {
    let mut rig = Rig::start("[functions.f]").await;
    send(&rig, 0, 10).await;
    rig.stored("WEIR_RUNS", 10).await;
    rig.api("pause", json!({ "function": "f" })).await.unwrap();
    send(&rig, 10, 20).await;
    stop(&mut rig).await;
    send(&rig, 20, 30).await;

    let mut other = Rig::on_release(release).await;
    for name in STREAMS {
        restore(&other, back_up(&rig, name).await).await;
    }
    other.start_nodes("[functions.f]", 1).await;
    send(&other, 30, 40).await;
    assert_eq!(other.stored("WEIR_RUNS", 10).await.len(), 10, "the pause is restored too");
    other.api("resume", json!({ "function": "f" })).await.unwrap();
    assert_once_in_order(&other.stored("WEIR_RUNS", 40).await, 40);
}

async fn events_run_after_their_stream_is_deleted_or_restored_alone(release: Release) {
    let mut rig = Rig::on_release(release).await;
    rig.start_nodes("[functions.f]", 1).await;
    send(&rig, 0, 20).await;
    rig.stored("WEIR_RUNS", 20).await;
    create_again(&rig, "WEIR_EVENTS").await;
    send(&rig, 20, 50).await;
    rig.stored("WEIR_RUNS", 50).await;

    let backup = back_up(&rig, "WEIR_EVENTS").await;
    send(&rig, 50, 60).await;
    rig.stored("WEIR_RUNS", 60).await;
    stop(&mut rig).await;
    rig.jetstream.delete_stream("WEIR_EVENTS").await.unwrap();
    restore(&rig, backup).await;
    rig.start_nodes("[functions.f]", 1).await;
    send(&rig, 60, 63).await;
    assert_once_in_order(&rig.stored("WEIR_RUNS", 63).await, 63);
}

#[tokio::test]
async fn a_lost_intake_or_bucket_is_named_and_stops_new_events_until_the_way_out_is_taken() {
    let cases = [
        ("WEIR_INTAKE", "delete WEIR_JOURNAL and WEIR_INTAKE", &["WEIR_JOURNAL"][..]),
        (
            "KV_WEIR_CLUSTER",
            "delete KV_WEIR_CLUSTER, WEIR_JOURNAL",
            &["WEIR_JOURNAL", "WEIR_INTAKE"],
        ),
    ];
    for (lost, way_out, others) in cases {
        let (mut rig, http) = Rig::with_http("[functions.f]", &[]).await;
        send(&rig, 0, 5).await;
        rig.stored("WEIR_RUNS", 5).await;
        create_again(&rig, lost).await;
        let probe = eventually("the node to name the stream", async || {
            let probe = http.get("/readyz").await;
            ensure!(probe.body.contains(way_out), "{}", probe.body);
            Ok(probe)
        });
        let probe = probe.await;
        assert_eq!(probe.status, 503);
        assert_contains(&probe.body, &format!("{lost} lacks"));
        assert!(rig.jetstream.publish(START, "{}".into()).await.unwrap().await.is_err());
        let doctor = rig.weir(&["doctor"]).run().await;
        assert_contains(&doctor.stdout, way_out);
        doctor.failure(1);

        for name in others {
            rig.jetstream.delete_stream(name).await.unwrap();
        }
        rig.ready().await;
        send(&rig, 5, 10).await;
        assert_once_in_order(&rig.stored("WEIR_RUNS", 10).await, 10);
    }
}

#[tokio::test]
async fn a_node_that_joins_again_undoes_no_deploy() {
    let (mut rig, http) = Rig::with_http("[functions.f]", &[]).await;
    rig.folder.write("weir.toml", "[functions.f]\n[functions.g]");
    let deployed = rig.serve("n1").spawn();
    rig.nodes.insert("n1".into(), deployed);
    rig.ready().await;
    send(&rig, 0, 5).await;
    rig.stored("WEIR_RUNS", 5).await;
    rig.nodes.remove("n1").unwrap().terminate().await.success();

    create_again(&rig, "WEIR_INTAKE").await;
    eventually("the node to stop serving", async || {
        ensure!(http.get("/readyz").await.body.contains("lacks"));
        Ok(())
    })
    .await;
    rig.jetstream.delete_stream("WEIR_JOURNAL").await.unwrap();
    rig.ready().await;
    assert_eq!(rig.api("status", json!({})).await.unwrap()["revision"], 2);
}

on_each_release!(
    a_backup_of_all_streams_carries_on_on_another_server,
    events_run_after_their_stream_is_deleted_or_restored_alone
);
