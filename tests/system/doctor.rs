//! `weir doctor`, `weir schema` and `weir completions`.

use anyhow::ensure;
use serde_json::Value;

use crate::support::{Folder, Nats, Release, Rig, Weir, assert_contains, eventually, free_port};

#[tokio::test]
async fn a_sound_cluster_passes_and_is_left_as_it_was() {
    let rig = Rig::start("[functions.f]\non = \"*\"").await;
    // On a machine that stalls, the doctor is right to find a node silent.
    let checked = eventually("a clean report", async || {
        let checked = rig.weir(&["doctor", "--json"]).run().await;
        let report: Value = serde_json::from_str(&checked.stdout)?;
        let findings = report["findings"].as_array().unwrap();
        ensure!(findings.iter().all(|finding| finding["health"] == "ok"), "{report}");
        assert_eq!(findings.len(), 13);
        Ok(checked)
    });
    checked.await.success();
    for stream in ["WEIR_EVENTS", "WEIR_RUNS", "WEIR_DEAD"] {
        let stream = rig.jetstream.get_stream(stream).await.unwrap();
        assert_eq!(stream.cached_info().state.last_sequence, 0);
    }

    let replicated = rig.weir(&["doctor", "--replicas", "3"]).run().await;
    assert_contains(&replicated.stdout, "a single server cannot keep 3 copies");
    replicated.failure(1);
}

#[tokio::test]
async fn what_is_missing_comes_with_its_fix() {
    let rig = Rig::without_nodes().await;
    let printed = rig.weir(&["doctor"]).run().await.success();
    assert_contains(&printed, "has none of weir's streams");
    assert_contains(&printed, "Start one with `weir serve`");

    let elsewhere = rig.weir(&["doctor", "--js-domain", "moon"]).run().await;
    assert_contains(&elsewhere.stdout, "PROBLEM  jetstream    JetStream does not answer");
    let closed = format!("nats://127.0.0.1:{}", free_port());
    let unreachable = rig.weir(&["doctor", "--nats", &closed]).run().await;
    assert_contains(&unreachable.stdout, "Check --nats or NATS_URL");
    assert_contains(&unreachable.failure(1), "found 1 problem");
}

#[tokio::test]
async fn a_missing_permission_is_named() {
    let folder = Folder::new();
    let users = r#"authorization { users: [{ user: ann, password: secret, permissions: {
        publish: ["weir.events.>", "weir.start.*", "weir.bulk.>"], subscribe: ["_INBOX.>", "weir.work.*"] } }] }"#;
    let nats = Nats::configured(&folder, Release::Default, users).await;
    let doctor = |more: &[&str]| {
        let login = ["doctor", "--nats", &nats.url(), "--user", "ann", "--password", "secret"];
        Weir::new(&folder, &login).args(more).run()
    };
    assert_contains(&doctor(&[]).await.success(), "this user can be: publisher\n");
    let worker = doctor(&["--role", "worker"]).await;
    assert_contains(&worker.stdout, "this user may not publish on weir.replies.*\n");
    worker.failure(1);
    let deaf = doctor(&["--inbox-prefix", "elsewhere"]).await;
    assert_contains(&deaf.stdout, "--inbox-prefix");
}

#[tokio::test]
async fn editors_and_shells_are_told_the_fields_and_flags() {
    let folder = Folder::new();
    let schema = Weir::new(&folder, &["schema"]).run().await.success();
    let schema: Value = serde_json::from_str(&schema).unwrap();
    let function = &schema["properties"]["functions"]["additionalProperties"]["properties"];
    assert_eq!(function["worker"]["properties"]["timeout"]["default"], "30s");
    for shell in ["bash", "zsh", "fish", "PowerShell"] {
        let script = Weir::new(&folder, &["completions", shell]).run().await.success();
        assert_contains(&script, "dry-run");
    }
}
