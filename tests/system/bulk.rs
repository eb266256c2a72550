//! Bulk input on real servers: through a crash, from each client, and without its permissions.

use serde_json::{Value, json};
use weir::{Client, Error, Event};

use crate::deployment::{as_role, launch, options, shipped};
use crate::support::{
    Folder, Nats, Release, Rig, assert_contains, assert_once_in_order, on_each_release,
};

const CONFIG: &str = "[functions.f]\non = 'go'\n\
    throttle = { limit = 100000, period = 1, burst = 100000, key = 'event.data.k' }";

on_each_release!(each_line_runs_once_and_in_order_through_a_crash);

async fn each_line_runs_once_and_in_order_through_a_crash(release: Release) {
    const EACH: u64 = 2500;
    let mut rig = Rig::on_release(release).await;
    rig.start_nodes(CONFIG, 1).await;
    let mut runs = rig.watch("weir.runs.f").await;
    let pad = "x".repeat(300);
    let event = |n| Event::json(&json!({ "k": n % 4, "n": n / 4, "pad": pad })).unwrap();
    let client = Client::new(rig.client.clone());
    let crash = async {
        runs.take(1).await;
        rig.nodes.remove("n0");
    };
    let (stored, ()) = tokio::join!(client.publish_all("go", (0..4 * EACH).map(event)), crash);
    assert_eq!(stored.unwrap().events, 4 * EACH);
    rig.start_node("n1");

    let runs = rig.stored("WEIR_RUNS", 4 * EACH).await;
    for key in 0..4 {
        assert_once_in_order(runs.iter().filter(|run| run.data()["k"] == key), EACH);
    }
    assert_eq!(runs[0].header("Weir-Event-Id"), None);
    assert_eq!(messages_in(&rig).await, 10);
}

async fn messages_in(rig: &Rig) -> u64 {
    rig.jetstream.get_stream("WEIR_EVENTS").await.unwrap().cached_info().state.last_sequence
}

#[tokio::test]
async fn every_client_gives_the_runs_that_single_events_would() {
    let (rig, http) = Rig::with_http(CONFIG, &[]).await;
    let event = |n: u64| json!({ "name": "go", "data": { "n": n } });
    let mut events = Vec::from_iter((0..7).map(event));
    events[3]["id"] = "own".into();
    let ids = http.post("/e/any", Value::from(events)).await.json(200)["ids"].take();
    assert_eq!(messages_in(&rig).await, 3);
    let lines = String::from_iter((7..9).map(|n| format!("{}\n", event(n))));
    rig.weir(&["send"]).stdin(lines).run().await.success();
    let bodies = ["{\"n\": 9}", "{\"n\":\n10}", "{\"n\": 11}", "{\"n\": 12}"];
    let repeat = Event::bytes("{}").with_id("own");
    let client = Client::new(rig.client.clone());
    client.start_all("f", bodies.map(Event::bytes)).await.unwrap();
    assert_eq!(client.publish_all("go", [repeat]).await.unwrap().duplicates, 1);

    let runs = rig.stored("WEIR_RUNS", 13).await;
    assert_once_in_order(&runs, 13);
    let event_ids = Vec::from_iter(runs.iter().map(|run| run.header("Weir-Event-Id")));
    assert_eq!((json!(event_ids[..7]), &event_ids[7..]), (ids, &[None; 6][..]));
    assert_eq!(Vec::from_iter(runs[9..].iter().map(|run| &run.0.payload)), bodies);
}

#[tokio::test]
async fn a_publisher_without_the_bulk_subjects_is_told_them() {
    let (folder, shipped) = (Folder::new(), std::fs::read_to_string(shipped("permissions.conf")));
    let old = shipped.unwrap().replace("\"weir.bulk.", "\"unused.");
    let config = folder.write("nats.conf", old);
    let nats = Nats::start(&folder, Release::Default, [launch(&config)]).await;
    let mut rig = Rig::on(nats, folder, options("operator")).await;
    rig.folder.write("weir.toml", CONFIG);
    rig.nodes.insert("n0".into(), as_role(rig.serve("n0"), "node").spawn());
    rig.ready().await;

    let send =
        rig.weir(&["send", "go", "--file", "-", "--resume", &format!("1-2.{}", "0".repeat(26))]);
    let complaint = as_role(send, "publisher").stdin("1\n2\n").run().await.failure(1);
    assert_contains(&complaint, "weir.bulk.events.> and weir.bulk.start.*");
    let report = as_role(rig.weir(&["doctor", "--role", "publisher"]), "publisher").run().await;
    assert_contains(&report.stdout, "publish on weir.bulk.events.*");
    let client = Client::new(rig.client.clone());
    let error = client.publish_all("go", ["1", "2"].map(Event::bytes)).await.unwrap_err();
    assert!(matches!(error, Error::Incomplete { stored: 0, in_doubt: 2, .. }), "{error}");
    assert_contains(&error.to_string(), "may publish on weir.bulk.events.>");
}
