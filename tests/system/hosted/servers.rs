//! Servers that are slow to write to, about to stop, or out of disk.

use std::time::Duration;

use async_nats::ConnectOptions;
use rustix::process::Signal;
use serde_json::json;

use super::{FUNCTION, padded, server};
use crate::support::{
    Folder, Launch, Nats, Release, Rig, assert_contains, assert_never_too_fast,
    assert_once_in_order, eventually, numbered, on_each_release,
};

/// The node stands still once it has asked for the bodies, so the server must hold all the replies.
async fn large_waiting_runs_make_no_slow_consumer(release: Release) {
    const RUNS: u64 = 200;
    let mut rig = server(release, "").await;
    let keyed = "[functions.f]\nthrottle = { limit = 1, period = '1s', key = 'event.headers.n' }";
    rig.start_nodes(keyed, 1).await;
    rig.steer("pause").await;
    let body = bytes::Bytes::from(vec![b'x'; 500_000]);
    for n in 0..RUNS {
        let headers = async_nats::HeaderMap::from_iter([("n".parse().unwrap(), n.into())]);
        let sent = rig.jetstream.publish_with_headers("weir.start.f", headers, body.clone());
        sent.await.unwrap().await.unwrap();
    }
    rig.has_waiting(RUNS).await;

    rig.client
        .publish_with_reply("weir.api.resume", "nobody", r#"{"function":"f"}"#.into())
        .await
        .unwrap();
    let mut gets = rig.watch("$JS.API.STREAM.MSG.GET.WEIR_INTAKE").await;
    gets.take(16).await;
    rig.nodes["n0"].freeze();
    tokio::time::sleep(Duration::from_secs(1)).await;
    rig.nodes["n0"].thaw();
    eventually("all runs", async || {
        anyhow::ensure!(rig.stream_info("WEIR_RUNS").await["state"]["last_seq"] == RUNS);
        Ok(())
    })
    .await;
    assert_eq!(rig.nats.monitor(0).get("/varz").await.json(200)["slow_consumers"], 0);
}

/// The server keeps its clients for a minute, so only its notice can have moved the node.
#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn a_node_leaves_a_server_in_lame_duck_mode() {
    for release in [Release::Stable, Release::Newest] {
        let folder = Folder::new();
        let config =
            folder.write("nats.conf", "lame_duck_grace_period: '60s'\nlame_duck_duration: '2m'");
        let nats =
            Nats::start_cluster(&folder, release, Launch::cluster(3, &["--config", &config])).await;
        let (urls, options) = (nats.urls(), ConnectOptions::new());
        let mut rig = Rig::on(nats, folder, options).await;
        rig.folder.write("weir.toml", "[functions.f]\nthrottle = { limit = 100, period = '1s' }");
        rig.nodes.insert("n0".into(), rig.serve("n0").env("NATS_URL", &urls[0]).spawn());
        rig.ready().await;
        let mut runs = rig.watch("weir.runs.f").await;
        rig.send("weir.start.f", numbered(400, json!({}))).await;
        runs.take(20).await;

        rig.nats.server(0).process.signal(Signal::USR2).unwrap();
        eventually("all four connections to move", async || {
            let log = rig.nodes["n0"].stderr();
            anyhow::ensure!(log.matches("left a server that is stopping").count() == 4, log);
            Ok(())
        })
        .await;
        let stored = rig.stored("WEIR_RUNS", 400).await;
        assert_once_in_order(&stored, 400);
        assert_never_too_fast(&stored, Duration::from_millis(10), 1);
        assert!(!rig.nodes["n0"].stderr().contains("lost a connection"));
    }
}

/// A limit on the size of the server's files stands in for a full disk. Newer servers refuse all
/// writes to a stream from then on, and older ones only while the limit lasts.
#[cfg(target_os = "linux")]
async fn a_server_that_takes_no_writes_makes_its_nodes_unready(release: Release) {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let mut rig = server(release, "").await;
    let http = rig.start_with_http(&[]);
    rig.ready().await;
    rig.send("weir.start.f", padded(1, 10)).await;
    rig.stored("WEIR_RUNS", 1).await;
    let server = Pid::from_child(&rig.nats.server(0).process.child);
    let limit = |current| {
        prlimit(Some(server), Resource::Fsize, Rlimit { current, maximum: None }).unwrap()
    };
    limit(Some(1));
    rig.client.publish("weir.start.f", "{}".into()).await.unwrap();
    super::is_unready_with(http, "takes no writes").await;
    rig.warns_of("restart NATS").await;
    assert_eq!(rig.api("nodes", json!({})).await.unwrap()["ready"], false);

    limit(None);
    if release.program().version >= [2, 14, 0] {
        let doctor = rig.weir(&["doctor"]).run().await;
        assert_contains(&doctor.stdout, "PROBLEM  writes");
        super::is_unready_with(http, "takes no writes").await;
    }
    rig.nats.restart(0).await;
    rig.ready().await;
    let mut runs = rig.watch("weir.runs.f").await;
    rig.send("weir.start.f", padded(1, 10)).await;
    runs.take(1).await;
}

async fn a_stream_that_forbids_deletes_still_takes_writes(release: Release) {
    let mut rig = server(release, "").await;
    rig.start_nodes(FUNCTION, 1).await;
    let mut audit = rig.stream_info("WEIR_AUDIT").await["config"].take();
    audit["deny_delete"] = true.into();
    rig.call_jetstream("STREAM.UPDATE.WEIR_AUDIT", audit).await;
    assert_contains(&rig.weir(&["doctor"]).run().await.stdout, "no stream reports a failed write");
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn three_replicas_that_sync_every_write_keep_a_key_in_order_beside_other_events() {
    let folder = Folder::new();
    let config = folder.write("nats.conf", "jetstream { sync_interval: always }");
    let launches = Launch::cluster(3, &["--config", &config]);
    let nats = Nats::start_cluster(&folder, Release::Newest, launches).await;
    let mut rig = Rig::on(nats, folder, ConnectOptions::new()).await;
    let paced = "[functions.paced]\nthrottle = { limit = 100, period = '1s' }";
    rig.start_nodes(&format!("{FUNCTION}{paced}"), 1).await;
    rig.send("weir.start.paced", numbered(300, json!({}))).await;
    rig.send("weir.start.f", numbered(900, json!({}))).await;

    let stored = rig.stored("WEIR_RUNS", 1200).await;
    let of = |function| stored.iter().filter(move |run| run.0.subject.ends_with(function));
    assert_once_in_order(of(".f"), 900);
    assert_once_in_order(of(".paced"), 300);
    assert_never_too_fast(of(".paced"), Duration::from_millis(10), 1);
    assert_contains(&rig.weir(&["doctor"]).run().await.stdout, "a commit takes");
}

on_each_release!(
    large_waiting_runs_make_no_slow_consumer,
    a_stream_that_forbids_deletes_still_takes_writes
);

#[cfg(target_os = "linux")]
mod disks {
    use super::*;

    on_each_release!(a_server_that_takes_no_writes_makes_its_nodes_unready);
}
