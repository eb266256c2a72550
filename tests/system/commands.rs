//! The commands for verbs, and `weir tail`.

use serde_json::{Value, json};

use crate::support::{Rig, assert_contains, numbered};

const CONFIG: &str = r#"
[functions.hourly]
throttle = { limit = 1, period = "1h", key = "event.data.user" }
"#;

async fn reply(rig: &Rig, arguments: &[&str]) -> Value {
    serde_json::from_str(&rig.weir(arguments).args(&["--json"]).run().await.success()).unwrap()
}

async fn submit(rig: &Rig, user: &str) -> Value {
    reply(rig, &["submit", "hourly", &json!({ "user": user }).to_string()]).await
}

fn is_blocked_by(submitted: &Value, code: &str) -> bool {
    submitted["blockers"].as_array().unwrap().iter().any(|blocker| blocker["code"] == code)
}

#[tokio::test]
async fn submit_says_what_a_run_waits_for_and_reset_lets_it_go() {
    let rig = Rig::start(CONFIG).await;
    let mut runs = rig.watch("weir.runs.hourly").await;
    assert_eq!(submit(&rig, "ann").await["state"], "admitted");
    let waiting = rig.weir(&["submit", "hourly", r#"{"user": "ann"}"#]).run().await.success();
    assert_contains(&waiting, " is waiting.\n  throttled until 2");

    let reset = rig.weir(&["reset", "hourly", "--key", "ann"]).run().await.success();
    assert_eq!(reset, "Reset the key \"ann\" of hourly.\n");
    assert_contains(&waiting, runs.take(2).await[1].header("Weir-Run-Id").unwrap());
}

#[tokio::test]
async fn pause_and_cooldown_hold_their_target_until_resume() {
    let rig = Rig::start(CONFIG).await;
    rig.weir(&["pause", "hourly", "--key", "-ann", "--reason", "audit"]).run().await.success();
    let until = reply(&rig, &["cooldown", "hourly", "--key", "", "1.5h"]).await["until"].clone();
    assert!(is_blocked_by(&submit(&rig, "-ann").await, "paused"));
    let cooling = submit(&rig, "").await;
    assert_eq!(cooling["blockers"], json!([{ "code": "cooldown", "retry_at": until }]));
    assert_eq!(submit(&rig, "bob").await["state"], "admitted");

    assert_contains(&rig.weir(&["resume", "hourly"]).run().await.success(), "--all ends those");
    assert_eq!(reply(&rig, &["status", "hourly"]).await["waiting"], 2);
    assert_eq!(
        rig.weir(&["resume", "hourly", "--all"]).run().await.success(),
        "Resumed every key of hourly.\n"
    );
    assert_eq!(rig.stored("WEIR_RUNS", 3).await.len(), 3);
}

#[tokio::test]
async fn cancel_takes_a_run_a_key_or_a_function() {
    let rig = Rig::start(CONFIG).await;
    rig.send("weir.start.hourly", numbered(3, json!({ "user": "ann" }))).await;
    rig.send("weir.start.hourly", numbered(4, json!({ "user": "bob" }))).await;
    submit(&rig, "bob").await;
    let last = submit(&rig, "ann").await;

    let cancel = async |arguments: &[&str]| rig.weir(&["cancel"]).args(arguments).run().await;
    let by_id = cancel(&["--run-id", last["run_id"].as_str().unwrap()]).await;
    assert_eq!(by_id.success(), "Cancelled 1 run.\n");
    assert_eq!(cancel(&["hourly", "--key", "ann"]).await.success(), "Cancelled 2 runs.\n");
    assert_eq!(cancel(&["hourly"]).await.success(), "Cancelled 4 runs.\n");
    assert_contains(&cancel(&[]).await.failure(2), "required");
}

#[tokio::test]
async fn at_a_terminal_the_cancel_of_a_whole_function_asks_first() {
    let rig = Rig::start(CONFIG).await;
    for user in ["ann", "ann", "ann", "bob", "bob", "eve", "eve"] {
        submit(&rig, user).await;
    }
    let one_key = rig.at_terminal("cancel hourly --key eve", "").run().await.success();
    assert_eq!(one_key.trim(), "Cancelled 1 run.");
    for refusal in ["\n", "no\n"] {
        let refused = rig.at_terminal("cancel hourly", refusal).run().await;
        assert_contains(&refused.stdout, "hourly has 3 waiting runs in 2 keys.");
        assert_contains(&refused.stdout, "nothing was cancelled");
        refused.failure(1);
    }
    let agreed = rig.at_terminal("cancel hourly", "y\n").run().await.success();
    assert_contains(&agreed, "Cancelled 3 runs.");
    let waived = rig.at_terminal("cancel hourly --yes", "").run().await.success();
    assert_eq!(waived.trim(), "Cancelled 0 runs.");
}

#[tokio::test]
async fn status_shows_more_functions_than_fit_one_message() {
    let functions = (0..7000).map(|n| format!("function-{n} = {{}}\n"));
    let rig = Rig::start(&format!("[functions]\n{}", String::from_iter(functions))).await;
    assert!(rig.api("status", json!({})).await.unwrap()["next"].is_string());
    assert_eq!(reply(&rig, &["status"]).await["functions"].as_array().unwrap().len(), 7000);
    assert_eq!(rig.weir(&["status"]).run().await.success().matches("function-").count(), 7000);
}

#[tokio::test]
async fn a_refusal_names_its_cause_and_scripts_get_its_body() {
    let rig = Rig::start(CONFIG).await;
    let refused = rig.weir(&["pause", "daily", "--json"]).run().await;
    let body: Value = serde_json::from_str(&refused.stdout).unwrap();
    assert_contains(body["error"]["message"].as_str().unwrap(), "daily");
    assert_contains(&refused.failure(1), "daily");

    assert_contains(&rig.weir(&["submit", "hourly", "{user}"]).run().await.failure(2), "not JSON");
    let elsewhere = rig.weir(&["nodes", "--namespace", "other"]).run().await.failure(1);
    assert_contains(&elsewhere, "no node is running in the namespace `other`");
    assert_contains(&rig.weir(&["nodes"]).run().await.success(), "served by 1 node.");
}

#[tokio::test]
async fn nodes_answers_whatever_its_request_holds() {
    assert_eq!(Rig::start(CONFIG).await.api("nodes", json!("hello")).await.unwrap()["ready"], true);
}

#[tokio::test]
async fn tail_shows_runs_and_dead_letters_and_no_control_characters() {
    let rig = Rig::start(CONFIG).await;
    let mut tail = rig.weir(&["tail", "--count", "2"]).spawn();
    tail.prints("Listening").await;
    rig.send("weir.start.hourly", [json!({ "user": "a\u{1b}[2J" })]).await;
    rig.send("weir.events.stray", [json!({})]).await;

    let shown = tail.finish().await.success();
    assert_contains(&shown, "run   hourly[a\\u001b[2J]  waited ");
    assert_contains(&shown, "dead  stray  ");
    assert!(!shown.contains('\u{1b}'));
}
