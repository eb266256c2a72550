//! What operators are told, at the edges.

use futures_util::StreamExt;
use serde_json::json;
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names};
use super::function::{CODE, next_within};
use super::log;
use crate::model::FunctionName;
use crate::node::Fault;
use crate::protocol::{Stream, header};
use crate::store::{Message, Store};

pub const HOURLY: &str =
    "functions.f.throttle = { limit = 1, period = '1h', key = 'event.data.key' }";

#[tokio::test(start_paused = true)]
async fn a_function_shows_its_paused_keys_and_its_lack_of_workers() {
    let cluster = Cluster::ready(&format!("{HOURLY}\nfunctions.f.worker = {{}}"), 1).await;
    cluster.call("pause", json!({ "function": "f", "key": "idle" })).await;
    cluster.send("f", "busy", 0..1).await;
    sleep(SECOND + SECOND / 10).await;
    let status = cluster.call("status", json!({ "function": "f" })).await;
    assert_eq!([&status["keys"][0]["key"], &status["keys"][1]["key"]], ["busy", "idle"]);
    assert_eq!(status["active_keys"], 1);
    assert_eq!(status["blockers"], json!([{ "code": "no_workers" }]));
}

#[tokio::test(start_paused = true)]
async fn status_and_list_agree_on_a_run_that_backs_off() {
    let cluster = Cluster::ready("functions.f.worker = { backoff = 30 }", 1).await;
    let mut worker = cluster.worker().await;
    cluster.send("f", "", 0..1).await;
    cluster.reply(&worker.next().await.unwrap(), &[(CODE, "500")]).await;
    sleep(SECOND).await;
    let line = json!({ "function": "f", "key": "" });
    let eta = cluster.call("list", line.clone()).await["started"][0]["eta"].take();
    let status = cluster.call("status", line).await;
    assert!(eta.is_string(), "{status}");
    assert_eq!([&status["next_at"], &status["drained_at"]], [&eta; 2]);
}

#[tokio::test(start_paused = true)]
async fn the_runs_of_a_replayed_unmatched_event_can_each_be_explained_and_cancelled() {
    for functions in [&["c"][..], &["c", "d"]] {
        let cluster = Cluster::ready("", 1).await;
        cluster.client.append_all(vec![Message::new(names().event("late"), "")]).await;
        sleep(SECOND).await;
        let table = |name| format!("functions.{name} = {{ on = 'late', worker = {{}} }}\n");
        let toml = String::from_iter(functions.iter().map(table)) + "functions.a = {}";
        cluster.call("apply", json!({ "toml": toml })).await;
        let letter_id = cluster.call("replay", json!({ "sequence": 1 })).await["run_id"].take();
        for function in functions {
            let mut line = cluster.call("list", json!({ "function": function })).await;
            let id = line["runs"][0]["run_id"].take();
            assert_eq!(id == letter_id, functions.len() == 1);
            let run = json!({ "run_id": id });
            assert_eq!(cluster.call("explain", run.clone()).await["function"], *function);
            assert_eq!(cluster.call("cancel", run).await["cancelled"], 1);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_letter_of_a_run_that_can_never_fit_names_its_key() {
    let throttle = "{ limit = 1, period = 1, key = 'event.data.key', weight = 'event.data.n' }";
    let cluster = Cluster::ready(&format!("functions.f.throttle = {throttle}"), 1).await;
    cluster.send("f", "ann", 2..3).await;
    sleep(SECOND).await;
    assert_eq!(cluster.nats.contents(Stream::Dead)[0].headers.get(header::KEY), Some("ann"));
}

#[tokio::test(start_paused = true)]
async fn status_shows_each_warning_of_any_node_once_until_it_is_withdrawn() {
    let cluster = Cluster::ready(HOURLY, 3).await;
    let warn =
        |node, text: Option<&str>| cluster.context(node).set_warning("disk", text.map(Into::into));
    [1, 2].into_iter().for_each(|node| warn(node, Some("it is full")));
    for target in [json!({}), json!({ "function": "f" })] {
        assert_eq!(cluster.call("status", target).await["warnings"], json!(["it is full"]));
    }
    [1, 2].into_iter().for_each(|node| warn(node, None));
    assert_eq!(cluster.call("status", json!({})).await["warnings"], json!([]));
}

#[tokio::test(start_paused = true)]
async fn every_node_names_a_failing_expression_and_the_log_does_once_a_minute() {
    let toml = format!(
        "{HOURLY}
        functions.g.limits = [{{ name = 'l', partition = 'event.data.org', tier = 'event.data.plan' }}]
        limits.l = {{ limit = 1, period = '1h' }}"
    );
    let cluster = Cluster::ready(&toml, 3).await;
    let logged = || log::lines().iter().filter(|line| line.contains("event.data.org")).count();
    for minute in 1..=2 {
        cluster.send("g", "secret", 0..50).await;
        sleep(61 * SECOND).await;
        assert_eq!(logged(), minute);
    }
    for node in 0..3 {
        let failures = cluster.context(node).problems(None).await.failures;
        let shown = failures.iter().map(|it| (&*it.setting, &*it.cause, it.count));
        let partition = ("limits.l.partition", "`event.data.org` is missing", 100);
        let tier = ("limits.l.tier", "`event.data.plan` is missing", 100);
        assert_eq!(Vec::from_iter(shown), [partition, tier]);
    }
    let shown = async |target| cluster.call("status", target).await["failures"].take();
    assert_eq!(shown(json!({})).await[0]["function"], "g");
    assert_eq!(shown(json!({ "function": "g" })).await, shown(json!({})).await);
    assert_eq!(shown(json!({ "function": "f" })).await, json!([]));
}

#[tokio::test(start_paused = true)]
async fn a_node_forgets_the_counts_and_faults_of_a_removed_function_only() {
    let function =
        |name| format!("functions.{name} = {{ priority = 'event.data.rank', worker = {{}} }}\n");
    let cluster = Cluster::ready(&(function("f") + &function("g")), 1).await;
    let mut worker = cluster.client.listen("weir.work.*", None).await.unwrap();
    for name in ["f", "g"] {
        cluster.send(name, "a", 0..1).await;
        let request = next_within(5, &mut worker).await.unwrap();
        cluster.reply(&request, &[(CODE, "500"), ("Retry-After", "soon")]).await;
    }
    cluster.send("nobody", "a", 0..1).await;
    sleep(SECOND / 10).await;
    let node = cluster.context(0);
    let known = |function: &FunctionName| {
        let has = |faults: Vec<Fault>| faults.iter().any(|it| it.function == *function);
        let tally = node.telemetry.total(function);
        let is_counted = tally.arrived > 0 || tally.dead.iter().any(|&count| count > 0);
        [
            is_counted,
            has(node.failures.recent(node.now())),
            has(node.odd_replies.recent(node.now())),
        ]
    };
    let [f, g] = ["f", "g"].map(|name| name.parse().unwrap());
    assert_eq!([known(&f), known(&g)], [[true; 3]; 2]);

    cluster.call("apply", json!({ "toml": function("f"), "force": true })).await;
    sleep(10 * SECOND).await;
    assert_eq!([known(&f), known(&g)], [[true; 3], [false; 3]]);
    assert!(known(&FunctionName::none())[0]);
}

#[tokio::test(start_paused = true)]
async fn apply_warns_of_an_expression_that_can_never_work() {
    let cluster = Cluster::ready("", 1).await;
    let reply =
        cluster.call("apply", json!({ "toml": HOURLY.replace("event.data.key", "1 / 0") })).await;
    let warning = "`functions.f.throttle.key` can never work: division by zero";
    assert_eq!((&reply["revision"], &reply["warnings"]), (&json!(2), &json!([warning])));
}
