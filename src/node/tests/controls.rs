//! `pause`, `cooldown`, `resume` and `cancel`, above all on a node that is behind.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::cluster::{Cluster, MINUTE, SECOND};
use crate::model::{EventPosition, RunId};
use crate::protocol::Stream;

const KEYED: &str = "functions.f.throttle = { limit = 1000, period = 1, key = 'event.data.key' }";
/// At 40 ms from NATS, a shard needs more than the 8 s of a call to take these in.
const BACKLOG: usize = 12_000;

impl Cluster {
    /// The reply, which must be no error and come within `patience`.
    async fn call_within(&self, patience: Duration, verb: &str, request: Value) -> Value {
        let began = Instant::now();
        let reply = self.call(verb, request).await;
        let took = began.elapsed();
        assert!(reply["error"].is_null() && took < patience, "{reply} {took:?}");
        reply
    }
}

/// An unthrottled function that has just begun to work off a backlog.
async fn draining() -> Cluster {
    let cluster = Cluster::ready("functions.f = {}", 1).await;
    cluster.nats.change_faults(|faults| faults.latency_ms = 40..=40);
    cluster.send("f", "", 0..BACKLOG).await;
    sleep(2 * SECOND).await;
    cluster
}

#[tokio::test(start_paused = true)]
async fn a_pause_stops_a_draining_backlog_at_once() {
    let cluster = draining().await;
    cluster.call_within(SECOND, "pause", json!({ "function": "f" })).await;
    let sent = cluster.count(Stream::Runs);
    sleep(MINUTE).await;
    assert!(sent > 0 && sent < BACKLOG / 2, "{sent}");
    assert_eq!(cluster.count(Stream::Runs), sent);
}

#[tokio::test(start_paused = true)]
async fn a_cancel_ends_all_of_a_draining_backlog_and_nothing_later() {
    let cluster = draining().await;
    let reply = cluster.call_within(2 * SECOND, "cancel", json!({ "function": "f" })).await;
    let sent = cluster.count(Stream::Runs);
    cluster.nats.change_faults(|faults| faults.latency_ms = 0..=1);
    cluster.send("f", "", BACKLOG..BACKLOG + 1).await;
    sleep(MINUTE).await;
    assert_eq!([&reply["complete"], &reply["cancelled"]], [&json!(true), &json!(BACKLOG - sent)]);
    assert_eq!(cluster.numbers_in(Stream::Runs)[sent..], [BACKLOG as u64]);
    assert_eq!(cluster.count(Stream::Dead), BACKLOG - sent);
}

#[tokio::test(start_paused = true)]
async fn a_cancel_covers_events_that_are_not_routed_even_across_a_crash() {
    let cases =
        [(json!({ "function": "f" }), 0..4), (json!({ "function": "f", "key": "b" }), 1..4)];
    for (target, cancelled) in cases.into_iter().chain([(Value::Null, 3..4)]) {
        let mut cluster = Cluster::ready(KEYED, 1).await;
        cluster.nats.lose_leader(&[Stream::Intake], 30 * SECOND);
        cluster.send("f", "a", 0..1).await;
        cluster.send("f", "b", 1..4).await;
        let last = cluster.nats.contents(Stream::Events).pop().unwrap();
        let id = RunId::new(last.at, EventPosition::of(last.seq), &"f".parse().unwrap());
        let target = if target.is_null() { json!({ "run_id": id }) } else { target };
        cluster.call_within(2 * SECOND, "cancel", target.clone()).await;
        cluster.send("f", "b", 4..5).await;
        sleep(20 * SECOND).await;
        cluster.start(0);
        sleep(2 * MINUTE).await;

        let mut dead = cluster.numbers_in(Stream::Dead);
        dead.sort_unstable();
        assert_eq!(dead, Vec::from_iter(cancelled), "{target}");
        assert_eq!(cluster.count(Stream::Runs), 5 - dead.len(), "{target}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancel_counts_each_run_once_whether_or_not_it_was_in_a_line() {
    let cluster = Cluster::ready(KEYED, 1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    cluster.send("f", "a", 0..3).await;
    sleep(SECOND).await;
    cluster.nats.lose_leader(&[Stream::Intake], SECOND / 4);
    cluster.send("f", "a", 3..5).await;
    for cancelled in [5, 0] {
        let reply = cluster.call("cancel", json!({ "function": "f" })).await;
        assert_eq!(reply, json!({ "cancelled": cancelled, "complete": true }));
    }
}

#[tokio::test(start_paused = true)]
async fn no_run_is_sent_on_an_earlier_grant_once_its_limit_is_paused() {
    let toml = "functions.f.limits = ['a']\nlimits.a = { limit = 1000, period = 1, burst = 50 }";
    let cluster = Cluster::ready(toml, 2).await;
    cluster.nats.change_faults(|faults| faults.latency_ms = 2..=6);
    cluster.send("f", "", 0..4000).await;
    for _ in 0..10 {
        sleep(SECOND / 7).await;
        cluster.call_within(SECOND, "pause", json!({ "limit": "a" })).await;
        let sent = cluster.count(Stream::Runs);
        sleep(SECOND).await;
        assert_eq!(cluster.count(Stream::Runs), sent);
        cluster.call("resume", json!({ "limit": "a" })).await;
    }
    assert!((10..4000).contains(&cluster.count(Stream::Runs)));
}

#[tokio::test(start_paused = true)]
async fn resume_lifts_the_holds_of_single_keys_and_partitions_only_with_all() {
    let takes = "functions.f.limits = [{ name = 'a', partition = 'event.data.key' }]";
    let toml = format!("{KEYED}\n{takes}\nlimits.a = {{ limit = 1000, period = 1 }}");
    for (kind, name, part) in [("function", "f", "key"), ("limit", "a", "partition")] {
        let mut cluster = Cluster::ready(&toml, 1).await;
        cluster.call("pause", json!({ kind: name, part: "0" })).await;
        cluster.call("cooldown", json!({ kind: name, part: "1", "duration": "1h" })).await;
        cluster.call("pause", json!({ kind: name })).await;
        for n in 0..3 {
            cluster.send("f", &n.to_string(), n..n + 1).await;
        }
        cluster.call("resume", json!({ kind: name })).await;
        cluster.start(0);
        sleep(MINUTE).await;
        assert_eq!(cluster.numbers_in(Stream::Runs), [2], "{kind}");

        cluster.call("resume", json!({ kind: name, "all": true })).await;
        sleep(SECOND).await;
        assert_eq!(cluster.count(Stream::Runs), 3, "{kind}");
        let misplaced = cluster.call("pause", json!({ kind: name, "all": true })).await;
        assert_eq!(misplaced["error"]["code"], 400);
    }
}
