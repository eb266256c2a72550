//! Which node's file is live while a deploy or a rollback is under way.

use serde_json::json;

use super::cluster::Cluster;

fn file(name: &str) -> String {
    format!("[functions.{name}]")
}

/// Returns the name of the file that is live afterwards.
async fn restart(cluster: &mut Cluster, node: usize, name: &str) -> String {
    cluster.deploy(node, &file(name));
    cluster.settle().await;
    let live = cluster.context(node).refresh_config().await.unwrap();
    live.config.functions.keys().next().unwrap().to_string()
}

#[tokio::test(start_paused = true)]
async fn an_old_node_that_comes_back_undoes_neither_a_deploy_nor_an_apply() {
    let mut cluster = Cluster::ready(&file("a"), 2).await;
    assert_eq!(restart(&mut cluster, 1, "b").await, "b");
    assert_eq!(restart(&mut cluster, 0, "a").await, "b");
    cluster.call("apply", json!({ "toml": file("c") })).await;
    assert_eq!(restart(&mut cluster, 0, "a").await, "c");
    assert_eq!(restart(&mut cluster, 0, "b").await, "c");
    assert_eq!(restart(&mut cluster, 1, "b").await, "c");
}

#[tokio::test(start_paused = true)]
async fn an_earlier_file_comes_back_once_every_live_node_has_it() {
    let mut cluster = Cluster::ready(&file("a"), 3).await;
    for node in 0..3 {
        assert_eq!(restart(&mut cluster, node, "b").await, "b");
    }
    assert_eq!(restart(&mut cluster, 0, "a").await, "b");
    cluster.nodes.remove(&2);
    assert_eq!(restart(&mut cluster, 1, "a").await, "a");
    assert_eq!(restart(&mut cluster, 2, "b").await, "a");
}
