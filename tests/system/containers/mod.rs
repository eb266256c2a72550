//! `nats/compose.yaml` and `nats/kubernetes.yaml`, without a container engine.
//!
//! Docker Compose and kubectl read the files. The commands and variables that they find are then run
//! as plain processes, with each address moved to loopback and each path into the test's folder.

mod compose;
mod kubernetes;
mod prometheus;

use std::collections::BTreeMap;
use std::fs;

use anyhow::ensure;
use serde_json::{Value, json};

use crate::deployment::shipped;
use crate::local::debian;
use crate::support::{Folder, Http, Process, Rig, Weir, assert_contains, eventually, free_port};

/// The path of a program from Debian 13, whose package has the same name.
fn tool(name: &str) -> String {
    debian::unpacked_file(name, name, Some("trixie")).unwrap().display().to_string()
}

/// The commands that a shipped file shows in the comment at its top.
fn header_commands(file: &str) -> String {
    let text = fs::read_to_string(shipped(file)).unwrap();
    let header = text.lines().take_while(|line| line.starts_with('#'));
    header.filter_map(|line| line.strip_prefix("#   ")).map(|line| format!("{line}\n")).collect()
}

/// Copies the shipped files to where a checkout has them, so that a header's commands find them.
fn check_out(folder: &Folder) {
    for file in fs::read_dir(shipped("")).unwrap().map(Result::unwrap) {
        let name = file.file_name().into_string().unwrap();
        // A developer may keep real secrets there.
        if name != ".env" {
            folder.write(&format!("nats/{name}"), fs::read(file.path()).unwrap());
        }
    }
    folder.write("examples/weir.toml", include_str!("../../../examples/weir.toml"));
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("expected text, and found {value}"))
}

/// The items of a list, which a file may leave out if it is empty.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Text in a container's settings, and what stands for it on this machine.
#[derive(Clone, Default)]
struct Mapping(Vec<(String, String)>);

impl Mapping {
    fn add(&mut self, inside: impl Into<String>, outside: impl Into<String>) {
        self.0.push((inside.into(), outside.into()));
    }

    fn apply(&self, text: &str) -> String {
        self.0.iter().fold(text.into(), |text, (inside, outside)| text.replace(inside, outside))
    }
}

/// Runs the command of `nats/Dockerfile` with these variables. `port` is where other containers
/// expect the node's HTTP, and the result is where it is on this machine.
fn start_node(
    rig: &mut Rig,
    name: &str,
    variables: &BTreeMap<String, String>,
    port: &Value,
    mut mapping: Mapping,
) -> Http {
    let dockerfile = fs::read_to_string(shipped("Dockerfile")).unwrap();
    let words = |instruction| -> Vec<&str> {
        let list = dockerfile.lines().find_map(|line| line.strip_prefix(instruction));
        serde_json::from_str(list.unwrap()).unwrap()
    };
    assert_eq!(words("ENTRYPOINT "), ["weir"]);

    let (everywhere, http) = (format!("0.0.0.0:{port}"), Http { port: free_port() });
    assert_eq!(variables.get("WEIR_HTTP"), Some(&everywhere), "only then can others reach it");
    mapping.add(everywhere, format!("127.0.0.1:{}", http.port));
    // A container is a host of its own, and a node names itself after its host.
    let mut node = Weir::new(&rig.folder, &words("CMD ")).env("HOSTNAME", name);
    for (variable, value) in variables {
        node = node.env(variable, mapping.apply(value));
    }
    let servers = mapping.apply(&variables["NATS_URL"]);
    assert!(servers.split(',').all(|url| rig.nats.urls().contains(&url.into())), "{servers}");
    rig.nodes.insert(name.into(), node.spawn());
    http
}

/// Waits until all the nodes serve shards, and then tries each as a user would.
async fn assert_nodes_answer(rig: &mut Rig, nodes: &[Http], token: &str) {
    eventually("every node to serve shards", async || {
        rig.nodes.values_mut().for_each(Process::assert_running);
        let reply = rig.api("nodes", json!({})).await?;
        let serving = items(&reply["nodes"]).filter(|node| node["shards"] != 0).count();
        ensure!(reply["ready"] == true && serving == nodes.len(), "{reply}");
        Ok(())
    })
    .await;
    // A node on loopback treats a caller that uses another name for it as one from outside.
    let (host, bearer) = ("Host: weir:7420", format!("Authorization: Bearer {token}"));
    for http in nodes {
        assert_contains(&http.send("GET /", &[host], "").await.body, "<title>");
        for target in ["GET /metrics", "POST /v1/status"] {
            assert_eq!(http.send(target, &[host], "").await.status, 401, "{target}");
            assert_eq!(http.send(target, &[host, &bearer], "").await.status, 200, "{target}");
        }
    }
}

/// Waits until a probe without a token succeeds.
async fn assert_probe_passes(http: Http, path: &str) {
    eventually(path, async || {
        let response = http.send(&format!("GET {path}"), &["Host: weir:7420"], "").await;
        ensure!(response.status == 200, response.body);
        Ok(())
    })
    .await;
}
