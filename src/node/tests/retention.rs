//! What caps and ages remove, and what they must not.

use std::ops::Range;

use serde_json::json;
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names};
use crate::protocol::Stream;
use crate::store::{Message, Store};

/// About ten of them fill a mebibyte.
async fn send_large(cluster: &Cluster, numbers: Range<usize>) {
    let body = |n| json!({ "key": "a", "n": n, "pad": "x".repeat(100_000) }).to_string();
    cluster.publish(numbers.map(|n| Message::new(names().start("f"), body(n)))).await;
}

#[tokio::test(start_paused = true)]
async fn an_unacknowledged_run_stays_as_long_as_a_dead_letter() {
    let cluster =
        Cluster::ready("[functions.f]\n[storage]\nruns_max_age = 10\ndead_max_age = 100", 1).await;
    cluster.acknowledge("f", 2);
    cluster.send("f", "a", 0..5).await;
    sleep(9 * SECOND).await;
    assert_eq!(cluster.numbers_in(Stream::Runs), [0, 1, 2, 3, 4]);
    sleep(30 * SECOND).await;
    assert_eq!(cluster.numbers_in(Stream::Runs), [2, 3, 4]);
    cluster.acknowledge("f", 3);
    sleep(55 * SECOND).await;
    assert_eq!(cluster.numbers_in(Stream::Runs), [3, 4]);
    sleep(10 * SECOND).await;
    assert_eq!(cluster.numbers_in(Stream::Runs), [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn without_a_consumer_the_oldest_runs_make_room() {
    let cluster = Cluster::ready("[functions.f]\n[storage]\nruns_max_bytes = '4 MiB'", 1).await;
    send_large(&cluster, 0..200).await;
    sleep(5 * SECOND).await;
    let stored = cluster.numbers_in(Stream::Runs);
    assert!((25..42).contains(&stored.len()), "{stored:?}");
    assert_eq!(stored, Vec::from_iter(200 - stored.len() as u64..200));
}

#[tokio::test(start_paused = true)]
async fn runs_wait_in_their_lines_while_unacknowledged_ones_fill_the_stream() {
    for remembers_refused_ids in [false, true] {
        let mut cluster =
            Cluster::ready("[functions.f]\n[storage]\nruns_max_bytes = '4 MiB'", 1).await;
        cluster.nats.change_faults(|faults| faults.remembers_refused_ids = remembers_refused_ids);
        cluster.acknowledge("f", 0);
        send_large(&cluster, 0..100).await;
        for _ in 0..2 {
            sleep(10 * SECOND).await;
            assert_eq!(cluster.numbers_in(Stream::Runs), Vec::from_iter(0..41));
            let line = cluster.call("status", json!({ "function": "f", "key": "" })).await;
            assert_eq!(line["waiting"], 59);
            assert_eq!(line["blockers"][0]["code"], "storage_full");
            let status = cluster.call("status", json!({})).await;
            assert!(status["warnings"].to_string().contains("consumer mailer"), "{status}");
            cluster.start(0);
        }

        let mut read = Vec::new();
        for _ in 0..30 {
            let next = read.len() as u64;
            read.extend(cluster.numbers_in(Stream::Runs).into_iter().filter(|&n| n >= next));
            cluster.acknowledge("f", read.len() as u64);
            sleep(SECOND).await;
        }
        assert_eq!(read, Vec::from_iter(0..100));
        assert_eq!(cluster.client.info(Stream::Runs).await.unwrap().last_seq, 100);
        assert_eq!(cluster.call("status", json!({})).await["warnings"], json!([]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lower_cap_removes_no_waiting_event() {
    let config = |cap| {
        format!("[functions.f]\n[storage]\nwaiting_max_bytes = '8 MiB'\nevents_max_bytes = '{cap}'")
    };
    let cluster = Cluster::ready(&config("1 GiB"), 1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    send_large(&cluster, 0..200).await;
    sleep(5 * SECOND).await;
    assert_eq!(cluster.call("apply", json!({ "toml": config("4 MiB") })).await["would_die"], 0);
    sleep(5 * SECOND).await;
    cluster.call("resume", json!({ "function": "f" })).await;
    cluster.starts("a", 200).await;
    sleep(5 * SECOND).await;
    assert_eq!(cluster.client.info(Stream::Events).await.unwrap().max_bytes, Some(4 << 20));
}

#[tokio::test(start_paused = true)]
async fn an_unacknowledged_run_keeps_no_run_of_another_function() {
    for storage in ["runs_max_bytes = '4 MiB'", "runs_max_age = 10"] {
        let cluster =
            Cluster::ready(&format!("[functions.f]\n[functions.g]\n[storage]\n{storage}"), 1).await;
        cluster.acknowledge("g", 0);
        cluster.send("g", "a", 999..1000).await;
        sleep(SECOND).await;
        send_large(&cluster, 0..200).await;
        sleep(30 * SECOND).await;
        assert_eq!(cluster.client.info(Stream::Runs).await.unwrap().last_seq, 201);
        let stored = cluster.numbers_in(Stream::Runs);
        assert!(stored[0] == 999 && stored.len() < 42, "{stored:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_runs_stream_that_is_created_again_keeps_unacknowledged_runs_as_long() {
    let cluster = Cluster::ready("[functions.f]\n[storage]\nruns_max_age = 10", 1).await;
    cluster.acknowledge("f", 0);
    sleep(5 * SECOND).await;
    cluster.nats.delete(Stream::Runs);
    while cluster.client.info(Stream::Runs).await.is_err() {
        sleep(SECOND / 100).await;
    }
    cluster.acknowledge("f", 0);
    cluster.send("f", "a", 0..3).await;
    sleep(60 * SECOND).await;
    assert_eq!(cluster.numbers_in(Stream::Runs), [0, 1, 2]);
}
