//! What operators are told, at the edges.

use std::time::Duration;

use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::cluster::{Cluster, names};
use crate::protocol::{Stream, header};
use crate::store::memory::MemoryNats;
use crate::store::{Message, Store};

const SECOND: Duration = Duration::from_secs(1);
const HOURLY: &str = "functions.f.throttle = { limit = 1, period = '1h', key = 'event.data.key' }";
const SMALL_PAYLOAD: usize = 16 << 10;

async fn with_small_messages(toml: &str) -> Cluster {
    let mut cluster = Cluster::on(MemoryNats::with_max_payload(names(), 0, SMALL_PAYLOAD), toml, 1);
    cluster.start(0);
    cluster.settle().await;
    cluster
}

/// Follows `next` to the end, and counts the items.
async fn count_pages(cluster: &Cluster, verb: &str, mut request: Value, list: &str) -> usize {
    let (cursor, mut items) = (if verb == "list" { "after" } else { "before" }, 0);
    request["count"] = 1000.into();
    loop {
        let page = cluster.call(verb, request.clone()).await;
        assert!(page.to_string().len() <= SMALL_PAYLOAD, "{verb}");
        items += page[list].as_array().unwrap().len();
        request[cursor] = page["next"].clone();
        if page["next"].is_null() {
            return items;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_page_fits_a_message_and_leads_to_the_next() {
    let cluster = with_small_messages(HOURLY).await;
    cluster.send("f", "k", 0..201).await;
    let line = json!({ "function": "f", "key": "k" });
    assert_eq!(count_pages(&cluster, "list", line.clone(), "runs").await, 200);
    cluster.call("cancel", line).await;
    for _ in 0..40 {
        cluster.call("reset", json!({ "function": "f", "reason": "x".repeat(1000) })).await;
    }
    assert_eq!(count_pages(&cluster, "dead", json!({}), "letters").await, 200);
    let since = json!({ "since": 3600, "function": "f" });
    assert_eq!(count_pages(&cluster, "audit", since, "entries").await, 42);
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_answered_within_a_message_or_refused_before_it_spends() {
    let cluster = with_small_messages("limits.a = { limit = 1, period = '1h' }").await;
    let request = json!({ "requirements": [{ "name": "a", "partition": "p".repeat(1000) }] });
    let refusal = cluster.call("reserve", json!(vec![&request; 100])).await;
    assert_eq!(refusal["error"]["code"], 413);
    let replies = cluster.call("reserve", json!(vec![&request; 30])).await;
    assert!(replies.to_string().len() <= SMALL_PAYLOAD);
    assert_eq!([&replies[0]["allowed"], &replies[29]["allowed"]], [true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_list_goes_on_behind_a_run_that_was_cancelled() {
    let cluster = Cluster::ready(HOURLY, 1).await;
    cluster.send("f", "k", 0..5).await;
    let runs = cluster.call("list", json!({ "function": "f", "key": "k" })).await["runs"].take();
    cluster.call("cancel", json!({ "run_id": runs[1]["run_id"] })).await;
    let request = json!({ "function": "f", "key": "k", "after": runs[1]["run_id"] });
    assert_eq!(cluster.call("list", request).await["runs"][0]["run_id"], runs[2]["run_id"]);
}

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
    let mut worker = cluster.client.listen("weir.work.f", None).await.unwrap();
    cluster.send("f", "", 0..1).await;
    let mut failure = Message::new(worker.next().await.unwrap().reply.unwrap(), "");
    failure.headers.push(header::SERVICE_ERROR_CODE, "500");
    cluster.client.publish(vec![failure]).await.unwrap();
    sleep(SECOND).await;
    let line = json!({ "function": "f", "key": "" });
    let eta = cluster.call("list", line.clone()).await["started"][0]["eta"].take();
    let status = cluster.call("status", line).await;
    assert!(
        eta.is_string() && [&status["next_at"], &status["drained_at"]] == [&eta; 2],
        "{status}"
    );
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
