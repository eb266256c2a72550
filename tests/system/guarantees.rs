//! G1 to G6 on one node, through its crashes and those of its server.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::{Rig, Run, assert_never_too_fast, assert_once_in_order, numbered};

const GO: &str = "weir.events.go";

fn throttled(throttle: &str) -> String {
    format!("[functions.f]\non = 'go'\nthrottle = {{ {throttle}, key = 'event.data.k' }}\n")
}

/// For each `n`, one body for each key.
fn rounds(numbers: std::ops::Range<u64>, keys: u64) -> impl Iterator<Item = Value> {
    numbers.flat_map(move |n| (0..keys).map(move |k| json!({ "n": n, "k": k })))
}

/// Waits for an event that is sent last, so that a run too many would be stored by then too.
async fn assert_all_stored(rig: &Rig, count: u64, keys: u64, interval: Duration, burst: u32) {
    rig.send(GO, rounds(count..count + 1, keys)).await;
    let runs = rig.stored("WEIR_RUNS", (count + 1) * keys).await;
    let mut lines = BTreeMap::<_, Vec<&Run>>::new();
    runs.iter().for_each(|run| lines.entry(run.header("Weir-Key")).or_default().push(run));
    assert_eq!(lines.len() as u64, keys);
    for line in lines.into_values() {
        assert_once_in_order(line.iter().copied(), count + 1);
        assert_never_too_fast(line, interval, burst);
    }
}

#[tokio::test]
async fn kills_at_random_moments_lose_double_reorder_and_hasten_nothing() {
    const KEYS: u64 = 20;
    const STEP: u64 = 40;
    const KILLS: u64 = 8;
    let mut rig = Rig::start(&throttled("limit = 100, period = '1s', burst = 5")).await;
    let mut random = fastrand::Rng::with_seed(2);
    for kill in 0..KILLS {
        let node = rig.nodes.remove("n0");
        let moment = Duration::from_millis(random.u64(..400));
        let crash = async {
            sleep(moment).await;
            drop(node);
        };
        tokio::join!(rig.send(GO, rounds(kill * STEP..(kill + 1) * STEP, KEYS)), crash);
        rig.start_node("n0");
        // Every other kill may come during the recovery from the last.
        if kill % 2 == 0 {
            rig.ready().await;
        }
    }
    assert_all_stored(&rig, KILLS * STEP, KEYS, Duration::from_millis(10), 5).await;
}

#[tokio::test]
async fn a_node_rides_out_restarts_of_its_server() {
    let mut rig = Rig::start(&throttled("limit = 50, period = '1s'")).await;
    rig.send(GO, rounds(0..100, 10)).await;
    for stored in [100, 400] {
        rig.stored("WEIR_RUNS", stored).await;
        rig.nats.restart(0).await;
    }
    rig.ready().await;
    assert_all_stored(&rig, 100, 10, Duration::from_millis(20), 1).await;
}

#[tokio::test]
async fn a_restart_does_not_refill_a_bucket() {
    let mut rig = Rig::start(&throttled("limit = 1, period = '1h'")).await;
    rig.send(GO, numbered(2, json!({ "k": "ann" }))).await;
    rig.stored("WEIR_RUNS", 1).await;
    rig.start_node("n0");
    rig.ready().await;

    let submitted = rig.api("submit", json!({ "function": "f", "data": { "k": "ann" } })).await;
    assert_eq!(submitted.unwrap()["state"], "waiting");
    assert_once_in_order(&rig.stored("WEIR_RUNS", 1).await, 1);
}

#[tokio::test]
async fn a_backlog_on_one_key_holds_up_no_other() {
    let rig = Rig::start(&throttled("limit = 1, period = '1h'")).await;
    let mut runs = rig.watch("weir.runs.f").await;
    rig.send(GO, numbered(5000, json!({ "k": "hog" }))).await;
    rig.send(GO, rounds(0..1, 64)).await;
    let runs = runs.take(65).await;
    assert_eq!(runs.iter().filter(|run| run.header("Weir-Key") == Some("hog")).count(), 1);
}

#[tokio::test]
async fn two_namespaces_share_nothing() {
    let rig = Rig::start(&throttled("limit = 1, period = '1h'")).await;
    let mut other = rig.serve("n0").args(&["--namespace", "other"]).spawn();
    other.prints("joined").await;
    rig.send(GO, [json!({ "k": "ann", "in": "weir" })]).await;
    rig.send("other.events.go", [json!({ "k": "ann", "in": "other" })]).await;
    for (stream, namespace) in [("WEIR_RUNS", "weir"), ("OTHER_RUNS", "other")] {
        let runs = rig.stored(stream, 1).await;
        assert_eq!(Vec::from_iter(runs.iter().map(|run| run.data()["in"].clone())), [namespace]);
    }
}
