//! A flood of `status`, `list` and `explain` is answered with few requests in flight.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::cluster::{Cluster, SECOND, names};
use super::reports::HOURLY;
use crate::api::Api;
use crate::cluster::{Role, ShardId};
use crate::store::memory::MemoryNats;

const ROUND_TRIP: Duration = Duration::from_millis(10);
const CALLS: usize = 2000;

/// One node with 16 shards, at that round trip from NATS. The key `a` has two waiting runs.
async fn node_at(round_trip: Duration) -> (Cluster, Api) {
    let cluster = Cluster::on(MemoryNats::new(names(), 0), HOURLY, 16).with_nodes(1).await;
    cluster.send("f", "a", 0..3).await;
    sleep(SECOND).await;
    let each_way = round_trip.as_millis() as u64 / 2;
    cluster.nats.change_faults(|faults| faults.latency_ms = each_way..=each_way);
    let api = Api::new(cluster.nodes[&0].context().unwrap().clone());
    (cluster, api)
}

async fn call(api: Api, verb: &str, request: Value) -> Value {
    serde_json::from_slice(&api.answer(verb, request.to_string().as_bytes()).await.unwrap())
        .unwrap()
}

fn flood(api: &Api, verb: &'static str, request: &Value, count: usize) -> JoinSet<Value> {
    (0..count).map(|_| call(api.clone(), verb, request.clone())).collect()
}

#[tokio::test(start_paused = true)]
async fn calls_about_one_key_share_their_reads_of_jetstream_and_their_barriers() {
    let (cluster, api) = node_at(ROUND_TRIP).await;
    cluster.nats.overhear(names().role(Role::Router));
    let (store, began) = (&cluster.nodes[&0].store, Instant::now());
    let calls_before = store.calls();
    let replies = flood(&api, "status", &json!({ "function": "f", "key": "a" }), CALLS);
    assert!(replies.join_all().await.iter().all(|status| status["waiting"] == 2));
    assert!(began.elapsed() < 100 * ROUND_TRIP, "{:?}", began.elapsed());
    let (barriers, calls) = (cluster.nats.overheard().len(), store.calls() - calls_before);
    assert!(barriers < CALLS / 50 && calls < CALLS / 10, "{barriers} barriers, {calls} calls");
}

#[tokio::test(start_paused = true)]
async fn calls_that_ask_every_shard_have_few_queries_in_flight() {
    for (round_trip, most) in [(ROUND_TRIP / 5, 128), (ROUND_TRIP, 512)] {
        let (cluster, api) = node_at(round_trip).await;
        let function = json!({ "function": "f" });
        let run_id = &cluster.call("list", function.clone()).await["runs"][0]["run_id"];
        let shards = Vec::from_iter(ShardId::all(16).map(|it| names().role(Role::Shard(it))));
        cluster.nats.overhear(format!("{}.*", shards[0].rsplit_once('.').unwrap().0));
        for (verb, request) in [
            ("status", &json!({})),
            ("status", &function),
            ("list", &function),
            ("explain", &json!({ "run_id": run_id })),
        ] {
            flood(&api, verb, request, 256).join_all().await;
        }
        let queries = cluster.nats.overheard().into_iter();
        let queries = Vec::from_iter(queries.filter(|it| shards.contains(&it.message.subject)));
        assert!(queries.len() >= 4 * 256 * 16);
        // A query is in flight for two round trips.
        assert!(queries.windows(most + 1).all(|it| it[most].at.since(it[0].at) >= 2 * round_trip));
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_in_a_flood_sees_the_events_that_were_stored_before_it() {
    let (cluster, api) = node_at(ROUND_TRIP).await;
    let request = json!({ "function": "f", "key": "a" });
    let mut calls = JoinSet::new();
    for stored in 3..60 {
        cluster.send("f", "a", stored..stored + 1).await;
        let status = call(api.clone(), "status", request.clone());
        calls.spawn(async move { status.await["waiting"].as_u64() >= Some(stored as u64) });
    }
    assert!(calls.join_all().await.into_iter().all(|has_seen| has_seen));
}

#[tokio::test(start_paused = true)]
async fn commands_take_no_longer_in_a_flood_of_reads() {
    let mut took = Vec::new();
    for reads in [0, CALLS] {
        let (cluster, api) = node_at(ROUND_TRIP).await;
        let run_id = &cluster.call("list", json!({ "function": "f" })).await["runs"][0]["run_id"];
        let _flood = flood(&api, "status", &json!({}), reads);
        sleep(10 * ROUND_TRIP).await;
        let began = Instant::now();
        call(api.clone(), "pause", json!({ "function": "f" })).await;
        call(api.clone(), "resume", json!({ "function": "f" })).await;
        assert_eq!(call(api.clone(), "cancel", json!({ "run_id": run_id })).await["cancelled"], 1);
        took.push(began.elapsed());
    }
    assert!(took[1] <= took[0] + 2 * ROUND_TRIP, "{took:?}");
}
