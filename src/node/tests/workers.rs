//! Workers that answer oddly, late or all at once, and what their attempts hold meanwhile.

use std::time::Duration;

use futures_util::StreamExt;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::cluster::{Cluster, SECOND};
use super::function::{CODE, config, next_within, run_of, window, with_worker};
use crate::protocol::Stream;
use crate::store::{Message, Store};

#[tokio::test(start_paused = true)]
async fn a_slot_lasts_as_long_as_the_latest_attempt_whatever_its_timeout() {
    let slot = "slot = { algorithm = 'concurrency', limit = 1, timeout = 5 }";
    let (cluster, mut worker) = with_worker("worker = { timeout = 20 }", "'slot'", slot, 2).await;
    cluster.send("f", "x", 0..2).await;
    let first = next_within(1, &mut worker).await.unwrap();
    assert_eq!(next_within(19, &mut worker).await, None);
    let other = next_within(2, &mut worker).await.unwrap();
    cluster.reply(&other, &[]).await;
    let second = next_within(2, &mut worker).await.unwrap();
    cluster.reply(&first, &[]).await;
    sleep(10 * SECOND).await;
    assert_eq!(cluster.remaining("slot").await, 0, "a late success frees no slot");
    cluster.reply(&second, &[(CODE, "500")]).await;
    assert_eq!(next_within(60, &mut worker).await, None);
    assert_eq!((cluster.remaining("slot").await, cluster.dead()), (json!(1), vec![]));
}

#[tokio::test(start_paused = true)]
async fn runs_that_wait_for_a_retry_hold_no_slot_after_two_nodes_have_died() {
    let slots = "slots = { algorithm = 'concurrency', limit = 8 }";
    for first_to_die in [0, 1] {
        let (mut cluster, mut worker) =
            with_worker("worker.backoff = '1h'", "'slots'", slots, 2).await;
        cluster.send_to_keys(0..8, 1).await;
        let requests: Vec<_> = worker.by_ref().take(8).collect().await;
        sleep(SECOND).await;
        cluster.nodes.remove(&first_to_die);
        for (request, code) in requests.iter().zip(["429", "500"].iter().cycle()) {
            cluster.reply(request, &[(CODE, code), ("Retry-After", "1h")]).await;
        }
        sleep(SECOND / 20).await;
        cluster.nodes.clear();
        cluster.start_and_settle(2).await;
        sleep(SECOND).await;
        let running = cluster.call("status", json!({ "function": "f" })).await["running"].take();
        assert!(running.as_u64() < Some(8), "some replies were heard");
        assert_eq!(cluster.remaining("slots").await, 8 - running.as_u64().unwrap());
        sleep(60 * SECOND).await;
        assert_eq!(cluster.remaining("slots").await, 8);
    }
}

#[tokio::test(start_paused = true)]
async fn a_429_cools_every_limit_that_it_lists_and_odd_headers_are_shown() {
    let limits = format!("{}\nb = {{ limit = 9, period = 1 }}", window(100, ""));
    let (cluster, mut worker) = with_worker("worker = {}", "'a', 'b'", &limits, 2).await;
    cluster.send("f", "x", 0..1).await;
    let refusal = [(CODE, "403"), ("Retry-After", "4, soon, 10"), ("Weir-Limit", "a, nope, b")];
    cluster.reply(&next_within(1, &mut worker).await.unwrap(), &refusal).await;
    assert_eq!(next_within(9, &mut worker).await, None);
    for limit in ["a", "b"] {
        assert_eq!(cluster.state_of(limit, "").await, "cooldown");
    }
    let Message { headers, .. } = next_within(2, &mut worker).await.unwrap();
    assert_eq!(["Weir-Attempt", "Weir-Deferrals"].map(|it| headers.get(it)), [Some("1"); 2]);
    assert_eq!(
        cluster.call("status", json!({})).await["warnings"],
        json!([
            "a worker of `f` has replied with an odd Retry-After: \"soon\" is no delay, date or Unix time",
            "a worker of `f` has replied with an odd Weir-Limit: \"nope\" is no limit",
        ])
    );
}

#[tokio::test(start_paused = true)]
async fn a_limit_rests_longer_with_each_429_in_a_row_although_its_keys_take_turns() {
    let (cluster, mut worker) =
        with_worker("worker = {}", "'a'", "a = { limit = 10, period = 1 }", 2).await;
    cluster.send_to_keys(0..20, 1).await;
    let (mut request, mut pauses) = (next_within(1, &mut worker).await.unwrap(), Vec::new());
    let refusal = [(CODE, "429"), ("Weir-Limit", "a")];
    for reply in [&refusal[..], &refusal, &refusal, &refusal, &[], &refusal] {
        let replied = Instant::now();
        cluster.reply(&request, reply).await;
        request = next_within(60, &mut worker).await.unwrap();
        pauses.push(replied.elapsed().as_secs());
    }
    assert_eq!(pauses, [1, 2, 4, 8, 0, 1]);
}

#[tokio::test(start_paused = true)]
async fn no_attempt_follows_a_cancel_of_a_run_under_way_even_under_another_owner() {
    let (mut cluster, mut worker) = with_worker("worker = {}", "", "", 1).await;
    cluster.send("f", "x", 0..1).await;
    let request = next_within(1, &mut worker).await.unwrap();
    let cancel = json!({ "run_id": request.headers.get("Weir-Run-Id") });
    let answer = cluster.call("cancel", cancel).await;
    assert_eq!(answer, json!({ "cancelled": 0, "complete": true, "under_way": true }));
    cluster.start(0);
    assert_eq!(next_within(60, &mut worker).await, None);
    assert_eq!(cluster.dead(), ["cancelled"]);
}

#[tokio::test(start_paused = true)]
async fn the_highest_priority_gets_each_free_place_whatever_its_shard() {
    for (takes, places) in [("", 1), ("", 3), ("'a'", 1), ("'a'", 3)] {
        let fields = format!("worker.max_in_flight = {places}\npriority = 'event.data.n'");
        let (cluster, mut worker) = with_worker(&fields, takes, &window(1000, ""), 1).await;
        cluster.send("f", "first", 0..places).await;
        let mut held: Vec<_> = worker.by_ref().take(places).collect().await;
        let mut priorities = Vec::from_iter(0..40);
        fastrand::Rng::with_seed(1).shuffle(&mut priorities);
        for n in priorities {
            cluster.send("f", &(n % 13).to_string(), n..n + 1).await;
        }
        sleep(SECOND).await;
        let mut order = Vec::new();
        for _ in 0..40 {
            cluster.reply(&held.remove(0), &[]).await;
            let request = next_within(1, &mut worker).await.unwrap();
            order.push(run_of(&request).1);
            held.push(request);
            sleep(SECOND).await;
        }
        assert_eq!(order, Vec::from_iter((0..40).rev()), "{places} places, limits: {takes}");
    }
}

/// Finishes each request of `f` and `g` after 100 ms. Returns the subject and key of each, in
/// order.
async fn work_for(cluster: &Cluster, span: Duration) -> Vec<(String, String)> {
    let requests = cluster.client.listen("weir.work.*", None).await.unwrap();
    let work = async |request: Message| {
        sleep(SECOND / 10).await;
        cluster.reply(&request, &[]).await;
        (request.subject.clone(), run_of(&request).0)
    };
    requests.take_until(sleep(span)).map(work).buffered(1000).collect().await
}

#[tokio::test(start_paused = true)]
async fn keys_that_wait_for_max_in_flight_waste_nothing_of_a_shared_limit() {
    for (limit, ideal) in
        [("limit = 50, period = 1", 250), ("algorithm = 'concurrency', limit = 8", 400)]
    {
        let f = config("worker.max_in_flight = 2", "'a'", &format!("a = {{ {limit} }}"));
        let g = "functions.g = { worker = {}, limits = ['a'] }";
        let cluster = Cluster::ready(&format!("{g}\n{f}"), 1).await;
        cluster.send_to_keys(0..40, 5).await;
        cluster.send("g", "k", 0..400).await;
        let runs = work_for(&cluster, 5 * SECOND).await;
        let of_f = runs.iter().filter(|(subject, _)| subject.ends_with(".f")).count();
        let all = runs.len();
        assert!(all * 100 >= ideal * 88 && of_f >= 50, "{of_f} of {all} under {limit}");
    }
}

#[tokio::test(start_paused = true)]
async fn under_a_named_limit_keys_still_go_by_priority_and_then_in_turn() {
    let fields = "worker.max_in_flight = 10\npriority = 'event.data.key == \"vip\" ? 9 : 0'";
    let cluster = Cluster::ready(&config(fields, "'a'", &window(9000, "")), 1).await;
    cluster.send_to_keys(0..32, 30).await;
    cluster.send("f", "vip", 0..100).await;
    let keys = Vec::from_iter(work_for(&cluster, 3 * SECOND).await.into_iter().map(|it| it.1));
    let first = keys.iter().position(|key| key == "vip").unwrap();
    assert!(first <= 10 && keys[first + 10..first + 90].iter().all(|key| key == "vip"), "{keys:?}");
    assert!((0..32).all(|key| keys.contains(&key.to_string())), "{keys:?}");
}

#[tokio::test(start_paused = true)]
async fn a_limit_rests_no_longer_while_some_calls_of_each_wave_succeed() {
    let (cluster, mut worker) =
        with_worker("worker.concurrency = 2", "'a'", &window(100, ""), 1).await;
    cluster.send("f", "x", 0..9).await;
    for _ in 0..5 {
        let served = next_within(2, &mut worker).await.unwrap();
        let refused = next_within(1, &mut worker).await.unwrap();
        cluster.reply(&refused, &[(CODE, "429"), ("Weir-Limit", "a")]).await;
        sleep(SECOND / 4).await;
        cluster.reply(&served, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeated_429_cools_only_its_own_partition() {
    let takes = "{ name = 'a', partition = 'event.data.key' }";
    let (cluster, mut worker) = with_worker("worker = {}", takes, &window(100, ""), 1).await;
    cluster.send("f", "ann", 0..1).await;
    let request = next_within(1, &mut worker).await.unwrap();
    let refusal = [(CODE, "429"), ("Weir-Limit", "a"), ("Retry-After", "600")];
    for _ in 0..2 {
        cluster.reply(&request, &refusal).await;
        sleep(SECOND).await;
    }
    assert_eq!(cluster.state_of("a", "ann").await, "cooldown");
    assert_eq!(cluster.state_of("a", "").await, "active");
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_waits_in_the_socket_of_a_frozen_node_is_no_silence() {
    let cluster = Cluster::ready("functions.f.worker = { timeout = 2, attempts = 1 }", 1).await;
    let mut worker = cluster.worker().await;
    cluster.send("f", "x", 0..1).await;
    let request = next_within(1, &mut worker).await.unwrap();
    sleep(SECOND * 3 / 2).await;
    cluster.nodes[&0].store.freeze();
    cluster.reply(&request, &[]).await;
    sleep(SECOND).await;
    cluster.nodes[&0].store.thaw();
    assert_eq!((next_within(9, &mut worker).await, cluster.dead()), (None, vec![]));
}

#[tokio::test(start_paused = true)]
async fn replies_that_pile_up_behind_a_stalled_commit_are_no_silence() {
    const RUNS: usize = 10_000;
    let toml = "functions.f.worker = { timeout = 5, attempts = 1, max_in_flight = 20000 }";
    let cluster = Cluster::ready(toml, 1).await;
    let mut worker = cluster.worker().await;
    cluster.send("f", "x", 0..RUNS).await;
    let requests: Vec<_> = worker.by_ref().take(RUNS).collect().await;
    cluster.nats.lose_leader(&[Stream::Journal], 8 * SECOND);
    let replies = requests.into_iter().map(|request| Message::new(request.reply.unwrap(), ""));
    // The oldest attempts time out first, so their replies come last.
    let mut replies = Vec::from_iter(replies.rev());
    cluster.client.publish(replies.split_off(RUNS - 1)).await.unwrap();
    sleep(Duration::from_millis(100)).await;
    cluster.client.publish(replies).await.unwrap();
    assert_eq!(next_within(60, &mut worker).await, None);
    assert_eq!(cluster.dead(), [""; 0]);
}
