//! What is kept of a run that has ended, and erasing it.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::{FAILS, REFUSES};
use crate::node::role::ready_now;
use crate::node::tests::cluster::{Cluster, MINUTE, SECOND};
use crate::node::tests::function::{next_within, with_worker};
use crate::protocol::Stream;
use crate::store::{Listener, Store};

const KEPT: &str = "on = 'go'\nhistory = '1h'\nworker = {}";

async fn runs_of(cluster: &Cluster, id: &str) -> Vec<Value> {
    serde_json::from_value(cluster.ok("explain", json!({ "event_id": id })).await["runs"].take())
        .unwrap()
}

async fn outcomes(cluster: &Cluster) -> Listener {
    cluster.client.listen("weir.done.*", None).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn an_event_is_explained_in_every_function_with_history_from_its_arrival_until_its_age() {
    let config = format!(
        "[functions.f]\n{KEPT}
        [functions.picky]\non = 'go'\nif = 'event.data.n > 5'\nhistory = '1h'
        [functions.streamed]\non = 'go'\nhistory = '2h'
        [functions.unreadable]\non = 'go'\nhistory = '1h'\nthrottle = {{ limit = 1, period = 1, weight = 'event.data.w' }}
        [functions.forgetful]\non = 'go'"
    );
    let cluster = Cluster::ready(&config, 2).await;
    let (mut worker, mut outcomes) = (cluster.worker().await, outcomes(&cluster).await);
    let states = async || {
        let state = |run: &Value| {
            format!("{} {}", run["function"].as_str().unwrap(), run["state"].as_str().unwrap())
        };
        let mut states = Vec::from_iter(runs_of(&cluster, "order 1").await.iter().map(state));
        states.sort();
        states.join(", ")
    };
    cluster.publish_with_id("order 1", json!({ "key": "a", "n": 0 })).await;
    assert_eq!(states().await, "f running, picky filtered, streamed admitted, unreadable dead");
    cluster.answer_next(&mut worker, FAILS).await;
    sleep(SECOND / 10).await;
    assert!(states().await.starts_with("f backing_off"));
    cluster.finish(&mut worker, r#"{"total": 3}"#).await;
    sleep(SECOND).await;

    let mut by_event =
        cluster.ok("explain", json!({ "event_id": "order 1", "function": "f" })).await;
    let by_event = by_event["runs"][0].take();
    let by_run = cluster.ok("explain", json!({ "run_id": by_event["run_id"] })).await;
    for run in [by_event, by_run] {
        let found = json!([run["state"], run["attempts"], run["last_error"], run["result"]]);
        assert_eq!(found, json!(["done", 2, "the worker answered 500 boom", { "total": 3 }]));
    }
    let announced = std::iter::from_fn(|| ready_now(&mut outcomes));
    let mut announced = Vec::from_iter(announced.map(|it| {
        assert_eq!(it.headers.get("Weir-Event-Id"), Some("order 1"));
        format!("{} {} {}", it.subject, it.headers.get("Weir-Outcome").unwrap(), it.body.len())
    }));
    announced.sort();
    assert_eq!(
        announced,
        ["weir.done.f done 12", "weir.done.streamed admitted 0", "weir.done.unreadable dead 0"]
    );
    assert!(runs_of(&cluster, "order 2").await.is_empty());
    sleep(61 * MINUTE).await;
    assert_eq!(states().await, "streamed admitted");
    cluster
        .refuses("explain", json!({ "event_id": "a", "function": "forgetful" }), 400, "`history`")
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_result_that_is_large_or_not_json_leaves_its_run_done() {
    let (cluster, mut worker) = with_worker(KEPT, "", "", 1).await;
    let large = format!("\"{}\"", "x".repeat(900_000));
    let deep = "[".repeat(126) + &"]".repeat(126);
    for (id, body) in [
        ("large", large.into_bytes()),
        ("bytes", vec![0xff, 0]),
        ("empty", vec![]),
        ("deep", deep.into_bytes()),
    ] {
        cluster.publish_with_id(id, json!({ "key": "a", "n": 0 })).await;
        cluster.finish(&mut worker, body).await;
    }
    sleep(SECOND).await;
    let result = async |id| {
        let run = runs_of(&cluster, id).await.remove(0);
        assert_eq!((&run["state"], &run["result"]), (&json!("done"), &Value::Null));
        (run["result_base64"].as_str().map(str::len), run["result_cut"] == true)
    };
    assert_eq!(result("large").await, (Some((512_usize << 10).div_ceil(3) * 4), true));
    assert_eq!(result("deep").await, (Some(336), false));
    assert_eq!([result("bytes").await, result("empty").await], [(Some(4), false), (None, false)]);
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_moment_leaves_one_outcome_with_its_result() {
    for (crash_after_ms, outage) in
        (0..12).map(|ms| (ms, if ms % 2 == 0 { Duration::ZERO } else { MINUTE }))
    {
        let (mut cluster, mut worker) = with_worker(KEPT, "", "", 1).await;
        cluster.nats.change_faults(|faults| faults.latency_ms = 2..=2);
        let mut outcomes = outcomes(&cluster).await;
        cluster.publish_with_id("a", json!({ "key": "a", "n": 0 })).await;
        cluster.finish(&mut worker, "7").await;
        sleep(Duration::from_millis(crash_after_ms)).await;
        cluster.nodes.clear();
        sleep(outage).await;
        cluster.restart(1).await;
        if runs_of(&cluster, "a").await[0]["state"] != "done" {
            cluster.finish(&mut worker, "7").await;
        }
        sleep(MINUTE).await;
        let announced = std::iter::from_fn(|| ready_now(&mut outcomes)).count();
        assert_eq!(
            (cluster.count(Stream::History), announced),
            (1, 1),
            "after {crash_after_ms} ms"
        );
        assert_eq!(runs_of(&cluster, "a").await[0]["result"], 7);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_goes_on_under_its_id() {
    let (cluster, mut worker) = with_worker(KEPT, "", "", 1).await;
    cluster.publish_with_id("a", json!({ "key": "a", "n": 0 })).await;
    cluster.answer_next(&mut worker, REFUSES).await;
    sleep(SECOND).await;
    let state = async || match &runs_of(&cluster, "a").await[..] {
        [run] => (run["run_id"].clone(), run["state"].as_str().unwrap().to_owned()),
        runs => panic!("{runs:?}"),
    };
    let (id, dead) = state().await;
    cluster.ok("replay", json!({ "sequence": 1 })).await;
    assert_eq!((&*dead, state().await), ("dead", (id.clone(), "running".into())));
    cluster.finish(&mut worker, "").await;
    sleep(SECOND).await;
    assert_eq!(state().await, (id.clone(), "done".into()));
    assert_eq!(cluster.ok("explain", json!({ "run_id": id })).await["state"], "done");
}

#[tokio::test(start_paused = true)]
async fn runs_go_on_without_a_history_that_takes_no_writes_and_operators_are_told() {
    let (cluster, mut worker) = with_worker(KEPT, "", "", 1).await;
    cluster
        .nats
        .change_faults(|faults| faults.stuck_subject = Some("weir.internal.history.".into()));
    let began = cluster.nats.now();
    for n in 0..50 {
        cluster.send("f", "a", n..n + 1).await;
        cluster.finish(&mut worker, "").await;
    }
    assert!(cluster.nats.now().since(began) < 20 * SECOND);
    sleep(20 * SECOND).await;
    assert_eq!(cluster.context(0).lost_history.count(), 50);
    let warnings = cluster.ok("status", json!({})).await["warnings"].to_string();
    assert!(warnings.contains("WEIR_HISTORY lacks the outcomes"), "{warnings}");

    cluster.nats.change_faults(|faults| faults.stuck_subject = None);
    cluster.nats.delete(Stream::History);
    sleep(20 * SECOND).await;
    cluster.send("f", "a", 0..1).await;
    cluster.finish(&mut worker, "").await;
    assert!(next_within(60, &mut worker).await.is_none());
    assert_eq!(cluster.count(Stream::History), 1, "a deleted stream is created again");
}

#[tokio::test(start_paused = true)]
async fn a_purge_erases_only_what_it_names() {
    let (cluster, mut worker) = with_worker(KEPT, "", "", 1).await;
    let end = async |worker: &mut Listener, id: &str, key: &str, reply| {
        cluster.publish_with_id(id, json!({ "key": key, "n": 0 })).await;
        cluster.answer_next(worker, reply).await;
        sleep(MINUTE).await;
    };
    for (id, key, reply) in [
        ("1", "a", &[][..]),
        ("2", "b", REFUSES),
        ("3", "a", REFUSES),
        ("4", "b", &[]),
        ("5", "c", REFUSES),
    ] {
        end(&mut worker, id, key, reply).await;
    }
    let erased_run = runs_of(&cluster, "3").await[0]["run_id"].clone();
    let purge = async |request| {
        let (reply, mut left) = (cluster.ok("purge", request).await, String::new());
        for id in ["1", "2", "3", "4", "5"] {
            left += if runs_of(&cluster, id).await.is_empty() { "" } else { id };
        }
        (reply["purged"].as_u64().unwrap(), left, cluster.count(Stream::Dead))
    };
    assert_eq!(purge(json!({ "function": "other" })).await, (0, "12345".into(), 3));
    assert_eq!(purge(json!({ "key": "a" })).await, (3, "245".into(), 2));
    assert_eq!(purge(json!({ "reason": "failed", "before": "90s" })).await, (2, "45".into(), 1));
    assert_eq!(purge(json!({ "function": "f" })).await, (3, "".into(), 0));
    assert_eq!(cluster.ok("explain", json!({ "run_id": erased_run })).await["state"], "gone");
    assert_eq!(cluster.ok("audit", json!({})).await["entries"][0]["details"], json!(["purged: 3"]));
    for (request, cause) in [
        (json!({}), "at least one"),
        (json!({ "before": 120 }), "unit"),
        (json!({ "key": null }), "null"),
    ] {
        cluster.refuses("purge", request, 400, cause).await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_function_with_history_makes_the_stream_and_a_shorter_one_needs_force() {
    let (cluster, mut worker) = with_worker("worker = {}", "", "", 1).await;
    assert!(cluster.client.info(Stream::History).await.is_err());
    assert_eq!(cluster.ok("purge", json!({ "function": "f" })).await["purged"], 0);
    cluster.send("f", "a", 0..1).await;
    let earlier = next_within(9, &mut worker).await.unwrap();
    cluster.ok("apply", json!({ "toml": format!("[functions.f]\n{KEPT}") })).await;
    cluster.reply(&earlier, &[]).await;
    sleep(10 * MINUTE).await;
    assert_eq!(cluster.count(Stream::History), 1);
    let shorter = json!({ "toml": "[functions.f]\nhistory = '1m'\nworker = {}" });
    cluster.refuses("apply", shorter.clone(), 409, "erase outcomes from WEIR_HISTORY (1)").await;
    cluster.ok("apply", json!({ "toml": "[functions.f]\nworker = {}" })).await;
    cluster.refuses("apply", shorter, 409, "erase outcomes from WEIR_HISTORY (1)").await;
}
