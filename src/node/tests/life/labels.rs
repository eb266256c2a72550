//! Finding and cancelling runs across keys.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::FAILS;
use crate::model::Time;
use crate::node::tests::cluster::{Cluster, MINUTE, SECOND};
use crate::node::tests::function::{next_within, with_worker};
use crate::protocol::Stream;

const CAMPAIGNS: &str =
    "[functions.f]\non = 'go'\nlabel = \"event.data.n % 2 == 0 ? 'spring sale' : 'other'\"
    throttle = { limit = 1, period = 60, key = 'event.data.key' }";

fn spring() -> Value {
    json!({ "function": "f", "label": "spring sale" })
}

#[tokio::test(start_paused = true)]
async fn a_label_is_followed_and_listed_in_all_keys() {
    let cluster = Cluster::ready(CAMPAIGNS, 2).await;
    cluster.send_to_keys(0..7, 6).await;
    cluster.publish_with_id("order-1", json!({ "key": "9", "n": 1 })).await;
    cluster.publish_with_id("order-2", json!({ "key": "9", "n": 2 })).await;
    let status = cluster.ok("status", spring()).await;
    assert_eq!((&status["waiting"], &status["active_keys"]), (&json!(15), &json!(8)));
    let drained = Time::parse(status["drained_at"].as_str().unwrap()).unwrap();
    assert!(drained.since(cluster.nats.now()).abs_diff(4 * MINUTE) < SECOND);

    let (mut request, mut listed) = (spring(), Vec::new());
    request["count"] = 3.into();
    loop {
        let mut page = cluster.ok("list", request.clone()).await;
        listed.append(page["runs"].as_array_mut().unwrap());
        request["after"] = page["next"].take();
        if request["after"].is_null() {
            break;
        }
    }
    assert!(listed.len() == 15 && listed.iter().all(|run| run["label"] == "spring sale"));
    assert_eq!([&listed[0]["position"], &listed[1]["position"]], [2, 4]);
    assert_eq!([&listed[14]["event"], &listed[14]["event_id"]], ["go", "order-2"]);

    for verb in ["status", "list", "cancel"] {
        cluster
            .refuses(verb, json!({ "function": "f", "label": "a", "key": "1" }), 400, "label")
            .await;
        cluster.refuses(verb, json!({ "function": "f", "label": "" }), 400, "empty").await;
    }
    cluster.refuses("cancel", json!({ "function": "f", "label": null }), 400, "null").await;
}

#[tokio::test(start_paused = true)]
async fn a_cancel_of_a_label_outlasts_a_crash_and_spares_later_runs() {
    for crash_after_ms in [0, 3, 10, 1000] {
        let mut cluster = Cluster::ready(CAMPAIGNS, 1).await;
        cluster.ok("pause", json!({ "function": "f" })).await;
        cluster.send_to_keys(0..2, 3000).await;
        assert_eq!(cluster.ok("cancel", spring()).await["cancelled"], 3000);
        sleep(Duration::from_millis(crash_after_ms)).await;
        cluster.restart(1).await;
        cluster.send("f", "0", 0..1).await;
        sleep(30 * SECOND).await;
        let dead = cluster.numbers_in(Stream::Dead);
        assert!(dead.len() == 3000 && dead.iter().all(|n| n % 2 == 0), "{}", dead.len());
        assert_eq!(cluster.ok("status", spring()).await["waiting"], 1);
        assert_eq!(cluster.ok("status", json!({ "function": "f" })).await["waiting"], 3001);
        assert_eq!(cluster.ok("dead", spring()).await["letters"][0]["label"], "spring sale");
        assert_eq!(
            cluster.ok("dead", json!({ "label": "other", "before": 200 })).await["letters"],
            json!([])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancel_of_a_label_ends_its_retries_and_lets_its_attempts_finish() {
    let (cluster, mut worker) =
        with_worker("label = \"'spring sale'\"\nworker = { backoff = 60 }", "", "", 1).await;
    cluster.send("f", "a", 0..2).await;
    cluster.answer_next(&mut worker, FAILS).await;
    let running = next_within(9, &mut worker).await.unwrap();
    assert_eq!(running.headers.get("Weir-Label"), Some("spring%20sale"));
    sleep(SECOND).await;
    let status = cluster.ok("status", spring()).await;
    assert_eq!([&status["waiting"], &status["running"]], [1, 1]);
    assert_eq!(cluster.ok("cancel", spring()).await["cancelled"], 1);
    cluster.reply(&running, FAILS).await;
    assert!(next_within(600, &mut worker).await.is_none());
    assert_eq!(cluster.dead(), ["cancelled"; 2]);
}
