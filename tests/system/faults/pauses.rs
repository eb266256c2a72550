//! How long keys stand still when nodes come and go. It prints the times, and asserts none of them.
//!
//! `WEIR_WAITING=100000` keeps that many runs waiting, and has each of the three nodes take a turn.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use serde_json::json;
use tokio::time::sleep;

use super::{NODES, number_in};
use crate::support::{Rig, Run, assert_never_too_fast, assert_once_in_order, eventually};

const KEYS: u64 = 48;
const INTERVAL: Duration = Duration::from_millis(50);
const CONFIG: &str = "functions.f.throttle = { limit = 20, period = '1s', key = 'event.data.k' }";
/// Enough that no key runs dry during a freeze.
const FEW_WAITING: u64 = 150 * KEYS;
/// Before and after each change, so that a gap belongs to one change only.
const CALM: Duration = Duration::from_millis(500);

#[tokio::test]
async fn pauses_when_a_node_is_killed_joins_freezes_and_leaves() {
    let asked = number_in("WEIR_WAITING").map(|count| count as u64);
    let (waiting, victims) = asked.map_or((FEW_WAITING, 1), |count| (count, NODES));
    let mut rig = Rig::without_nodes().await;
    rig.start_nodes(CONFIG, NODES).await;
    let (mut sent_to_each, mut spans) = (0, Vec::new());
    for id in (0..victims).map(|node| format!("n{node}")) {
        for change in ["none", "kill", "join", "freeze", "leave"] {
            sent_to_each = top_up(&rig, sent_to_each, waiting).await;
            sleep(CALM).await;
            let start = SystemTime::now();
            undergo(&mut rig, change, &id).await;
            rig.ready().await;
            sleep(CALM).await;
            spans.push((change, start..SystemTime::now()));
        }
        rig.start_node(&id);
        rig.ready().await;
    }

    let (runs, mut lines) = (rig.stored("WEIR_RUNS", 1).await, BTreeMap::<_, Vec<&Run>>::new());
    runs.iter().for_each(|run| lines.entry(run.header("Weir-Key")).or_default().push(run));
    assert_eq!(lines.len() as u64, KEYS);
    let mut longest = BTreeMap::<_, Duration>::new();
    for line in lines.values() {
        assert_once_in_order(line.iter().copied(), line.len() as u64);
        assert_never_too_fast(line.iter().copied(), INTERVAL, 1);
        for (last, next) in line.windows(2).map(|pair| (pair[0].stored_at(), pair[1].stored_at())) {
            let pause = next.duration_since(last + INTERVAL).unwrap_or_default();
            for (change, _) in spans.iter().filter(|(_, it)| last < it.end && next > it.start) {
                let longest = longest.entry(change).or_default();
                *longest = pause.max(*longest);
            }
        }
    }
    println!("with {waiting} runs waiting, the longest that a key stood still past its turn:");
    longest.iter().for_each(|(change, pause)| println!("{change:>8} {:.3} s", pause.as_secs_f64()));
}

async fn undergo(rig: &mut Rig, change: &str, id: &str) {
    match change {
        "kill" => drop(rig.nodes.remove(id)),
        "join" => rig.start_node(id),
        "leave" => drop(rig.nodes.remove(id).unwrap().terminate().await.success()),
        "freeze" => {
            let frozen = rig.nodes.remove(id).unwrap();
            frozen.freeze();
            rig.ready().await;
            frozen.thaw();
            rig.nodes.insert(id.into(), frozen);
        }
        _ => {}
    }
}

/// Returns how many runs each key has been sent, once the shards have taken them in.
async fn top_up(rig: &Rig, sent_to_each: u64, waiting: u64) -> u64 {
    let admitted =
        rig.jetstream.get_stream("WEIR_RUNS").await.unwrap().cached_info().state.messages;
    let total = (admitted + waiting).div_ceil(KEYS).max(sent_to_each);
    let bodies =
        (sent_to_each..total).flat_map(|n| (0..KEYS).map(move |k| json!({"n": n, "k": k})));
    rig.send("weir.start.f", bodies).await;
    eventually("the router", async || {
        // The answer comes behind all events so far, unless the router is far from them.
        let asked = SystemTime::now();
        rig.api("resume", json!({ "function": "f" })).await?;
        ensure!(asked.elapsed()? < Duration::from_secs(1));
        Ok(())
    })
    .await;
    total
}
