//! How many replicas the streams get when nobody asks for a number.

use anyhow::ensure;
use async_nats::ConnectOptions;
use serde_json::json;

use crate::support::{
    Folder, Launch, Nats, Release, Rig, STREAMS, assert_contains, assert_once_in_order, eventually,
    free_port, numbered,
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
            let reply = crate::faults::ask(rig, &format!("INFO.{name}")).await?;
            ensure!(reply["config"]["num_replicas"] == count, "{reply}");
            Ok(())
        })
        .await;
    }
}

#[tokio::test]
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
}

#[tokio::test]
async fn a_cluster_of_two_gets_one_replica_and_status_says_so() {
    let (folder, routes) =
        (Folder::new(), [(); 2].map(|()| format!("nats://127.0.0.1:{}", free_port())));
    let launches = [0, 1].map(|index| Launch {
        arguments: vec![
            format!("--server_name=s{index}"),
            "--cluster_name=pair".into(),
            format!("--cluster={}", routes[index]),
            format!("--routes={}", routes[1 - index]),
        ],
        ..Launch::default()
    });
    let nats = Nats::start(&folder, Release::Suite("forky"), launches).await;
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

/// It names a cluster, although it is alone.
#[tokio::test]
async fn an_old_leaf_node_with_its_own_jetstream_is_a_single_server() {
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
    let leaf = Nats::configured(&folder, Release::Suite("bookworm"), &config).await;
    let mut rig = Rig::on(leaf, folder, ConnectOptions::new()).await;
    start_node(&mut rig, &["--js-domain", "edge"]).await;
    assert_replicas(&rig, 1).await;
    assert_eq!(rig.api("status", json!({})).await.unwrap()["warnings"], json!([]));
}
