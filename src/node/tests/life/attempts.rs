//! `ordered`, `on_failure`, `give_up_after`, `max_backoff` and `accept_within`.

use serde_json::json;
use tokio::time::sleep;

use super::{FAILS, REFUSES};
use crate::node::tests::cluster::{MINUTE, SECOND, gaps, names};
use crate::node::tests::function::{CODE, next_within, run_of, with_worker};
use crate::protocol::Stream;
use crate::store::Message;

#[tokio::test(start_paused = true)]
async fn an_ordered_key_retries_its_run_before_any_other_whatever_their_priority() {
    let own = "priority = 'event.data.n'\nworker = { ordered = true, backoff = 10 }";
    let (mut cluster, mut worker) = with_worker(own, "", "", 1).await;
    cluster.send("f", "a", 0..1).await;
    assert_eq!(cluster.answer_next(&mut worker, FAILS).await, 0);
    cluster.send("f", "a", 1..3).await;
    cluster.send("f", "b", 7..8).await;
    assert_eq!(cluster.answer_next(&mut worker, &[]).await, 7, "another key goes on");
    sleep(SECOND).await;
    cluster.restart(1).await;
    assert_eq!(cluster.answer_next(&mut worker, &[(CODE, "429"), ("Retry-After", "3")]).await, 0);
    let request = next_within(60, &mut worker).await.unwrap();
    assert!(run_of(&request).1 == 0 && next_within(20, &mut worker).await.is_none());
    cluster.reply(&request, REFUSES).await;
    assert_eq!(
        [cluster.answer_next(&mut worker, &[]).await, cluster.answer_next(&mut worker, &[]).await],
        [2, 1]
    );
    assert_eq!(cluster.dead(), ["failed"]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_run_pauses_its_key_until_it_is_resumed_or_cancelled() {
    let own = "worker = { ordered = true, on_failure = 'pause', attempts = 2 }";
    let (mut cluster, mut worker) = with_worker(own, "", "", 1).await;
    let key = json!({ "function": "f", "key": "a" });
    cluster.send("f", "a", 0..2).await;
    for _ in 0..2 {
        assert_eq!(
            [
                cluster.answer_next(&mut worker, FAILS).await,
                cluster.answer_next(&mut worker, FAILS).await
            ],
            [0, 0]
        );
        assert!(next_within(600, &mut worker).await.is_none());
        cluster.restart(1).await;
        let status = cluster.ok("status", key.clone()).await;
        assert_eq!(
            (&status["waiting"], &status["blockers"][0]["code"]),
            (&json!(2), &json!("paused"))
        );
        assert_eq!(status["reason"], "attempt 2 of 2: the worker answered 500 boom");
        cluster.ok("resume", key.clone()).await;
    }
    cluster.answer_next(&mut worker, REFUSES).await;
    sleep(SECOND).await;
    let audit = cluster.ok("audit", json!({})).await;
    assert_eq!(audit["entries"][0]["why"], "the worker answered 400 no such user");
    assert!(cluster.dead().is_empty());

    let failed = cluster.ok("status", key).await["failed_run"].take();
    assert_eq!(cluster.ok("cancel", json!({ "run_id": failed })).await["cancelled"], 1);
    assert_eq!(cluster.answer_next(&mut worker, &[]).await, 1);
    assert_eq!(cluster.dead(), ["cancelled"]);
}

#[tokio::test(start_paused = true)]
async fn give_up_after_ends_every_wait_but_lets_an_attempt_finish() {
    let own = "worker = { give_up_after = 60, backoff = '1h', timeout = '1h' }";
    let (cluster, mut worker) = with_worker(own, "", "", 1).await;
    cluster.ok("pause", json!({ "function": "f", "key": "paused" })).await;
    cluster.send("f", "paused", 0..1).await;
    cluster.send("f", "failing", 1..2).await;
    cluster.answer_next(&mut worker, FAILS).await;
    cluster.send("f", "limited", 2..3).await;
    cluster.answer_next(&mut worker, &[(CODE, "429"), ("Retry-After", "3600")]).await;
    cluster.send("f", "slow", 3..5).await;
    let slow =
        [next_within(9, &mut worker).await.unwrap(), next_within(9, &mut worker).await.unwrap()];

    sleep(58 * SECOND).await;
    assert!(cluster.dead().is_empty());
    sleep(4 * SECOND).await;
    assert_eq!(cluster.dead(), ["expired"; 3]);
    let errors =
        cluster.ok("dead", json!({ "key": "failing" })).await["letters"][0]["error"].take();
    assert_eq!(
        errors,
        "not finished within give_up_after (1m); its last error: the worker answered 500 boom"
    );
    cluster.reply(&slow[0], &[]).await;
    cluster.reply(&slow[1], FAILS).await;
    assert!(next_within(9000, &mut worker).await.is_none());
    assert_eq!((cluster.dead().len(), cluster.numbers_in(Stream::Dead)[3]), (4, 4));
}

#[tokio::test(start_paused = true)]
async fn no_backoff_is_longer_than_max_backoff() {
    let (cluster, mut worker) =
        with_worker("worker = { attempts = 12, max_backoff = 10 }", "", "", 1).await;
    cluster.send("f", "a", 0..1).await;
    let mut times = Vec::new();
    for _ in 0..12 {
        cluster.answer_next(&mut worker, FAILS).await;
        times.push(cluster.nats.now());
    }
    let pauses = Vec::from_iter(gaps(&times).map(|gap| gap.as_secs_f64()));
    assert!(
        pauses[0] < 1.3 && pauses[3..].iter().all(|it| (8.0..10.05).contains(it)),
        "{pauses:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_nobody_accepts_is_sent_again_through_the_throttle_at_no_cost() {
    let (cluster, mut worker) = with_worker("", "", "", 1).await;
    cluster.force("[functions.f]\nthrottle = { limit = 1, period = 5 }\nworker = { accept_within = 1, attempts = 1, timeout = 120 }").await;
    cluster.publish([Message::new(names().start("f"), "{}")]).await;
    let (mut times, mut last) = (Vec::new(), None);
    for _ in 0..5 {
        let request = next_within(9, &mut worker).await.unwrap();
        assert_eq!(
            ["Weir-Attempt", "Weir-Accept-Within"].map(|it| request.headers.get(it)),
            [Some("1"); 2]
        );
        times.push(cluster.nats.now());
        last = Some(request);
    }
    assert!(gaps(&times).all(|gap| gap.as_millis() >= 4975), "{times:?}");
    cluster.reply(last.as_ref().unwrap(), &[("Weir-Progress", "1")]).await;
    assert!(next_within(100, &mut worker).await.is_none() && cluster.dead().is_empty());
    sleep(MINUTE).await;
    assert_eq!(cluster.dead(), ["failed"], "once it is accepted, a silence counts");
}
