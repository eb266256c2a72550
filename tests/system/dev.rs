//! `weir dev` and `weir demo`.

use std::net::TcpListener;

use anyhow::ensure;
use rustix::process::{Pid, Signal, kill_process, test_kill_process};

use crate::support::{Folder, Process, Weir, assert_contains, eventually};

fn dev(folder: &Folder) -> Weir {
    Weir::new(folder, &["dev", "--port", "0", "--http", "off"])
}

/// The address of its NATS server.
async fn ready(dev: &mut Process) -> String {
    dev.prints("Ctrl-C stops everything").await;
    dev.stdout().split("export NATS_URL=").nth(1).unwrap().lines().next().unwrap().into()
}

fn node_processes(dev: &Process) -> Vec<Pid> {
    let greeting = dev.stdout();
    let ids = greeting.split("(pid ").skip(1).map(|rest| rest.split(')').next().unwrap());
    ids.map(|id| Pid::from_raw(id.parse().unwrap()).unwrap()).collect()
}

/// An orphan that nobody has reaped is gone too. Only a Linux container without an init leaves one.
fn is_gone(process: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/stat", process.as_raw_pid()));
    test_kill_process(process).is_err() || status.is_ok_and(|status| status.contains(") Z "))
}

#[tokio::test]
async fn waiting_runs_outlast_a_restart_and_foreign_settings_are_ignored() {
    let folder = Folder::new();
    folder.write("weir.toml", "[functions.hourly]\nthrottle = { limit = 1, period = \"1h\" }");
    let mut first = dev(&folder).env("WEIR_NAMESPACE", "prod").env("NATS_CREDS", "absent").spawn();
    let url = ready(&mut first).await;
    assert_contains(&first.stdout(), "weir send --start hourly");
    for state in ["admitted", "waiting"] {
        let submitted = Weir::new(&folder, &["submit", "hourly", "--nats", &url]).run().await;
        assert_contains(&submitted.success(), state);
    }
    assert_contains(&dev(&folder).run().await.failure(1), "another server is using it");
    let nodes = node_processes(&first);
    first.terminate().await.success();
    assert!(nodes.into_iter().all(is_gone));

    let mut second = dev(&folder).spawn();
    let url = ready(&mut second).await;
    let cancelled = Weir::new(&folder, &["cancel", "hourly", "--nats", &url]).run().await;
    assert_eq!(cancelled.success(), "Cancelled 1 run.\n");
}

#[tokio::test]
async fn saving_the_file_applies_it_unless_it_is_invalid() {
    let folder = Folder::new();
    folder.write("weir.toml", "[functions.f]");
    let mut dev = dev(&folder).spawn();
    ready(&mut dev).await;
    folder.write("weir.toml", "[functions.f]\nmax_wiat = 5");
    dev.prints("did you mean `max_wait`?").await;
    folder.write("weir.toml", "[functions.f]\r\nmax_wait = 5");
    dev.prints("Applied revision 2:\n  functions.f.max_wait: unset -> \"5s\"").await;
}

#[tokio::test]
async fn three_nodes_survive_the_loss_of_one_and_none_survives_dev() {
    let folder = Folder::new();
    let mut dev = dev(&folder).args(&["--nodes", "3"]).spawn();
    let url = ready(&mut dev).await;
    let nodes = node_processes(&dev);
    assert_eq!(nodes.len(), 3);
    kill_process(nodes[0], Signal::KILL).unwrap();
    dev.prints("the others take over").await;
    Weir::new(&folder, &["send", "ai/summary.requested", "--nats", &url]).run().await.success();

    dev.kill_alone();
    eventually("every process to end", async || {
        ensure!(nodes.iter().copied().all(is_gone), "a node runs");
        ensure!(TcpListener::bind(url.trim_start_matches("nats://")).is_ok(), "the server runs");
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_bad_configuration_or_a_taken_port_starts_nothing() {
    let folder = Folder::new();
    folder.write("bad.toml", "[functions.f]\nthrotle = 1");
    assert_contains(
        &dev(&folder).args(&["--config", "bad.toml"]).run().await.failure(2),
        "bad.toml",
    );

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let refused = Weir::new(&folder, &["dev", "--http", "off", "--port", &port.to_string()]);
    assert_contains(&refused.run().await.failure(1), "choose another with --port");
    assert!(!folder.root().join(".weir").exists());
}

#[tokio::test]
async fn the_demo_ends_by_itself_and_leaves_no_files() {
    let (folder, scratch) = (Folder::new(), Folder::new());
    let shown = Weir::new(&folder, &["demo"]).env("TMPDIR", scratch.root()).run().await.success();
    assert_contains(&shown, "Every run started once, in order, and none before its turn.");
    assert_eq!(std::fs::read_dir(scratch.root()).unwrap().count(), 0);
}
