//! Replies that may be too long for one message.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names};
use super::reports::HOURLY;
use crate::store::Store;
use crate::store::memory::MemoryNats;

const SMALL_PAYLOAD: usize = 16 << 10;

async fn with_small_messages(toml: &str, shards: u16) -> Cluster {
    let nats = MemoryNats::with_max_payload(names(), 0, SMALL_PAYLOAD);
    Cluster::on(nats, toml, shards).with_nodes(1).await
}

/// Follows `next` to the end.
async fn pages(cluster: &Cluster, verb: &str, mut request: Value) -> Vec<Value> {
    let cursor = if matches!(verb, "list" | "status") { "after" } else { "before" };
    let mut pages = Vec::new();
    loop {
        let page = cluster.call(verb, request.clone()).await;
        assert!(page["error"].is_null() && page.to_string().len() <= SMALL_PAYLOAD, "{page}");
        request[cursor] = page["next"].clone();
        pages.push(page);
        if request[cursor].is_null() {
            return pages;
        }
    }
}

fn items(pages: &[Value], list: &str) -> Vec<Value> {
    pages.iter().flat_map(|page| page[list].as_array().unwrap().clone()).collect()
}

async fn count_pages(cluster: &Cluster, verb: &str, mut request: Value, list: &str) -> usize {
    request["count"] = 1000.into();
    items(&pages(cluster, verb, request).await, list).len()
}

#[tokio::test(start_paused = true)]
async fn every_page_fits_a_message_and_leads_to_the_next() {
    let cluster = with_small_messages(HOURLY, 1).await;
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
async fn a_chunk_is_answered_within_a_message_or_refused_before_it_spends() {
    let cluster = with_small_messages("limits.a = { limit = 1, period = '1h' }", 1).await;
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
async fn a_function_lists_what_its_cancel_would_cancel_in_pages_of_any_size() {
    let cluster = with_small_messages(HOURLY, 4).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    let long_keys = (0..30).map(|n| format!("{n:x>1000}"));
    let keys = BTreeSet::from_iter(["", "a.b", "é"].map(String::from).into_iter().chain(long_keys));
    let mut expected = Vec::new();
    for (index, key) in keys.iter().enumerate() {
        let count = [7, 1, 2][index % 3];
        cluster.send("f", key, 0..count).await;
        expected.extend((1..=count).map(|position| json!([key, position])));
    }
    for count in [1, 3, 7, 1000] {
        let pages = pages(&cluster, "list", json!({ "function": "f", "count": count })).await;
        let places = items(&pages, "runs").into_iter().map(|it| json!([it["key"], it["position"]]));
        assert!(places.eq(expected.clone()), "{count}");
        assert!(pages.iter().all(|page| page["waiting"] == expected.len()));
    }

    let first = cluster.call("list", json!({ "function": "f", "count": 8 })).await["runs"].take();
    let request = json!({ "function": "f", "after": first[7]["run_id"], "count": 1 });
    let second = cluster.call("list", request).await["runs"][0].take();
    assert_eq!(json!([second["key"], second["position"]]), expected[8]);
    let cancelled = cluster.call("cancel", json!({ "function": "f" })).await["cancelled"].take();
    assert_eq!(cancelled, expected.len());
}

#[tokio::test(start_paused = true)]
async fn a_function_without_keys_is_paged_by_position() {
    let cluster = Cluster::ready("functions.f.throttle = { limit = 1, period = '1h' }", 1).await;
    cluster.send("f", "", 0..6).await;
    let pages = pages(&cluster, "list", json!({ "function": "f", "count": 2 })).await;
    assert_eq!(json!(Vec::from_iter(pages.iter().map(|page| &page["next"]))), json!([2, 4, null]));
}

#[tokio::test(start_paused = true)]
async fn runs_that_back_off_are_listed_however_many_they_are() {
    let toml = "functions.f.worker = { timeout = 1, backoff = '1h' }\n\
                functions.f.throttle = { limit = 1000, period = 1, key = 'event.data.key' }";
    let cluster = Cluster::ready(toml, 1).await;
    let _silent_worker = cluster.worker().await;
    cluster.send("f", "a", 0..5).await;
    cluster.send("f", "b", 0..3).await;
    sleep(5 * SECOND).await;
    let pages = pages(&cluster, "list", json!({ "function": "f", "count": 2 })).await;
    let started = items(&pages, "started");
    let ids = BTreeSet::from_iter(started.iter().map(|run| run["run_id"].to_string()));
    assert_eq!((started.len(), ids.len()), (8, 8));
    assert_eq!(cluster.call("cancel", json!({ "function": "f" })).await["cancelled"], 8);
}

#[tokio::test(start_paused = true)]
async fn the_overview_has_every_function_and_limit_however_many_there_are() {
    let throttle = "throttle={limit=1,period='1h',key='event.data.key'}";
    let functions = String::from_iter((0..70).map(|n| format!("f{n:03}.{throttle}\n")));
    let limits = String::from_iter((0..150).map(|n| format!("l{n:03}={{limit=1,period=1}}\n")));
    let toml = format!("defaults.limits = ['l149']\n[functions]\n{functions}[limits]\n{limits}");
    let cluster = with_small_messages(&toml, 1).await;
    cluster.call("pause", json!({ "limit": "l149" })).await;
    // The keys of the oldest runs are more than a shard can name in one message.
    for n in 0..70 {
        cluster.send(&format!("f{n:03}"), &"k".repeat(1000), 0..1).await;
    }
    let pages = pages(&cluster, "status", json!({})).await;
    assert!(pages.len() > 1 && pages.iter().all(|page| page["complete"] == true));
    let (functions, limits) = (items(&pages, "functions"), items(&pages, "limits"));
    let shown = functions.iter().map(|it| json!([it["function"], it["waiting"]]));
    assert!(shown.eq((0..70).map(|n| json!([format!("f{n:03}"), 1]))));
    assert!(limits.iter().map(|it| it["limit"].clone()).eq((0..150).map(|n| format!("l{n:03}"))));
    assert_eq!(limits[149]["functions"].as_array().unwrap().len(), 70);
}

#[tokio::test(start_paused = true)]
async fn a_configuration_that_jetstream_could_not_give_back_is_refused() {
    let cluster = with_small_messages("[functions.f]", 1).await;
    let toml = format!("[functions.g]\n# {}", "x".repeat(SMALL_PAYLOAD * 3 / 4));
    let refusal = cluster.call("apply", json!({ "toml": toml })).await;
    assert!(
        refusal["error"]["message"].as_str().unwrap().contains("raise max_payload"),
        "{refusal}"
    );
}

#[tokio::test(start_paused = true)]
async fn the_reply_to_an_apply_fits_a_message_and_begins_with_what_is_removed() {
    let toml = |field: &str, last: &str| {
        let functions = String::from_iter((0..6200).map(|n| format!("functions.f{n} = {{}}\n")));
        let partition = format!("event.data.{}", field.repeat(100));
        format!(
            "{functions}{last}\nlimits.l = {{ limit = 1, period = 1 }}\n\
             defaults.limits = [{{ name = 'l', partition = '{partition}' }}]"
        )
    };
    let cluster = Cluster::ready(&toml("a", "functions.z = {}"), 1).await;
    let reply = cluster.call("apply", json!({ "toml": toml("b", "") })).await;
    assert!(reply.to_string().len() < cluster.client.max_payload());
    let [first, shown @ .., last] = &reply["changes"].as_array().unwrap()[..] else { panic!() };
    assert_eq!(first, "functions.z: removed");
    assert_eq!(*last, format!("and {} more", 6200 - shown.len()));
}
