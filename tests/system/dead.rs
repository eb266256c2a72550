//! `weir dead list` and `weir dead replay`.

use anyhow::ensure;
use serde_json::{Value, json};
use weir::{Client, Event};

use crate::support::{
    Path, Proxy, Rig, assert_contains, assert_once_in_order, eventually, numbered,
};

const CONFIG: &str = r#"
[functions.held]
on = "order/*"
throttle = { limit = 1000, period = "1s", key = "event.data.user" }

[functions.free]
on = "order/*"
"#;

/// Sends events for each user, whose runs of `held` are then cancelled.
async fn rig_with_cancelled(users: &[&str], each: u64) -> Rig {
    let rig = Rig::start(CONFIG).await;
    for user in users {
        let target = json!({ "function": "held", "key": user });
        rig.api("pause", target.clone()).await.unwrap();
        rig.send("weir.events.order/paid", numbered(each - 1, json!({ "user": user }))).await;
        // The answer to the last one shows that those before it are in the line.
        let last = json!({ "function": "held", "data": { "user": user, "n": each - 1 } });
        rig.api("submit", last).await.unwrap();
        assert_eq!(rig.api("cancel", target.clone()).await.unwrap()["cancelled"], each);
        rig.api("resume", target).await.unwrap();
    }
    rig.stored("WEIR_DEAD", users.len() as u64 * each).await;
    rig
}

async fn dead(rig: &Rig, arguments: &[&str]) -> Vec<Value> {
    let lines = rig.weir(&["dead"]).args(arguments).args(&["--json"]).run().await.success();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn each_filter_narrows_the_list() {
    let rig = rig_with_cancelled(&["ann", "zoë %"], 40).await;
    rig.send("weir.events.stray", [json!({})]).await;
    rig.stored("WEIR_DEAD", 81).await;
    let all = dead(&rig, &["list"]).await;
    assert_eq!(all.len(), 81);
    assert_eq!((&all[0]["reason"], &all[0]["data"]["n"]), (&json!("cancelled"), &json!(0)));

    let list = async |filters: &[&str]| dead(&rig, &[&["list"], filters].concat()).await;
    assert_eq!(list(&["--reason", "unmatched"]).await, all[80..]);
    assert_eq!(list(&["--function", "held"]).await, all[..80]);
    assert_eq!(list(&["--key", "zoë %"]).await, all[40..80]);
    assert_eq!(list(&["--key", "zoë %", "--count", "3"]).await, all[40..43]);
    assert_eq!(list(&["--run-id", all[7]["run_id"].as_str().unwrap()]).await, all[7..8]);
    assert_eq!(list(&["--since", all[80]["at"].as_str().unwrap()]).await, all[80..]);
    assert_eq!(list(&["--since", "1h"]).await, all);
    for nothing in [["--since", "2999-01-01"], ["--reason", "failed"], ["--function", "free"]] {
        let shown = rig.weir(&["dead", "list"]).args(&nothing).run().await.success();
        assert_eq!(shown, "Found 0 dead letters.\n");
    }
}

/// In a cluster, nobody serves a pull until word of its new consumer has spread.
#[tokio::test]
async fn a_list_does_not_depend_on_its_consumer_being_served() {
    let rig = rig_with_cancelled(&["ann"], 3).await;
    let proxy = Proxy::start(&rig.nats).await;
    let list = async |unserved| {
        proxy.set(Path::Unserved("$JS.API.CONSUMER.MSG.NEXT", unserved));
        rig.weir(&["dead", "list", "--json"]).env("NATS_URL", &proxy.url).run().await
    };
    assert_eq!(list(1).await.success().lines().count(), 3);
    assert!(matches!(proxy.path(), Path::Unserved(_, 0)));
    assert_eq!(list(u32::MAX).await.success().lines().count(), 3);
}

#[tokio::test]
async fn a_list_needs_the_stream_but_no_node() {
    let mut rig = rig_with_cancelled(&["ann"], 3).await;
    rig.nodes.clear();
    assert_eq!(dead(&rig, &["list"]).await.len(), 3);
    let elsewhere = rig.weir(&["dead", "list", "--namespace", "other"]).run().await.failure(1);
    assert_contains(&elsewhere, "there is no stream OTHER_DEAD");
}

#[tokio::test]
async fn a_replay_starts_only_the_function_that_failed_and_only_once() {
    let rig = rig_with_cancelled(&["ann", "bob"], 40).await;
    rig.stored("WEIR_RUNS", 78).await;
    let letters = dead(&rig, &["list"]).await;
    assert_contains(&rig.weir(&["dead", "replay"]).run().await.failure(2), "--all");
    assert_eq!(dead(&rig, &["replay", "--all", "--dry-run"]).await, letters);

    let replay = async || rig.weir(&["dead", "replay", "--key", "ann"]).run().await.success();
    // Two at once may both see a letter, but only one can store its replay.
    tokio::join!(replay(), replay());
    assert_eq!(replay().await, "Replayed 0 dead letters.\n");
    assert_eq!(dead(&rig, &["list"]).await, letters[40..]);

    rig.send("weir.start.held", [json!({ "user": "ann", "n": 40 })]).await;
    let runs = rig.stored("WEIR_RUNS", 78 + 41).await.split_off(78);
    assert_once_in_order(&runs, 41);
    for (run, letter) in runs.iter().zip(&letters[..40]) {
        assert_eq!(run.0.subject.as_str(), "weir.admitted.held");
        assert_eq!(run.header("Weir-Run-Id"), letter["run_id"].as_str());
        assert_eq!(run.header("Weir-Event"), letter["event"].as_str());
        assert_eq!(run.header("Weir-Event-Id"), None);
    }
}

#[tokio::test]
async fn an_unmatched_event_is_routed_anew_and_keeps_its_bytes_and_headers() {
    let mut rig = Rig::start(CONFIG).await;
    let event = Event::bytes(&b"\xff\x00"[..]).with_id("é 7%41");
    let event = event.with_header("Link", "a").with_header("Link", "b");
    Client::new(rig.client.clone()).publish("reçu%41", event).await.unwrap();
    rig.stored("WEIR_DEAD", 1).await;
    assert_eq!(dead(&rig, &["replay", "--all"]).await.len(), 1, "it dies again, but only once");
    rig.stored("WEIR_DEAD", 1).await;

    rig.start_nodes(&format!("{CONFIG}\n[functions.late]\non = \"*\""), 1).await;
    assert_eq!(dead(&rig, &["replay", "--reason", "unmatched"]).await[0]["base64"], "/wA=");
    let run = rig.stored("WEIR_RUNS", 1).await.remove(0);
    assert_eq!(run.0.payload, &b"\xff\x00"[..]);
    assert_eq!(run.0.headers.as_ref().unwrap().get_all("Link").count(), 2);
    let listed = rig.weir(&["dead", "list"]).run().await.success();
    assert_eq!(listed, "Found 0 dead letters.\n");
    assert_eq!(run.header("Weir-Event"), Some("reçu%41"));
    assert_eq!(run.header("Weir-Event-Id"), Some("é 7%41"));
}

#[tokio::test]
async fn a_letter_stays_unless_its_event_is_acknowledged() {
    let mut rig = rig_with_cancelled(&["ann"], 2).await;
    rig.send("weir.dead.malformed", [json!({})]).await;
    let refusal = rig.weir(&["dead", "replay", "--reason", "malformed"]).run().await.failure(1);
    assert_contains(&refusal, "names neither a function nor an event");

    rig.nodes.clear();
    rig.jetstream.delete_stream("WEIR_EVENTS").await.unwrap();
    let refusal = rig.weir(&["dead", "replay", "--all"]).run().await.failure(1);
    assert_contains(&refusal, "Stopped after 0 dead letters.");
    assert_eq!(dead(&rig, &["list"]).await.len(), 3);
}

#[tokio::test]
async fn a_replay_that_is_cut_off_and_repeated_runs_once() {
    let rig = rig_with_cancelled(&["ann"], 3).await;
    let (letters, proxy) = (dead(&rig, &["list"]).await, Proxy::start(&rig.nats).await);
    let mut runs = rig.watch("weir.runs.held").await;
    proxy.set(Path::DeafAfter("weir.internal.replay."));
    let cut_off = rig.weir(&["dead", "replay", "--all"]).env("NATS_URL", &proxy.url).spawn();
    let mut seen = runs.take(1).await;
    drop(cut_off);
    assert_eq!(dead(&rig, &["list"]).await, letters);

    assert_eq!(dead(&rig, &["replay", "--all"]).await, letters);
    seen.extend(runs.take(2).await);
    assert_once_in_order(&seen, 3);
}

/// The shortest duplicate window, after which the router removes the replay, is ten seconds.
#[tokio::test]
async fn the_router_deletes_the_letter_of_a_replay_that_was_cut_off() {
    let rig = Rig::start("[storage]\nduplicate_window = '10s'").await;
    rig.send("weir.start.late", numbered(2, json!({}))).await;
    rig.stored("WEIR_DEAD", 2).await;
    let toml = "[storage]\nduplicate_window = '10s'\n[functions.late]";
    rig.api("apply", json!({ "toml": toml })).await.unwrap();
    let (letters, proxy) = (dead(&rig, &["list"]).await, Proxy::start(&rig.nats).await);
    proxy.set(Path::DeafAfter("weir.internal.replay."));
    let cut_off = rig.weir(&["dead", "replay", "--all"]).env("NATS_URL", &proxy.url).spawn();
    rig.stored("WEIR_RUNS", 1).await;
    drop(cut_off);

    eventually("the replay to be removed", async || {
        let events = rig.jetstream.get_stream("WEIR_EVENTS").await?;
        ensure!(events.cached_info().state.messages == 0, "it is there");
        Ok(())
    })
    .await;
    assert_eq!(dead(&rig, &["replay", "--all"]).await, letters[1..]);
    assert_once_in_order(&rig.stored("WEIR_RUNS", 2).await, 2);
}

#[tokio::test]
async fn a_replay_keeps_a_key_made_of_the_events_name_and_id() {
    let rig = Rig::start(
        "[functions.f]\non = 'go'\nthrottle = { limit = 9, period = '1s', key = 'event.name + event.id' }",
    )
    .await;
    rig.weir(&["pause", "f"]).run().await.success();
    rig.weir(&["send", "go", "--id", "7"]).run().await.success();
    rig.weir(&["cancel", "f"]).run().await.success();
    rig.weir(&["resume", "f"]).run().await.success();
    rig.weir(&["dead", "replay", "--all"]).run().await.success();
    assert_eq!(rig.stored("WEIR_RUNS", 1).await[0].header("Weir-Key"), Some("go7"));
}

#[tokio::test]
async fn a_start_of_an_unknown_function_can_be_replayed_once_it_exists() {
    let rig = Rig::start("").await;
    rig.send("weir.start.late", [json!({})]).await;
    rig.stored("WEIR_DEAD", 1).await;
    rig.api("apply", json!({ "toml": "[functions.late]" })).await.unwrap();
    rig.weir(&["dead", "replay", "--function", "late"]).run().await.success();
    assert_eq!(rig.stored("WEIR_RUNS", 1).await[0].0.subject.as_str(), "weir.admitted.late");
}
