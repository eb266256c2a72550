//! `apply`, `audit`, signals and discovery.

use std::time::Duration;

use anyhow::ensure;
use serde_json::{Value, json};

use crate::support::{
    Rig, assert_contains, assert_never_too_fast, assert_once_in_order, eventually, numbered,
};

fn config(period: &str) -> String {
    format!(
        "[functions.f]\nthrottle = {{ limit = 20, period = {period:?}, key = \"event.data.k\" }}\n"
    )
}

#[tokio::test]
async fn a_raise_acts_on_every_node_and_outlasts_a_restart() {
    let mut rig = Rig::without_nodes().await;
    rig.start_nodes(&config("7d"), 2).await;
    for key in 0..8 {
        rig.send("weir.start.f", numbered(4, json!({ "k": key }))).await;
    }
    rig.folder.write("new.toml", config("1s"));
    let change = "  functions.f.throttle.period: \"7d\" -> \"1s\"\n";
    let trial = rig.weir(&["apply", "new.toml", "--dry-run"]).run().await.success();
    assert_eq!(trial, format!("This would change revision 1:\n{change}"));
    assert_eq!(rig.stored("WEIR_RUNS", 8).await.len(), 8);
    let applied = rig.weir(&["apply", "new.toml", "--reason", "sale"]).run().await.success();
    assert_eq!(applied, format!("Applied revision 2:\n{change}"));
    let runs = rig.stored("WEIR_RUNS", 32).await;
    for key in 0..8 {
        let line = Vec::from_iter(runs.iter().filter(|run| run.data()["k"] == key));
        assert_once_in_order(line.iter().copied(), 4);
        assert_never_too_fast(line, Duration::from_millis(50), 1);
    }

    rig.start_node("n0");
    rig.ready().await;
    let again = rig.weir(&["apply", "new.toml"]).run().await.success();
    assert_eq!(again, "Nothing differs from revision 2.\n");
    let audit = rig.weir(&["audit", "--function", "f"]).run().await.success();
    assert_contains(&audit, "a node started with it  revision: 1; functions.f: added");
    assert_contains(&audit, "sale                    revision: 2; functions.f.throttle.period");
}

#[tokio::test]
async fn what_is_invalid_or_would_strand_runs_changes_nothing() {
    let rig = Rig::start(&config("7d")).await;
    rig.send("weir.start.f", numbered(3, json!({}))).await;
    eventually("two runs to wait", async || {
        ensure!(rig.api("status", json!({ "function": "f" })).await?["waiting"] == 2);
        Ok(())
    })
    .await;
    let too_large =
        config("1s") + "[storage]\nevents_max_bytes = \"5 MiB\"\nruns_max_bytes = \"1000 PiB\"";
    for (toml, cause) in [
        (config("soon"), "must be a duration"),
        (String::new(), "have waiting runs: f (2)"),
        (too_large, "Lower the caps in [storage]"),
    ] {
        let refusal = rig.api("apply", json!({ "toml": toml })).await.unwrap_err();
        assert_contains(&refusal.to_string(), cause);
    }
    let events = rig.jetstream.get_stream("WEIR_EVENTS").await.unwrap();
    assert_eq!(events.cached_info().config.max_bytes, -1);
    rig.folder.write("bad.toml", config("soon"));
    assert_contains(&rig.weir(&["apply", "bad.toml"]).run().await.failure(2), "bad.toml");

    let forced = rig.api("apply", json!({ "toml": "", "force": true })).await.unwrap();
    assert_eq!(
        forced,
        json!({ "revision": 2, "changes": ["functions.f: removed"], "removes": true, "warnings": [] })
    );
    assert_eq!(rig.stored("WEIR_DEAD", 2).await[1].0.subject.as_str(), "weir.dead.cancelled");
}

#[tokio::test]
async fn at_a_terminal_an_apply_that_removes_something_asks_first() {
    let rig = Rig::start(&(config("7d") + "[functions.g]")).await;
    for _ in 0..3 {
        rig.api("submit", json!({ "function": "f" })).await.unwrap();
    }
    rig.folder.write("added.toml", config("7d") + "[functions.g]\n[functions.h]");
    assert_contains(&rig.at_terminal("apply added.toml", "").run().await.success(), "Applied");

    rig.folder.write("only-g.toml", "[functions.g]");
    let refused = rig.at_terminal("apply only-g.toml --force", "n\n").run().await;
    assert_contains(&refused.stdout, "functions.h: removed");
    assert_contains(&refused.stdout, "have waiting runs: f (2)");
    assert_contains(&refused.stdout, "nothing was applied");
    refused.failure(1);
    let agreed = rig.at_terminal("apply only-g.toml --force", "y\n").run().await.success();
    assert_contains(&agreed, "Applied revision 3");

    rig.folder
        .write("broken.toml", "functions.k.throttle = { limit = 1, period = 1, key = '1 / 0' }");
    let scripted = rig.weir(&["apply", "broken.toml"]).run().await.success();
    assert_contains(&scripted, "functions.g: removed");
    assert_contains(&scripted, "Warning: ");
}

#[tokio::test]
async fn actions_and_rejections_are_audited_and_signalled() {
    let rig = Rig::start(&(config("7d") + "over_limit = \"reject\"\n[functions.g]")).await;
    let mut throttled = rig.watch("weir.signals.throttled").await;
    let mut rejected = rig.watch("weir.signals.rejected").await;
    for _ in 0..2 {
        rig.api("submit", json!({ "function": "f", "data": { "k": "a" } })).await.unwrap();
    }
    let signal = throttled.take(1).await[0].data();
    assert_eq!(
        json!(["key", "wanted", "granted", "node"].map(|it| &signal[it])),
        json!(["a", 1, 0, "n0"])
    );
    assert_eq!(rejected.take(1).await[0].data()["blockers"][0]["code"], "throttled");
    let audit = async |request| rig.api("audit", request).await.unwrap()["entries"].take();
    eventually("the rejection's entry", async || {
        let latest = &audit(json!({})).await[0];
        ensure!(latest["what"] == "rejected" && latest["blockers"][0]["code"] == "throttled");
        Ok(())
    })
    .await;

    rig.api("pause", json!({ "function": "g", "reason": "outage\u{1b}[2J" })).await.unwrap();
    rig.api("cooldown", json!({ "function": "f", "key": 7, "duration": 60 })).await.unwrap();
    rig.api("pause", json!({ "function": "absent" })).await.unwrap_err();
    let whats = |entries: Value| {
        Value::from_iter(entries.as_array().unwrap().iter().map(|it| it["what"].clone()))
    };
    let all = audit(json!({ "since": "1h" })).await;
    assert_eq!(whats(all.clone()), json!(["cooldown", "pause", "rejected", "apply"]));
    assert_eq!(whats(audit(json!({ "function": "g" })).await), json!(["pause", "apply"]));
    assert_eq!(whats(audit(json!({ "limit": 1 })).await), json!(["cooldown"]));
    assert_eq!(audit(json!({ "since": "2200-01-01" })).await, json!([]));
    assert_eq!(all[0]["key"], "7");
    assert_contains(&rig.weir(&["audit"]).run().await.success(), r"outage\u001b[2J");
}

#[tokio::test]
async fn nodes_announce_their_shards_and_answer_the_services_api() {
    let mut rig = Rig::without_nodes().await;
    let mut moves = rig.watch("weir.signals.shard_moved").await;
    rig.start_nodes("", 1).await;
    assert!(moves.take(16).await.iter().any(|signal| signal.data()["shard"] == 15));
    let ask = async |subject: String| -> Value {
        serde_json::from_slice(&rig.client.request(subject, "".into()).await.unwrap().payload)
            .unwrap()
    };
    let ping = ask("$SRV.PING".into()).await;
    assert_eq!(
        (&ping["type"], &ping["metadata"]["node"]),
        (&json!("io.nats.micro.v1.ping_response"), &json!("n0"))
    );
    for endpoint in ask("$SRV.INFO.weir".into()).await["endpoints"].as_array().unwrap() {
        let reply = ask(endpoint["subject"].as_str().unwrap().into()).await;
        assert_ne!(reply["error"]["code"], 404, "{endpoint}");
    }
    let stats = ask(format!("$SRV.STATS.weir.{}", ping["id"].as_str().unwrap())).await;
    let list =
        stats["endpoints"].as_array().unwrap().iter().find(|it| it["name"] == "list").unwrap();
    assert_eq!((&list["num_requests"], &list["num_errors"]), (&json!(1), &json!(1)));
}
