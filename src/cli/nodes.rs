//! `weir nodes`.

use super::output::{counted, table};
use crate::protocol::api::NodesReply;

pub fn render(cluster: NodesReply) -> String {
    let rows = cluster.nodes.iter().map(|node| {
        let router = if node.router { "yes" } else { "" };
        let state = if node.answering { "up" } else { "silent" };
        let commit = if node.answering { format!("{} ms", node.commit_ms) } else { "-".into() };
        [node.id.to_string(), state.into(), node.shards.to_string(), commit, router.into()]
    });
    let served: u16 = cluster.nodes.iter().map(|node| node.shards).sum();
    format!(
        "{}\n\n{}: {served} of {} served by {}.{}",
        table(["NODE", "STATE", "SHARDS", "COMMIT", "ROUTER"], rows),
        if cluster.ready { "Ready" } else { "Not ready" },
        counted(cluster.shards.into(), "shard"),
        counted(cluster.nodes.len() as u64, "node"),
        String::from_iter(cluster.warnings.iter().map(|it| format!("\n\nWarning: {it}"))),
    )
}
