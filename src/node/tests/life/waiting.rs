//! `submit` with `wait` and `headers`.

use serde_json::{Value, json};
use tokio::time::sleep;

use super::{FAILS, REFUSES};
use crate::node::tests::cluster::{Cluster, SECOND};
use crate::node::tests::function::{next_within, with_worker};
use crate::protocol::Stream;

async fn submit(cluster: &Cluster, id: Option<&str>, wait: &str) -> Value {
    let request =
        json!({ "function": "f", "data": { "key": "a", "n": 0 }, "id": id, "wait": wait });
    cluster.ok("submit", request).await
}

#[tokio::test(start_paused = true)]
async fn a_result_is_passed_on_through_retries_and_never_stored() {
    let (cluster, mut worker) = with_worker("worker = {}", "", "", 2).await;
    let work = async {
        cluster.answer_next(&mut worker, FAILS).await;
        cluster.finish(&mut worker, r#"["a secret"]"#).await;
        cluster.nats.now()
    };
    let (reply, done_at) = tokio::join!(submit(&cluster, None, "1m"), work);
    assert_eq!((&reply["state"], &reply["result"]), (&json!("done"), &json!(["a secret"])));
    assert!(cluster.nats.now().since(done_at) < SECOND / 10);
    let mut stored = Stream::ALL.into_iter().flat_map(|stream| cluster.nats.contents(stream));
    assert!(stored.all(|it| memchr::memmem::find(&it.body, b"a secret").is_none()));

    let (reply, _) =
        tokio::join!(submit(&cluster, None, "1m"), cluster.answer_next(&mut worker, REFUSES));
    assert_eq!(
        [&reply["state"], &reply["error"]],
        ["dead", "failed: the worker answered 400 no such user"]
    );
}

#[tokio::test(start_paused = true)]
async fn the_same_id_waits_for_the_same_run() {
    for (history, kept) in [("", Value::Null), ("history = '1h'", json!(7))] {
        let (cluster, mut worker) =
            with_worker(&format!("{history}\nworker = {{}}"), "", "", 1).await;
        cluster.ok("pause", json!({ "function": "f" })).await;
        let (first, began) = (submit(&cluster, Some("x"), "0s").await, cluster.nats.now());
        let paused = submit(&cluster, Some("x"), "3s").await;
        assert_eq!([&paused["state"], &paused["blockers"][0]["code"]], ["waiting", "paused"]);
        assert_eq!(cluster.nats.now().since(began).as_secs(), 3);
        cluster.ok("resume", json!({ "function": "f" })).await;
        assert_eq!(submit(&cluster, Some("x"), "1s").await["state"], "admitted");

        let work = async {
            sleep(SECOND).await;
            cluster.finish(&mut worker, "7").await;
        };
        let (one, two, ()) = tokio::join!(
            submit(&cluster, Some("x"), "9s"),
            submit(&cluster, Some("x"), "9s"),
            work
        );
        assert_eq!((&one, &one["run_id"], &one["result"]), (&two, &first["run_id"], &json!(7)));
        let late = submit(&cluster, Some("x"), "9s").await;
        assert_eq!(
            (&late["state"], &late["result"], late["result_cut"] == true),
            (&json!("done"), &kept, kept.is_null())
        );
        assert!(next_within(60, &mut worker).await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_whose_letter_was_replayed_or_purged_is_not_taken_for_done() {
    for history in ["", "history = '1h'"] {
        let (cluster, mut worker) =
            with_worker(&format!("{history}\nworker = {{}}"), "", "", 1).await;
        let refuse = [("Nats-Service-Error-Code", "400")];
        let (first, _) = tokio::join!(
            submit(&cluster, Some("x"), "9s"),
            cluster.answer_next(&mut worker, &refuse)
        );
        assert_eq!(first["state"], "dead");
        cluster.ok("pause", json!({ "function": "f" })).await;
        cluster.ok("replay", json!({ "sequence": 1 })).await;
        let again = submit(&cluster, Some("x"), "3s").await;
        assert_eq!([&again["state"], &again["blockers"][0]["code"]], ["waiting", "paused"]);

        cluster.ok("resume", json!({ "function": "f" })).await;
        let (last, _) = tokio::join!(
            submit(&cluster, Some("x"), "9s"),
            cluster.answer_next(&mut worker, &refuse)
        );
        assert_eq!((&last["state"], &last["run_id"]), (&first["state"], &first["run_id"]));
        cluster.ok("purge", json!({ "function": "f" })).await;
        let request = json!({ "function": "f", "id": "x", "wait": 3 });
        cluster.refuses("submit", request, 409, "nothing is left that says how").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_was_cut_off_when_its_run_ended_still_gets_the_result() {
    let (cluster, mut worker) =
        with_worker("history = '1h'\nworker = { timeout = '1h' }", "", "", 2).await;
    let work = async {
        sleep(SECOND).await;
        cluster.nodes[&0].store.cut_off();
        sleep(15 * SECOND).await;
        cluster.finish(&mut worker, "7").await;
        sleep(SECOND).await;
        cluster.nodes[&0].store.heal();
    };
    assert_eq!(tokio::join!(submit(&cluster, Some("x"), "2m"), work).0["result"], 7);
}

#[tokio::test(start_paused = true)]
async fn headers_reach_the_run_and_what_cannot_work_is_refused_before_anything_is_stored() {
    let cluster = Cluster::ready("functions.f.worker = {}\nfunctions.g = {}", 1).await;
    for (request, code, cause) in [
        (json!({ "function": "g", "wait": 1 }), 400, "no `worker`"),
        (json!({ "function": "f", "wait": "6m" }), 400, "5 minutes"),
        (json!({ "function": "f", "headers": { "weir-run-id": "a" } }), 400, "reserved"),
        (json!({ "function": "f", "headers": { "a b": "a" } }), 400, "ASCII"),
        (json!({ "function": "f", "headers": { "a": "1\r\nNats-Rollup: all" } }), 400, "one line"),
        (json!({ "function": "f", "headers": { "a": "x".repeat(65_000) } }), 413, "no room"),
    ] {
        cluster.refuses("submit", request, code, cause).await;
    }
    assert_eq!(cluster.count(Stream::Events), 0);
    let mut worker = cluster.worker().await;
    cluster
        .ok("submit", json!({ "function": "f", "id": "x", "headers": { "X-Tenant": "é" } }))
        .await;
    let request = next_within(9, &mut worker).await.unwrap();
    assert_eq!(["X-Tenant", "Weir-Caller"].map(|it| request.headers.get(it)), [Some("é"), None]);
}
