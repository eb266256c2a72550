//! How many replicas the streams get when nobody asks for a number.

use anyhow::ensure;
use async_nats::ConnectOptions;
use serde_json::json;

use crate::support::{
    Folder, Launch, Nats, Release, Rig, STREAMS, assert_contains, assert_once_in_order, eventually,
    free_port, numbered, on_each_release,
};

async fn start_node(rig: &mut Rig, arguments: &[&str]) {
    rig.nodes.clear();
    rig.folder.write("weir.toml", "[functions.f]");
    let node = rig.weir(&["serve", "--config", "weir.toml", "--http", "off", "--node-id", "n0"]);
    rig.nodes.insert("n0".into(), node.args(arguments).spawn());
    rig.ready().await;
}

async fn assert_replicas(rig: &Rig, count: usize) {
    for name in STREAMS {
        eventually(name, async || {
            let reply = crate::faults::stream_api(rig, &format!("INFO.{name}")).await?;
            ensure!(reply["config"]["num_replicas"] == count, "{reply}");
            Ok(())
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn streams_with_one_replica_get_three_once_the_cluster_can_hold_them() {
    let folder = Folder::new();
    let nats = Nats::cluster(&folder, Release::Replicating).await;
    let mut rig = Rig::on(nats, folder, ConnectOptions::new()).await;
    start_node(&mut rig, &["--replicas", "1"]).await;
    assert_replicas(&rig, 1).await;
    rig.send("weir.start.f", numbered(5, json!({}))).await;

    start_node(&mut rig, &[]).await;
    assert_replicas(&rig, 3).await;
    assert_once_in_order(&rig.stored("WEIR_RUNS", 5).await, 5);

    // These servers do not advertise each other.
    let doctor = async |urls: String| rig.weir(&["doctor", "--nats", &urls]).run().await.stdout;
    assert_contains(&doctor(rig.nats.urls().remove(0)).await, "advertises no other");
    assert!(!doctor(rig.nats.url()).await.contains("advertises no other"));
}

#[tokio::test]
#[ignore = "matrix: needs the newest NATS"]
async fn a_cluster_of_two_gets_one_replica_and_status_says_so() {
    let folder = Folder::new();
    let nats = Nats::start(&folder, Release::Newest, Launch::cluster(2, &[])).await;
    let mut rig = Rig::on(nats, folder, ConnectOptions::new()).await;
    start_node(&mut rig, &[]).await;
    assert_replicas(&rig, 1).await;
    let warnings = eventually("a warning", async || {
        let warnings = rig.api("status", json!({})).await?["warnings"].take();
        ensure!(warnings[0].is_string());
        Ok(warnings.to_string())
    });
    assert_contains(&warnings.await, "has 1 of 3 replicas");
}

/// A leaf node names a cluster in its `INFO`, although it is alone.
async fn a_leaf_node_with_its_own_jetstream_is_a_single_server(release: Release) {
    let (folder, port) = (Folder::new(), free_port());
    let _hub = Nats::configured(
        &folder,
        Release::Default,
        &format!("leafnodes {{ listen: \"127.0.0.1:{port}\" }}"),
    )
    .await;
    let config = format!(
        "server_name: leaf\njetstream {{ domain: edge }}\nleafnodes {{ remotes: [{{ url: \"nats://127.0.0.1:{port}\" }}] }}"
    );
    let leaf = Nats::configured(&folder, release, &config).await;
    let mut rig = Rig::on(leaf, folder, ConnectOptions::new()).await;
    start_node(&mut rig, &["--js-domain", "edge"]).await;
    assert_replicas(&rig, 1).await;
    assert_eq!(rig.api("status", json!({})).await.unwrap()["warnings"], json!([]));
}

on_each_release!(a_leaf_node_with_its_own_jetstream_is_a_single_server);
