//! `nats/compose.yaml`, as Docker Compose understands it.

use std::collections::BTreeMap;
use std::fs;

use async_nats::ConnectOptions;
use serde_json::Value;

use super::{
    Mapping, assert_nodes_answer, assert_probe_passes, check_out, header_commands, items,
    prometheus, start_node, text, tool,
};
use crate::support::{Folder, Launch, Nats, Release, Rig, Weir, assert_contains, free_port};

/// The name under which Prometheus looks for the nodes.
const ALIAS: &str = "weir-nodes";

/// Follows the file's header, but has Compose check and print the project in place of starting it.
async fn project(folder: &Folder) -> Value {
    check_out(folder);
    let commands = header_commands("compose.yaml");
    assert_contains(&commands, " up --build");
    let commands = commands
        .replace("docker compose", "\"$COMPOSE\"")
        .replace(" up --build", " config --format json");
    let finished = Weir::in_shell(folder, &commands).env("COMPOSE", tool("docker-compose"));
    let finished = finished.run().await;
    assert_eq!(finished.stderr, "");
    serde_json::from_str(&finished.success()).unwrap()
}

fn services<'a>(project: &'a Value, prefix: &str) -> Vec<(&'a String, &'a Value)> {
    let all = project["services"].as_object().unwrap().iter();
    all.filter(|(name, _)| name.starts_with(prefix)).collect()
}

fn variables(service: &Value) -> BTreeMap<String, String> {
    serde_json::from_value(service["environment"].clone()).unwrap()
}

fn mounts<'a>(service: &'a Value, kind: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let mounts = items(&service["volumes"]).filter(move |mount| mount["type"] == kind);
    mounts.map(|mount| (text(&mount["target"]), text(&mount["source"])))
}

fn with_files_of(service: &Value, mut mapping: Mapping) -> Mapping {
    mounts(service, "bind").for_each(|(inside, outside)| mapping.add(inside, outside));
    mapping
}

async fn start_nats(folder: &Folder, servers: &[(&String, &Value)]) -> Nats {
    let mut routes = Mapping::default();
    for (name, _) in servers {
        routes.add(format!("{name}:6222"), format!("127.0.0.1:{}", free_port()));
    }
    let launches = servers.iter().map(|(name, service)| {
        let (mapping, variables) = (with_files_of(service, routes.clone()), variables(service));
        let words = items(&service["entrypoint"]).chain(items(&service["command"])).skip(1);
        // The harness gives each server a folder, which stands for its volume.
        let store = format!("--store_dir={}", mounts(service, "volume").next().unwrap().0);
        let (stores, others): (Vec<_>, Vec<_>) = words.map(text).partition(|it| *it == store);
        assert_eq!(stores.len(), 1, "{name} must keep its data in its volume");
        let listen =
            format!("--cluster=nats://route:{}@{name}:6222", variables["NATS_ROUTE_PASSWORD"]);
        let arguments = others.into_iter().chain([&*listen]).map(|it| mapping.apply(it)).collect();
        Launch { arguments, environment: variables.into_iter().collect() }
    });
    Nats::start_cluster(folder, Release::Replicating, launches.collect()).await
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer, Docker Compose and Prometheus"]
async fn its_commands_give_probes_api_dashboard_and_a_scrape() {
    let folder = Folder::new();
    let project = project(&folder).await;
    let secrets = fs::read_to_string(folder.path("nats/.env")).unwrap();
    let secrets = BTreeMap::from_iter(secrets.lines().filter_map(|line| line.split_once('=')));

    let servers = services(&project, "nats-");
    let nats = start_nats(&folder, &servers).await;
    let mut hosts = Mapping::default();
    for ((name, service), url) in servers.iter().zip(nats.urls()) {
        hosts.add(format!("nats://{name}:{}", service["ports"][0]["target"]), url);
    }
    let password = secrets["WEIR_OPERATOR_PASSWORD"].into();
    let operator = ConnectOptions::with_user_and_password("operator".into(), password);
    let mut rig = Rig::on(nats, folder, operator.custom_inbox_prefix("_INBOX_operator")).await;

    let port = &project["services"]["weir-1"]["ports"][0]["target"];
    let mut nodes = Vec::new();
    for (name, service) in services(&project, "weir-") {
        assert!(service["entrypoint"].is_null() && service["command"].is_null());
        assert_eq!(service["ports"][0]["host_ip"], "127.0.0.1");
        assert_eq!(service["ports"][0]["target"], *port);
        assert_eq!(service["networks"]["default"]["aliases"][0], ALIAS);
        let mapping = with_files_of(service, hosts.clone());
        nodes.push(start_node(&mut rig, name, &variables(service), port, mapping));
    }
    assert_eq!(nodes.len(), 3);
    assert_nodes_answer(&mut rig, &nodes, secrets["WEIR_HTTP_TOKEN"]).await;
    for &node in &nodes {
        assert_probe_passes(node, "/healthz").await;
        assert_probe_passes(node, "/readyz").await;
    }

    let service = &project["services"]["prometheus"];
    for (inside, outside) in mounts(service, "bind") {
        rig.folder.write(&format!("prometheus{inside}"), fs::read(outside).unwrap());
    }
    for secret in items(&service["secrets"]) {
        let variable = text(&project["secrets"][text(&secret["source"])]["environment"]);
        rig.folder.write(&format!("prometheus{}", text(&secret["target"])), secrets[variable]);
    }
    // The image of Prometheus reads its configuration from this path.
    let config = "prometheus/etc/prometheus/prometheus.yml";
    prometheus::assert_satisfied(&rig.folder, config, (ALIAS, port), &nodes).await;
}
