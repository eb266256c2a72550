//! The Rust client, against a real node.

use std::sync::Mutex;
use std::time::Duration;

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;
use weir::{Client, Error, Event, Failure, Run};

use crate::support::{DEADLINE, Rig, assert_contains, numbered};

const CONFIG: &str = r#"
[functions.plain]
on = "mail/*"
throttle = { limit = 1000, period = "1s", key = "event.data.user" }

[functions.worked]
worker = { concurrency = 1, attempts = 2, backoff = "10ms" }
"#;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Mail {
    user: String,
}

#[tokio::test]
async fn typed_data_comes_back_as_a_run_in_either_encoding() {
    let rig = Rig::start(CONFIG).await;
    let client = Client::new(rig.client.clone());
    let mut runs = client.subscribe("plain").await.unwrap();
    let mail = Mail { user: "zoë 100%".into() };

    let event = Event::json(&mail).unwrap().with_id("é 100%41").with_header("traceparent", "00-a");
    let first = client.publish("mail/envoyé%41", event.clone()).await.unwrap();
    let repeat = client.publish("mail/envoyé%41", event).await.unwrap();
    assert_eq!((first.duplicate, repeat.duplicate, repeat.sequence), (false, true, first.sequence));
    client.start("plain", Event::msgpack(&mail).unwrap()).await.unwrap();

    let mut next = async || timeout(DEADLINE, runs.next()).await.unwrap().unwrap();
    let (published, started) = (next().await, next().await);
    for run in [&published, &started] {
        assert_eq!(run.data::<Mail>().unwrap(), mail);
        assert_eq!((run.key(), run.id().len()), (mail.user.as_str().into(), 26));
        assert!(run.enqueued_at().is_some() && run.admitted_at().is_some());
    }
    assert_eq!(published.event(), Some("mail/envoyé%41"));
    assert_eq!(published.event_id(), Some("é 100%41"));
    assert_eq!(published.header("TraceParent"), Some("00-a"));
    assert_eq!((started.event(), started.event_id()), (None, None));
}

#[tokio::test]
async fn a_queue_group_shares_the_runs() {
    let rig = Rig::start(CONFIG).await;
    let client = Client::new(rig.client.clone());
    let member = async || client.subscribe_in_group("plain", "group").await.unwrap();
    let runs = futures_util::stream::select(member().await, member().await);
    rig.send("weir.start.plain", numbered(20, json!({}))).await;

    let numbers = runs.take(20).map(|run| number(&run)).collect::<Vec<_>>();
    let mut numbers = timeout(DEADLINE, numbers).await.unwrap();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..20));
}

#[tokio::test]
async fn what_cannot_be_stored_is_an_error_of_its_own_kind() {
    let rig = Rig::without_nodes().await;
    let client = Client::in_namespace(rig.client.clone(), "other").unwrap();
    let refusal = async |name, event| client.publish(name, event).await.unwrap_err();

    assert!(matches!(refusal("a", Event::default()).await, Error::NoStream(it) if it == "other"));
    assert!(matches!(refusal("a b", Event::default()).await, Error::Invalid(_)));
    assert!(matches!(refusal("a", Event::bytes(vec![0; 1 << 20])).await, Error::TooLarge { .. }));
    assert!(matches!(client.worker("*"), Err(Error::Invalid(_))));
}

fn number(run: &Run) -> u64 {
    run.data::<serde_json::Value>().unwrap()["n"].as_u64().unwrap()
}

#[tokio::test]
async fn each_result_of_the_closure_has_its_effect() {
    let rig = Rig::start(CONFIG).await;
    let worker = Client::new(rig.client.clone()).worker("worked").unwrap();
    let seen = Mutex::new(Vec::new());
    let work = async |run: Run| {
        let first_sight = !seen.lock().unwrap().iter().any(|&(n, _)| n == number(&run));
        seen.lock().unwrap().push((number(&run), run.attempt()));
        match number(&run) {
            0 if first_sight => Err(Failure::rate_limited(Duration::from_millis(50))),
            1 if first_sight => Err(Failure::retry("reset")),
            2 => Err(Failure::fatal("no such\r\nuser")),
            3 => Ok(run.data::<Mail>().map(drop)?),
            4 => panic!("on purpose, for run {}", 4),
            _ => Ok(()),
        }
    };
    rig.send("weir.start.worked", numbered(5, json!({}))).await;
    worker.run_until(rig.stored("WEIR_DEAD", 3), work).await.unwrap();

    let mut seen = seen.into_inner().unwrap();
    assert_eq!(seen[..2], [(0, 1), (0, 1)], "a 429 keeps the place and the attempt");
    seen.sort_unstable();
    assert_eq!(seen[2..], [(1, 1), (1, 2), (2, 1), (3, 1), (4, 1), (4, 2)]);
    let causes = ["no such  user", "missing field `user`", "panicked: on purpose, for run 4"];
    for (letter, cause) in rig.stored("WEIR_DEAD", 3).await.iter().zip(causes) {
        assert_contains(letter.header("Weir-Error").unwrap(), cause);
    }
}

/// The test plays the node, so that no real timeout can fire on a busy machine.
#[tokio::test]
async fn a_slow_attempt_reports_progress_and_is_finished_after_shutdown() {
    let rig = Rig::without_nodes().await;
    let worker = Client::new(rig.client.clone()).worker("slow").unwrap();
    let (shutdown, finish) = (Notify::new(), Notify::new());
    let (started, mut starts) = mpsc::channel(1);
    let working = worker.run_until(shutdown.notified(), async |_| {
        started.send(()).await?;
        finish.notified().await;
        Ok(())
    });

    let node = async {
        let mut replies = rig.watch("replies").await;
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Weir-Timeout", "0.03");
        let request = rig.client.publish_with_reply_and_headers(
            "weir.work.slow",
            "replies",
            headers,
            "".into(),
        );
        request.await.unwrap();
        starts.recv().await;
        shutdown.notify_one();
        assert!(replies.take(3).await.iter().all(|reply| reply.header("Weir-Progress").is_some()));

        let late = rig.client.request("weir.work.slow", "".into()).await.unwrap_err();
        assert_eq!(late.kind(), async_nats::RequestErrorKind::NoResponders);
        finish.notify_one();
        loop {
            let reply = replies.take(1).await.remove(0);
            if reply.header("Weir-Progress").is_none() {
                break assert_eq!(reply.header("Nats-Service-Error-Code"), None);
            }
        }
    };
    let (outcome, ()) =
        timeout(DEADLINE, async { tokio::join!(biased; working, node) }).await.unwrap();
    outcome.unwrap();
}
