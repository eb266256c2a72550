//! Nodes on a leaf node, with their streams on its hub.

use anyhow::ensure;
use async_nats::ConnectOptions;
use async_nats::jetstream::ContextBuilder;
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::timeout;

use super::{FUNCTION, is_unready_with, padded, server};
use crate::support::{
    DEADLINE, Folder, Launch, Nats, Release, Rig, STREAMS, assert_contains, assert_once_in_order,
    eventually, free_port, numbered, on_each_release,
};

const ON_HUB: [&str; 2] = ["--js-domain", "hub"];

fn hub_config(port: u16, more: &str) -> String {
    format!("jetstream {{ domain: hub }}\nleafnodes {{ listen: \"127.0.0.1:{port}\" }}\n{more}")
}

/// The leaf has a JetStream of its own.
fn leaf_config(port: u16, more: &str) -> String {
    let remote = format!("{{ url: \"nats://127.0.0.1:{port}\" }}");
    format!(
        "server_name: leaf\njetstream {{ domain: edge }}\nleafnodes {{ remotes: [{remote}] }}\n{more}"
    )
}

/// Returns once the leaf has its link.
async fn leaf_of(port: u16, release: Release, more: &str) -> Rig {
    let mut leaf = server(release, &leaf_config(port, more)).await;
    leaf.jetstream =
        ContextBuilder::new().timeout(DEADLINE).domain("hub").build(leaf.client.clone());
    eventually("the link", async || Ok(leaf.client.request("$JS.hub.API.INFO", "".into()).await?))
        .await;
    leaf
}

async fn hub_and_leaf(release: Release, on_hub: &str, on_leaf: &str) -> (Rig, Rig) {
    let port = free_port();
    let hub = server(release, &format!("server_name: hub\n{}", hub_config(port, on_hub))).await;
    (hub, leaf_of(port, release, on_leaf).await)
}

async fn start_on_leaf(leaf: &mut Rig, id: &str, more: &[&str]) {
    leaf.nodes.clear();
    let serve = leaf.weir(&["serve", "--config", "weir.toml", "--http", "off", "--node-id", id]);
    leaf.nodes.insert(id.into(), serve.args(&ON_HUB).args(more).spawn());
    leaf.ready().await;
}

fn assert_link_held(hub: &Nats, leaf: &Nats) {
    for log in hub.logs().chain(leaf.logs()) {
        assert!(!log.contains("maximum payload"), "{log}");
    }
}

/// The runs wait through a failover, die, are replayed, and run.
async fn large_runs_cross(hub: &Nats, mut leaf: Rig) {
    start_on_leaf(&mut leaf, "n0", &[]).await;
    leaf.steer("pause").await;
    leaf.send("weir.start.f", padded(3, 1_000_000)).await;
    leaf.has_waiting(3).await;
    start_on_leaf(&mut leaf, "n1", &[]).await;
    let mut letters = leaf.watch("weir.dead.*").await;
    leaf.steer("cancel").await;
    letters.take(3).await;
    eventually("three letters", async || {
        ensure!(leaf.jetstream.get_stream("WEIR_DEAD").await?.cached_info().state.messages == 3);
        Ok(())
    })
    .await;
    let replay = leaf.weir(&["dead", "replay", "--all"]).args(&ON_HUB).run().await;
    assert_contains(&replay.success(), "Replayed 3");
    let body = json!({ "n": 3, "pad": "x".repeat(900_000) });
    leaf.api("submit", json!({ "function": "f", "data": body })).await.unwrap();

    let mut runs = leaf.watch("weir.runs.f").await;
    leaf.steer("resume").await;
    assert_once_in_order(&runs.take(4).await, 4);
    assert_link_held(hub, &leaf.nats);
}

async fn large_runs_wait_behind_a_leaf(release: Release) {
    let (hub, leaf) = hub_and_leaf(release, "", "").await;
    large_runs_cross(&hub.nats, leaf).await;
}

#[tokio::test]
#[ignore = "matrix: needs the newest NATS"]
async fn large_runs_wait_behind_a_leaf_of_a_cluster() {
    let (folder, ports) = (Folder::new(), [(); 3].map(|()| free_port()));
    let mut launches = Launch::cluster(3, &[]);
    for (launch, port) in launches.iter_mut().zip(ports) {
        let file = folder.write(&format!("{port}.conf"), hub_config(port, ""));
        launch.arguments.push(format!("--config={file}"));
    }
    let hub = Nats::start_cluster(&folder, Release::Newest, launches).await;
    large_runs_cross(&hub, leaf_of(ports[0], Release::Newest, "").await).await;
    let on_hub = Rig::on(hub, folder, ConnectOptions::new()).await;
    assert_eq!(on_hub.stream_info("WEIR_INTAKE").await["config"]["num_replicas"], 3);
}

async fn a_hub_that_allows_less_than_its_leaf_sets_the_limit(release: Release) {
    let (hub, mut leaf) = hub_and_leaf(release, "", "max_payload: 8MB").await;
    start_on_leaf(&mut leaf, "n0", &[]).await;
    let mut runs = leaf.watch("weir.runs.f").await;
    let almost_too_large =
        leaf.jetstream.publish("weir.start.f", vec![b' '; (1 << 20) - 100].into());
    assert_contains(
        &almost_too_large.await.unwrap().await.unwrap_err().to_string(),
        "exceeds maximum",
    );
    leaf.send("weir.start.f", padded(2, (1 << 20) - (8 << 10) - 20)).await;
    assert_once_in_order(&runs.take(2).await, 2);
    assert_contains(&leaf.weir(&["doctor"]).args(&ON_HUB).run().await.stdout, "--max-payload");
    assert_link_held(&hub.nats, &leaf.nats);
}

async fn the_limit_of_a_leaf_holds_for_the_nodes_on_its_hub_too(release: Release) {
    let (mut hub, mut leaf) = hub_and_leaf(release, "max_payload: 8MB", "max_payload: 4MB").await;
    hub.start_nodes(FUNCTION, 1).await;
    hub.nodes.clear();
    leaf.assert_refused(&ON_HUB, "Give --max-payload").await;
    start_on_leaf(&mut leaf, "n1", &["--max-payload", "4MB"]).await;
    let mut runs = leaf.watch("weir.runs.f").await;
    leaf.send("weir.start.f", padded(1, 4_000_000)).await;
    runs.take(1).await;

    leaf.nodes.clear();
    hub.start_nodes(&format!("{FUNCTION}[storage]\nduplicate_window = '1m'"), 1).await;
    let config = eventually("the router to set up the streams", async || {
        let config = hub.stream_info("WEIR_EVENTS").await["config"].take();
        ensure!(config["duplicate_window"] == 60_000_000_000_u64);
        Ok(config)
    });
    assert_eq!(config.await["max_msg_size"], (4 << 20) - (7 << 10));
}

#[tokio::test]
#[ignore = "matrix: needs a NATS that limits a leaf's messages"]
async fn a_hub_that_allows_less_than_usual_is_found_out_at_the_start() {
    let (hub, mut leaf) = hub_and_leaf(Release::Newest, "max_payload: 512KB", "").await;
    let wrong = leaf.serve("n0").args(&ON_HUB).args(&["--max-payload", "1MB"]);
    assert_contains(&wrong.run().await.failure(1), "does not get from this leaf node");
    assert_eq!(hub.stream_count().await, 0);
    start_on_leaf(&mut leaf, "n0", &[]).await;
    assert_contains(&leaf.nodes["n0"].stderr(), "tries half of that");
    start_on_leaf(&mut leaf, "n1", &[]).await;
    assert!(!leaf.nodes["n1"].stderr().contains("tries half of that"), "the result is not noted");
    let mut runs = leaf.watch("weir.runs.f").await;
    leaf.send("weir.start.f", padded(2, 510_000)).await;
    assert_once_in_order(&runs.take(2).await, 2);
}

async fn a_durable_subscription_reaches_the_hub(release: Release) {
    let (_hub, mut leaf) = hub_and_leaf(release, "", "").await;
    start_on_leaf(&mut leaf, "n0", &[]).await;
    let client = weir::Client::new(leaf.client.clone()).with_domain("hub");
    let mut runs = client.subscribe_durable("f", "mine").await.unwrap();
    client.start("f", weir::Event::default()).await.unwrap();
    timeout(DEADLINE, runs.next()).await.unwrap().unwrap().ack().await.unwrap();
}

async fn a_node_that_would_use_a_second_domain_is_refused(release: Release) {
    let (mut hub, leaf) = hub_and_leaf(release, "", "").await;
    hub.start_nodes(FUNCTION, 1).await;
    let mut runs = leaf.watch("weir.runs.f").await;
    leaf.send("weir.start.f", numbered(1, json!({}))).await;
    runs.take(1).await;
    leaf.assert_refused(&[], "Give all nodes the same --js-domain").await;
}

/// The leaf's node starts while the hub is away, so nothing can stop it.
async fn nodes_stop_while_two_domains_have_their_streams(release: Release) {
    let (mut hub, mut leaf) = hub_and_leaf(release, "", "").await;
    let http = hub.start_with_http(&[]);
    hub.ready().await;
    hub.nats.kill(0);
    leaf.start_nodes(FUNCTION, 1).await;
    leaf.nodes.clear();
    hub.nats.restart(0).await;
    is_unready_with(http, "another JetStream domain has the streams").await;
    for stream in STREAMS {
        leaf.call_jetstream(&format!("STREAM.DELETE.{stream}"), json!(null)).await;
    }
    hub.ready().await;
}

on_each_release!(
    large_runs_wait_behind_a_leaf,
    a_hub_that_allows_less_than_its_leaf_sets_the_limit,
    the_limit_of_a_leaf_holds_for_the_nodes_on_its_hub_too,
    a_durable_subscription_reaches_the_hub,
    a_node_that_would_use_a_second_domain_is_refused,
    nodes_stop_while_two_domains_have_their_streams,
);
