//! Workers that answer all at once, crash or shut down, against real nodes.

use std::collections::BTreeSet;
use std::future::pending;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::ensure;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use weir::{Client, Failure, Run};

use crate::support::{DEADLINE, Rig, eventually, numbered};

/// Returns how many dead letters there are, once the function has no unfinished run.
async fn letters_when_drained(rig: &Rig) -> usize {
    let is_drained = async || {
        let status = rig.api("status", json!({ "function": "f" })).await?;
        ensure!(status["waiting"] == 0 && status["running"] == 0, "{status}");
        Ok(())
    };
    eventually("the runs to end", is_drained).await;
    rig.stored("WEIR_DEAD", 0).await.len()
}

#[tokio::test]
async fn a_burst_of_large_replies_finishes_every_run() {
    let rig = Rig::start("functions.f.worker = { attempts = 1, timeout = '1h' }").await;
    let mut worker = rig.client.subscribe("weir.work.f").await.unwrap();
    rig.send("weir.start.f", numbered(200, json!({}))).await;
    let requests: Vec<_> = timeout(DEADLINE, worker.by_ref().take(200).collect()).await.unwrap();
    let body = bytes::Bytes::from(vec![b'x'; 500_000]);
    for request in requests {
        rig.client.publish(request.reply.unwrap(), body.clone()).await.unwrap();
    }
    assert_eq!(letters_when_drained(&rig).await, 0);
}

#[tokio::test]
async fn a_run_that_kills_its_worker_is_the_only_dead_letter() {
    let mut rig = Rig::without_nodes().await;
    let config = "[functions.f]\nthrottle = { limit = 1000, period = 1, key = 'event.data.n' }
                  worker = { attempts = 2, timeout = 1, backoff = 0.05 }";
    rig.start_nodes(config, 2).await;
    let (mut requests, done) =
        (rig.client.subscribe("weir.work.f").await.unwrap(), Mutex::new(BTreeSet::new()));
    rig.send("weir.start.f", numbered(11, json!({}))).await;
    let work = async {
        let mut attempts = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(request) = requests.next() => {
                    let n = serde_json::from_slice::<Value>(&request.payload).unwrap()["n"].as_u64();
                    match n {
                        Some(4) => attempts.clear(),
                        _ => attempts.push(async move { sleep(Duration::from_millis(100)).await; (n, request) }),
                    }
                }
                Some((n, request)) = attempts.next() => {
                    done.lock().unwrap().extend(n);
                    rig.client.publish(request.reply.unwrap(), "".into()).await.unwrap();
                }
            }
        }
    };
    let ended = async {
        rig.stored("WEIR_DEAD", 1).await;
        letters_when_drained(&rig).await
    };
    let letters = tokio::select! { letters = ended => letters, never = work => never };
    assert_eq!((letters, done.into_inner().unwrap().len()), (1, 10));
}

#[tokio::test]
async fn a_run_that_a_stopping_worker_hands_back_keeps_its_only_attempt() {
    let rig = Rig::start("functions.f.worker = { attempts = 1, timeout = '1h' }").await;
    let worker = || Client::new(rig.client.clone()).worker("f").unwrap();
    rig.send("weir.start.f", [json!({})]).await;
    let (begun, attempts) = (Notify::new(), Mutex::new(Vec::new()));
    let begin = |run: Run| {
        attempts.lock().unwrap().push(run.attempt());
        begun.notify_one();
    };
    let hang = async |run| {
        begin(run);
        pending::<Result<(), Failure>>().await
    };
    let finish = async |run| {
        begin(run);
        Ok(())
    };
    let one_after_another = async {
        worker().with_grace(Duration::ZERO).run_until(begun.notified(), hang).await.unwrap();
        worker().run_until(begun.notified(), finish).await.unwrap();
    };
    timeout(DEADLINE, one_after_another).await.unwrap();
    assert_eq!(letters_when_drained(&rig).await, 0);
    assert_eq!(attempts.into_inner().unwrap(), [1, 1]);
}

#[tokio::test]
async fn a_closure_that_hangs_is_dropped_at_its_max_duration() {
    let rig =
        Rig::start("functions.f.worker = { attempts = 1, timeout = '1h', max_duration = 0.2 }")
            .await;
    rig.send("weir.start.f", [json!({})]).await;
    let hang = async |_| pending::<Result<(), Failure>>().await;
    let worker = Client::new(rig.client.clone()).worker("f").unwrap();
    // Without a grace it returns only when no closure is left.
    timeout(DEADLINE, worker.run_until(rig.stored("WEIR_DEAD", 1), hang)).await.unwrap().unwrap();
    assert_eq!(letters_when_drained(&rig).await, 1);
}
