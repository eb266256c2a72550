//! Streams that an operator deletes, purges or restores.

use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use serde_json::json;
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names, within};
use crate::cluster::ShardId;
use crate::node::{Halt, RetryingStore, integrity};
use crate::protocol::Stream;
use crate::store::{Message, Store};

const CONFIG: &str = "functions.f.throttle = { limit = 10, period = 1, key = 'event.data.key' }";

async fn create_again(cluster: &Cluster, streams: &[Stream]) {
    streams.iter().for_each(|&stream| cluster.nats.delete(stream));
    cluster.client.provision(&Default::default()).await.unwrap();
}

async fn takes_events(cluster: &Cluster) -> bool {
    let event = Message::new(names().start("f"), r#"{"key": "probe"}"#);
    cluster.client.append_all(vec![event]).await[0].is_ok()
}

/// Why the node that was started last has stopped.
async fn mismatch(cluster: &Cluster, earlier_failures: usize) -> String {
    let failure = async || cluster.history().failures.get(earlier_failures).cloned().ok_or(());
    match within(60 * SECOND, SECOND, failure).await.expect("the node to stop") {
        Halt::Mismatch(why) => why,
        other => panic!("{other}"),
    }
}

async fn losses(cluster: &Cluster) -> String {
    let audit = cluster.call("audit", json!({})).await;
    let losses = audit["entries"].as_array().unwrap().iter().filter(|it| it["what"] == "loss");
    losses.map(|loss| loss["details"].to_string()).collect()
}

#[tokio::test(start_paused = true)]
async fn events_run_in_order_after_their_stream_is_created_again() {
    for (is_stopped, new_events) in [(false, 3), (false, 80), (true, 3), (true, 80)] {
        let mut cluster = Cluster::ready(CONFIG, 1).await;
        cluster.send("f", "a", 0..50).await;
        sleep(SECOND).await;
        if is_stopped {
            cluster.stop(0).await;
        }
        create_again(&cluster, &[Stream::Events]).await;
        cluster.send("f", "a", 50..50 + new_events).await;
        if is_stopped {
            cluster.start(0);
        }
        assert_eq!(cluster.starts("a", 50 + new_events).await.len(), 50 + new_events);
        assert!(losses(&cluster).await.contains("WEIR_EVENTS was deleted or restored"));
        assert!(cluster.history().failures.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_that_passes_the_old_sequence_before_the_next_look_runs_whole() {
    for restarts in [false, true] {
        let mut cluster = Cluster::ready("[functions.f]", 1).await;
        cluster.send("f", "a", 0..50).await;
        sleep(SECOND).await;
        create_again(&cluster, &[Stream::Events]).await;
        if restarts {
            cluster.start(0);
        }
        sleep(2 * SECOND + SECOND / 2).await;
        cluster.send("f", "a", 50..200).await;
        sleep(30 * SECOND).await;
        assert_eq!(cluster.count(Stream::Runs), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restored_events_stream_neither_repeats_nor_skips() {
    let cluster = Cluster::ready(CONFIG, 2).await;
    cluster.send("f", "a", 0..10).await;
    let backup = cluster.nats.back_up(Stream::Events);
    cluster.send("f", "a", 10..20).await;
    cluster.starts("a", 20).await;
    cluster.nats.restore(backup);
    cluster.send("f", "a", 20..25).await;
    sleep(10 * SECOND).await;
    assert_eq!(cluster.starts("a", 25).await.len(), 25);
}

#[tokio::test(start_paused = true)]
async fn run_ids_and_cancels_hold_across_a_new_events_stream() {
    let cluster = Cluster::ready(CONFIG, 1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    cluster.send("f", "a", 0..5).await;
    sleep(2 * SECOND).await;
    create_again(&cluster, &[Stream::Events]).await;
    assert_eq!(cluster.call("cancel", json!({ "function": "f" })).await["cancelled"], 5);

    let submitted = cluster.call("submit", json!({ "function": "f" })).await;
    let explained = cluster.call("explain", json!({ "run_id": submitted["run_id"] })).await;
    assert_eq!((&explained["state"], &explained["position"]), (&json!("waiting"), &json!(1)));
}

#[tokio::test(start_paused = true)]
async fn events_that_are_purged_before_they_are_routed_are_reported() {
    let mut cluster = Cluster::ready(CONFIG, 1).await;
    cluster.stop(0).await;
    cluster.send("f", "gone", 0..4).await;
    cluster.client.purge(Stream::Events, None, 5).await.unwrap();
    cluster.send("f", "a", 0..1).await;
    cluster.start(0);
    cluster.starts("a", 1).await;
    assert!(losses(&cluster).await.contains("before they were routed (4)"));
}

#[tokio::test(start_paused = true)]
async fn missing_streams_are_created_again() {
    let cluster = Cluster::ready(CONFIG, 1).await;
    for stream in [Stream::Events, Stream::Runs, Stream::Dead, Stream::Audit] {
        cluster.nats.delete(stream);
    }
    sleep(10 * SECOND).await;
    cluster.send("f", "a", 0..3).await;
    cluster.starts("a", 3).await;
}

#[tokio::test(start_paused = true)]
async fn state_that_is_deleted_or_restored_alone_is_refused_until_it_fits_again() {
    let cases =
        [Stream::Intake, Stream::Journal, Stream::Cluster].map(|it| [(it, true), (it, false)]);
    for (stream, is_deleted) in cases.concat() {
        let mut cluster = Cluster::ready(CONFIG, 1).await;
        let old = cluster.nats.back_up(stream);
        cluster.start(0);
        cluster.send("f", "a", 0..100).await;
        sleep(3 * SECOND).await;
        cluster.stop(0).await;
        let latest = cluster.nats.back_up(stream);
        match is_deleted {
            true => cluster.nats.delete(stream),
            false => cluster.nats.restore(old),
        }

        cluster.start(0);
        let why = mismatch(&cluster, 0).await;
        assert!(why.starts_with(&names().stream(stream)) && why.contains("restore all"), "{why}");
        assert!(!takes_events(&cluster).await);

        cluster.nats.restore(latest);
        cluster.start_and_settle(0).await;
        cluster.send("f", "a", 100..101).await;
        assert_eq!(cluster.starts("a", 101).await.len(), 101);
    }
}

#[tokio::test(start_paused = true)]
async fn a_running_node_notices_and_starts_over_once_both_streams_are_new() {
    for stream in [Stream::Intake, Stream::Journal] {
        let mut cluster = Cluster::ready(CONFIG, 1).await;
        cluster.send("f", "a", 0..3).await;
        sleep(5 * SECOND).await;
        create_again(&cluster, &[stream]).await;
        assert!(mismatch(&cluster, 0).await.contains(&names().stream(stream)));
        cluster.start(0);
        assert!(mismatch(&cluster, 1).await.ends_with("delete WEIR_JOURNAL and WEIR_INTAKE."));

        create_again(&cluster, &[Stream::Intake, Stream::Journal]).await;
        cluster.start_and_settle(0).await;
        cluster.send("f", "a", 3..6).await;
        assert_eq!(cluster.starts("a", 6).await.len(), 6);
        assert!(losses(&cluster).await.contains("with them the waiting runs"));
    }
}

#[tokio::test(start_paused = true)]
async fn events_that_come_while_the_journal_is_missing_outlast_the_way_out() {
    let mut cluster = Cluster::ready(CONFIG, 1).await;
    cluster.send("f", "a", 0..3).await;
    sleep(5 * SECOND).await;
    cluster.nats.delete(Stream::Journal);
    sleep(2 * SECOND).await;
    cluster.send("f", "a", 3..9).await;
    mismatch(&cluster, 0).await;
    create_again(&cluster, &[Stream::Intake, Stream::Journal]).await;
    cluster.start(0);
    assert_eq!(cluster.starts("a", 9).await.len(), 9);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_goes_on_while_another_node_checks_it_is_no_fault() {
    let cluster = Cluster::ready("[functions.f]", 1).await;
    let nats = RetryingStore::new(Arc::new(cluster.nats.connect()));
    let shards = Vec::from_iter(ShardId::all(cluster.shards));
    for n in 0..3 {
        // The check has asked for the journal's last frames, and reads on much later.
        let mut check = pin!(integrity::find_damage(&nats, &shards));
        assert!((&mut check).now_or_never().is_none());
        sleep(SECOND).await;
        cluster.send("f", "a", n..n + 1).await;
        sleep(10 * SECOND).await;
        assert_eq!(check.await.unwrap(), None);
    }
}
