//! `status`, `list`, `explain`, `dead` and `replay`.

use std::time::{Duration, SystemTime};

use anyhow::ensure;
use serde_json::{Value, json};

use crate::support::{Rig, assert_contains, eventually, numbered};

const CONFIG: &str = r#"
[functions.hourly]
throttle = { limit = 1, period = "1h", burst = 2, key = "event.data.k", weight = "event.data.?w.orValue(1)" }
max_waiting = 200

[functions.worked]
worker = { concurrency = 1, backoff = "1h" }

[functions.limited]
limits = [{ name = "shared", weight = 2 }]

[limits.shared]
limit = 1
period = "1h"
burst = 2
"#;

fn time(value: &Value) -> SystemTime {
    humantime::parse_rfc3339(value.as_str().unwrap()).unwrap()
}

fn column(rows: &Value, field: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

async fn ask(rig: &Rig, verb: &str, request: Value) -> Value {
    rig.api(verb, request).await.unwrap()
}

#[tokio::test]
async fn any_node_tells_where_each_run_stands() {
    let mut rig = Rig::without_nodes().await;
    rig.start_nodes(CONFIG, 2).await;
    rig.send("weir.start.hourly", numbered(3, json!({ "k": "old" }))).await;
    rig.send("weir.start.hourly", numbered(7, json!({ "k": 42 }))).await;
    rig.send("weir.start.hourly", (0..90).map(|n| json!({ "k": format!("key-{}", n % 30) }))).await;
    rig.stored("WEIR_RUNS", 64).await;

    let overview = eventually("the last arrivals", async || {
        let overview = rig.api("status", json!({})).await?;
        anyhow::ensure!(overview["functions"][0]["arrived"] == 100, "{overview}");
        Ok(overview)
    });
    let summary = &overview.await["functions"][0];
    let figures = ["waiting", "active_keys", "admitted", "oldest_key"].map(|it| &summary[it]);
    assert_eq!(json!(figures), json!([36, 32, 64, "old"]));
    let keys = &ask(&rig, "status", json!({ "function": "hourly" })).await["keys"];
    assert_eq!((keys.as_array().unwrap().len(), &keys[0]["key"]), (20, &json!("42")));

    let key = json!({ "function": "hourly", "key": 42.0 });
    let (status, line) = (ask(&rig, "status", key.clone()).await, ask(&rig, "list", key).await);
    assert_eq!(column(&line["runs"], "position"), json!([1, 2, 3, 4, 5]));
    assert_eq!(
        (&status["next_at"], &status["drained_at"]),
        (&line["runs"][0]["eta"], &line["runs"][4]["eta"])
    );
    let span = time(&status["drained_at"]).duration_since(time(&status["next_at"])).unwrap();
    assert_eq!((span, &status["remaining"]), (Duration::from_hours(4), &json!(0)));

    let third = &line["runs"][2];
    let told = ask(&rig, "explain", json!({ "run_id": third["run_id"] })).await;
    let figures = ["state", "key", "position", "eta", "estimate"].map(|it| &told[it]);
    assert_eq!(json!(figures), json!(["waiting", "42", 3, third["eta"], false]));
    assert_eq!(column(&told["first_blockers"], "code"), json!(["throttled"]));
    for after in [json!(3), third["run_id"].clone()] {
        let request = json!({ "function": "hourly", "key": "42", "after": after, "count": 1 });
        let page = ask(&rig, "list", request).await;
        assert_eq!((column(&page["runs"], "position"), &page["next"]), (json!([4]), &json!(4)));
    }

    let print = async |arguments: &[&str]| rig.weir(arguments).run().await.success();
    assert_contains(&print(&["status"]).await, "hourly    1 per 1h, burst 2  36 ");
    assert_contains(&print(&["status", "hourly"]).await, "in the key \"old\"");
    assert_contains(
        &print(&["status", "hourly", "--key", "42"]).await,
        "Blocked by   throttled for ",
    );
    assert_contains(&print(&["list", "hourly", "--key", "42", "--count", "2"]).await, "--after 2");
    assert_contains(
        &print(&["explain", third["run_id"].as_str().unwrap()]).await,
        "Position     3\n",
    );
}

#[tokio::test]
async fn a_preview_spends_nothing_and_foretells_each_outcome() {
    let rig = Rig::start(CONFIG).await;
    let preview =
        async |data| ask(&rig, "explain", json!({ "function": "hourly", "data": data })).await;
    for _ in 0..3 {
        assert_eq!(preview(json!({ "k": "a", "w": 2 })).await["state"], "admitted");
    }
    assert_contains(preview(json!({ "w": 3 })).await["error"].as_str().unwrap(), "overweight");
    ask(&rig, "submit", json!({ "function": "hourly", "data": { "k": "a", "w": 2 } })).await;
    let told = preview(json!({ "k": "a" })).await;
    let run = ask(&rig, "submit", json!({ "function": "hourly", "data": { "k": "a" } })).await;
    let real = ask(&rig, "explain", json!({ "run_id": run["run_id"] })).await;
    assert_eq!((&told["state"], &told["eta"]), (&json!("waiting"), &real["eta"]));
    rig.send("weir.start.hourly", numbered(199, json!({ "k": "a" }))).await;
    eventually("the line to be full", async || {
        ensure!(preview(json!({ "k": "a" })).await["state"] == "rejected");
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_run_is_explained_through_its_death_its_replay_and_a_restart() {
    let mut rig = Rig::start(CONFIG).await;
    let submit = json!({ "function": "hourly", "data": { "k": "a", "w": 2 } });
    let id = |reply: Value| json!({ "run_id": reply["run_id"] });
    let first = id(ask(&rig, "submit", submit.clone()).await);
    let second = id(ask(&rig, "submit", submit).await);
    assert_eq!(ask(&rig, "explain", first).await["state"], "admitted");
    ask(&rig, "cancel", second.clone()).await;
    let told = ask(&rig, "explain", second.clone()).await;
    assert_eq!(
        (&told["state"], &told["error"]),
        (&json!("dead"), &json!("cancelled: cancelled on request"))
    );

    let letter =
        &ask(&rig, "dead", json!({ "function": "hourly", "key": "a" })).await["letters"][0];
    assert_eq!(letter["preview"], r#"{"k":"a","w":2}"#);
    let replay = json!({ "sequence": letter["sequence"] });
    assert_eq!(ask(&rig, "replay", replay.clone()).await, second);
    assert_contains(&rig.api("replay", replay).await.unwrap_err().to_string(), "no dead letter");
    let line = ask(&rig, "list", json!({ "function": "hourly", "key": "a" })).await;
    assert_eq!(line["runs"][0]["run_id"], second["run_id"]);
    rig.start_node("n0");
    rig.ready().await;
    assert_eq!(ask(&rig, "explain", second.clone()).await["position"], 1);
    assert_eq!(ask(&rig, "cancel", second).await["cancelled"], 1);
}

#[tokio::test]
async fn runs_with_workers_have_estimates() {
    let rig = Rig::start(CONFIG).await;
    let (target, mut requests) =
        (json!({ "function": "worked" }), rig.watch("weir.work.worked").await);
    rig.send("weir.start.worked", numbered(3, json!({}))).await;
    let mut failure = async_nats::HeaderMap::new();
    failure.insert("Nats-Service-Error-Code", "500");
    let reply = requests.take(1).await.remove(0).0.reply.unwrap();
    rig.client.publish_with_headers(reply, failure, "".into()).await.unwrap();
    requests.take(1).await;
    let line = ask(&rig, "list", target).await;
    assert_eq!(column(&line["started"], "state"), json!(["backing_off", "running"]));
    assert_eq!(column(&line["runs"][0]["blockers"], "code"), json!(["concurrency"]));
    assert_eq!(
        (&line["runs"][0]["estimate"], &line["started"][0]["failures"]),
        (&json!(true), &json!(1))
    );
}

#[tokio::test]
async fn a_named_limit_shows_in_previews_and_estimates() {
    let rig = Rig::start(CONFIG).await;
    let target = json!({ "function": "limited" });
    assert_eq!(ask(&rig, "explain", target.clone()).await["state"], "admitted");
    ask(&rig, "reserve", json!({ "requirements": [{ "name": "shared", "weight": 2 }] })).await;
    let told = ask(&rig, "explain", target.clone()).await;
    assert_eq!(
        (&told["state"], &told["blockers"][0]["name"]),
        (&json!("waiting"), &json!("shared"))
    );
    rig.send("weir.start.limited", numbered(3, json!({}))).await;
    let runs = eventually("the pool's ruling", async || {
        let runs = rig.api("list", target.clone()).await?["runs"].take();
        anyhow::ensure!(runs[2]["blockers"][0]["code"] == "limit_reached", "{runs}");
        Ok(runs)
    });
    let runs = runs.await;
    let span = time(&runs[2]["eta"]).duration_since(time(&runs[0]["eta"])).unwrap();
    assert_eq!((span, &runs[2]["estimate"]), (Duration::from_hours(4), &json!(true)));
    let status = ask(&rig, "status", json!({ "function": "limited", "key": "" })).await;
    assert_eq!(status["drained_at"], runs[2]["eta"]);
}

#[tokio::test]
async fn pages_of_dead_letters_join_up() {
    let rig = Rig::start(CONFIG).await;
    rig.send("weir.start.hourly", [json!({ "w": 9 })]).await;
    rig.stored("WEIR_DEAD", 1).await;
    rig.send("weir.events.stray", numbered(120, json!({}))).await;
    rig.stored("WEIR_DEAD", 121).await;
    rig.jetstream.get_stream("WEIR_DEAD").await.unwrap().delete_message(121).await.unwrap();
    let (mut sequences, mut before) = (Vec::new(), json!(u64::MAX));
    while !before.is_null() {
        let page = ask(&rig, "dead", json!({ "before": before })).await;
        sequences
            .extend(page["letters"].as_array().unwrap().iter().map(|it| it["sequence"].clone()));
        before = page["next"].clone();
    }
    assert_eq!(json!(sequences), Value::from_iter((1..=120).rev()));
    for filter in [json!({ "reason": "overweight" }), json!({ "function": "hourly", "count": 1 })] {
        assert_eq!(column(&ask(&rig, "dead", filter).await["letters"], "sequence"), json!([1]));
    }
}

#[tokio::test]
async fn a_bad_request_is_refused_with_its_cause() {
    let rig = Rig::start(CONFIG).await;
    for (verb, request, cause) in [
        ("status", json!({ "key": "a" }), "needs its `function`"),
        ("status", json!({ "function": "hourli" }), "no function"),
        ("list", json!({ "function": "hourly", "count": 0 }), "from 1 to 1000"),
        ("list", json!({ "function": "hourly", "after": -1 }), "a position or a run id"),
        ("explain", json!({}), "give `run_id`"),
        ("explain", json!({ "run_id": "7ZZZZZZZZZZZZZZZZZZZZZZZZZ" }), "knows no run"),
        ("audit", json!({ "since": "lately" }), "an age such as 2h"),
        ("dead", json!({ "reason": "bored" }), "expected one of"),
    ] {
        assert_contains(&rig.api(verb, request).await.unwrap_err().to_string(), cause);
    }
}
