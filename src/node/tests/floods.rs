//! A flood, a slow shard or a line of many priorities holds up nobody else.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::bulk::{KEYED, bulk};
use super::cluster::{Cluster, SECOND, names};
use crate::api::replay_letter;
use crate::cluster::ShardId;
use crate::model::LineId;
use crate::protocol::Stream;
use crate::store::{Message, Store};
use crate::throttle::BodyLog;

/// Runs of 20 KB for one key: 400 of them are more than the router holds.
fn heavy(key: &str, count: usize) -> impl Iterator<Item = Message> {
    let body = move |n| json!({ "key": key, "n": n, "pad": "x".repeat(20_000) }).to_string();
    (0..count).map(move |n| Message::new(names().start("f"), body(n)))
}

fn shard_of(key: &str) -> ShardId {
    ShardId::of(&LineId { function: "f".parse().unwrap(), key: key.into() }, 4)
}

#[tokio::test(start_paused = true)]
async fn a_shard_whose_writes_are_stuck_stops_no_other_and_is_caught_up_later() {
    let cluster = Cluster::ready(KEYED, 1).await;
    let other = ["b", "c", "d", "e"].into_iter().find(|it| shard_of(it) != shard_of("a")).unwrap();
    let stuck = names().body_log(BodyLog::Intake, shard_of("a"));
    cluster.nats.change_faults(|faults| faults.stuck_subject = Some(stuck));
    cluster.publish(heavy("a", 900)).await;
    cluster.send("f", other, 0..10).await;
    sleep(SECOND).await;
    assert_eq!(cluster.count(Stream::Runs), 10);
    let is_warned = || cluster.context(0).warnings.lock().unwrap().contains_key("stuck");
    assert!(is_warned());

    cluster.nats.change_faults(|faults| faults.stuck_subject = None);
    cluster.send("f", other, 10..20).await;
    assert_eq!(cluster.starts("a", 900).await.len(), 900);
    assert_eq!(cluster.starts(other, 20).await.len(), 20);
    assert_eq!(cluster.context(0).counts.lock().unwrap().events, 920);
    assert!(!is_warned());
}

#[tokio::test(start_paused = true)]
async fn one_key_s_flood_takes_few_round_trips_and_a_fresh_key_does_not_wait_for_its_runs() {
    let cluster = Cluster::ready(KEYED, 1).await;
    let neighbour =
        ["b", "c", "d", "e", "g", "h"].into_iter().find(|it| shard_of(it) == shard_of("a"));
    cluster.nats.change_faults(|faults| faults.latency_ms = 25..=25);
    cluster.publish((0..8).map(|n| bulk(&["a"], n * 2500..(n + 1) * 2500))).await;
    let sent = cluster.nats.now();
    cluster.send("f", neighbour.unwrap(), 0..1).await;
    // A chunk for each round trip would take 5 s, and the flood's own rounds take 6 s.
    let wait = cluster.starts(neighbour.unwrap(), 1).await[0].since(sent);
    assert!(wait < Duration::from_millis(1500), "{wait:?}");
}

#[tokio::test(start_paused = true)]
async fn a_line_of_many_priorities_reads_its_chunks_about_once() {
    const RUNS: usize = 15_000;
    let cluster = Cluster::ready(&format!("{KEYED}priority = 'event.data.n % 200'"), 1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    cluster.publish((0..5).map(|n| bulk(&["a"], n * RUNS / 5..(n + 1) * RUNS / 5))).await;
    sleep(10 * SECOND).await;
    let (chunks, before) = (cluster.count(Stream::Intake), cluster.nodes[&0].store.calls());
    cluster.call("resume", json!({ "function": "f" })).await;
    sleep(SECOND).await;

    // Each run's write is a call too. Without the cache, each of 30 rounds would read every chunk.
    let others = cluster.nodes[&0].store.calls() - before - RUNS;
    assert!(others < 5 * chunks, "{others} calls for {chunks} chunks");
    let number =
        |body: &[u8]| serde_json::from_slice::<Value>(body).unwrap()["n"].as_u64().unwrap();
    let started =
        Vec::from_iter(cluster.nats.contents(Stream::Runs).iter().map(|it| number(&it.body)));
    let mut expected = Vec::from_iter(0..RUNS as u64);
    expected.sort_by_key(|n| std::cmp::Reverse(n % 200));
    assert!(started == expected, "{} runs", started.len());
}

#[tokio::test(start_paused = true)]
async fn costly_filters_share_a_letter_whose_replay_repeats_no_other_function_s_run() {
    let config = |condition: &str| {
        let filters =
            (10..30).map(|n| format!("[functions.f{n}]\non = 'go'\nif = '{condition}'\n"));
        String::from_iter(filters) + "[functions.plain]\non = 'go'\n"
    };
    let cluster = Cluster::ready(&config("event.data.l.all(x, x == 7)"), 1).await;
    let body = json!({ "l": vec![7; 15_000] }).to_string();
    cluster.publish([Message::new(names().event("go"), body)]).await;
    let started =
        || Vec::from_iter(cluster.nats.contents(Stream::Runs).into_iter().map(|it| it.subject));
    let replay = async || {
        sleep(SECOND).await;
        let [letter] = &cluster.nats.contents(Stream::Dead)[..] else { panic!("not one letter") };
        replay_letter(&cluster.client, letter.seq).await.unwrap();
        sleep(SECOND).await;
    };
    replay().await;
    assert!(started().len() < 21 && started().contains(&"weir.admitted.plain".into()));

    cluster.call("apply", json!({ "toml": config("true") })).await;
    replay().await;
    assert_eq!((started().len(), BTreeSet::from_iter(started()).len()), (21, 21));
    assert_eq!(cluster.count(Stream::Dead), 0);
}

#[tokio::test(start_paused = true)]
async fn a_link_that_is_always_slow_leaves_no_shard_behind() {
    let cluster = Cluster::ready(KEYED, 1).await;
    cluster.nats.change_faults(|faults| faults.latency_ms = 80..=80);
    cluster.send("f", "a", 0..1).await;
    sleep(SECOND).await;
    cluster.publish(heavy("a", 900).skip(1)).await;
    for _ in 0..500 {
        sleep(Duration::from_millis(10)).await;
        assert!(!cluster.context(0).warnings.lock().unwrap().contains_key("stuck"));
    }
    assert_eq!(cluster.starts("a", 900).await.len(), 900);
}

#[tokio::test(start_paused = true)]
async fn a_line_that_drains_at_once_does_not_fill_a_small_journal() {
    let cluster = Cluster::ready(KEYED, 1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    cluster.publish((0..8).map(|n| bulk(&["a"], n * 4000..(n + 1) * 4000))).await;
    sleep(10 * SECOND).await;
    // The router lets waiting runs take a third of the journal.
    let used = cluster.client.info(Stream::Journal).await.unwrap().bytes;
    cluster.nats.set_cap(Stream::Journal, 3 * used);
    sleep(10 * SECOND).await;
    cluster.call("resume", json!({ "function": "f" })).await;
    sleep(SECOND).await;
    assert_eq!(cluster.count(Stream::Runs), 32_000);
    assert!(!cluster.context(0).nats.is_full());
}
