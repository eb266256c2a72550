//! A real Prometheus with `nats/prometheus.yml` and `nats/alerts.yml`.

use std::fs;

use anyhow::ensure;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::net::TcpStream;

use super::{items, text, tool};
use crate::support::{Folder, Http, Weir, assert_contains, eventually, free_port};

/// Runs Prometheus on that file until it has scraped every node and no critical alert applies.
/// `name` and `port` are where the deployment offers the nodes.
pub async fn assert_satisfied(
    folder: &Folder,
    config: &str,
    (name, port): (&str, &Value),
    nodes: &[Http],
) {
    let original = fs::read_to_string(folder.path(config)).unwrap();
    let lookup = format!("dns_sd_configs: [{{ names: [{name}], type: A, port: {port} }}]");
    assert_contains(&original, &lookup);
    // This is 127.0.0.1 under a name that a node does not take for its own, so it wants the token.
    let targets = Vec::from_iter(nodes.iter().map(|it| format!("[::ffff:127.0.0.1]:{}", it.port)));
    let found = format!("static_configs: {}", json!([{ "targets": targets }]));
    // The shorter intervals only save time.
    let config = folder.write(config, original.replace(&lookup, &found).replace(": 15s", ": 1s"));

    let http = Http { port: free_port() };
    let prometheus = Weir::program(folder, &tool("prometheus"), "prometheus").args(&[
        &format!("--config.file={config}"),
        &format!("--web.listen-address=127.0.0.1:{}", http.port),
        "--storage.tsdb.path=prometheus-data",
    ]);
    let mut prometheus = prometheus.spawn();
    eventually("Prometheus to start", async || {
        prometheus.assert_running();
        TcpStream::connect(("127.0.0.1", http.port)).await?;
        ensure!(http.get("/-/ready").await.status == 200);
        Ok(())
    })
    .await;

    let ask =
        async |path: &str| http.get(&format!("/api/v1/{path}")).await.json(200)["data"].take();
    let matches = async |query: &str| {
        let query = utf8_percent_encode(query, NON_ALPHANUMERIC);
        items(&ask(&format!("query?query={query}")).await["result"]).count()
    };
    let groups = ask("rules").await;
    let rules = items(&groups["groups"][0]["rules"]);
    let critical = Vec::from_iter(rules.filter(|rule| rule["labels"]["severity"] == "critical"));
    assert!(critical.iter().any(|rule| rule["name"] == "WeirDown"), "{groups}");
    eventually("the alerts to be satisfied", async || {
        ensure!(matches("weir_shards_served").await == nodes.len(), ask("targets").await);
        for rule in &critical {
            ensure!(matches(text(&rule["query"])).await == 0, "{} applies", rule["name"]);
        }
        Ok(())
    })
    .await;
}
