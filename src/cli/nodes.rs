//! `weir nodes`.

use clap::Args;
use serde::Deserialize;

use super::output::{counted, table};
use super::verb::VerbArgs;

/// List the nodes, and how many shards each one serves
#[derive(Args)]
pub struct Nodes {
    #[command(flatten)]
    verb: VerbArgs,
}

#[derive(Deserialize)]
struct Cluster {
    ready: bool,
    shards: u64,
    nodes: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    id: String,
    shards: u64,
    router: bool,
    leaving: bool,
}

impl Nodes {
    pub async fn run(self) -> anyhow::Result<()> {
        self.verb.show("nodes", &serde_json::json!({}), render).await
    }
}

fn render(cluster: Cluster) -> String {
    let rows = cluster.nodes.iter().map(|node| {
        let router = if node.router { "yes" } else { "" };
        let state = if node.leaving { "leaving" } else { "up" };
        [node.id.clone(), state.into(), node.shards.to_string(), router.into()]
    });
    let served: u64 = cluster.nodes.iter().map(|node| node.shards).sum();
    format!(
        "{}\n\n{}: {served} of {} served by {}.",
        table(["NODE", "STATE", "SHARDS", "ROUTER"], rows),
        if cluster.ready { "Ready" } else { "Not ready" },
        counted(cluster.shards, "shard"),
        counted(cluster.nodes.len() as u64, "node"),
    )
}
