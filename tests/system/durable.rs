//! The Rust client's durable subscription.

use std::collections::BTreeSet;
use std::time::Duration;

use async_nats::jetstream::consumer::{Config, Consumer};
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::timeout;
use weir::{Client, Deliveries, Delivery, Error};

use crate::support::{DEADLINE, Rig, numbered};

const CONFIG: &str = "[functions.f]\n[functions.other]";
const CONSUMER: &str = "app@f";

async fn next(runs: &mut Deliveries) -> Delivery {
    timeout(DEADLINE, runs.next()).await.unwrap().unwrap()
}

/// Acknowledges the next run, and gives its number.
async fn finish_next(runs: &mut Deliveries) -> u64 {
    let run = next(runs).await;
    let number = run.data::<Value>().unwrap()["n"].as_u64().unwrap();
    run.ack().await.unwrap();
    number
}

/// Shortens the consumer's `ack_wait`, so that a test need not wait for 30 seconds.
async fn shorten_ack_wait(rig: &Rig) {
    let stream = rig.jetstream.get_stream("WEIR_RUNS").await.unwrap();
    let config = stream.consumer_info(CONSUMER).await.unwrap().config;
    let config = Config { ack_wait: Duration::from_millis(600), ..config };
    let _: Consumer<Config> = stream.create_consumer(config).await.unwrap();
}

#[tokio::test]
async fn a_redeploy_misses_no_run_and_repeats_none_that_was_acknowledged() {
    let rig = Rig::start(CONFIG).await;
    let mut bodies = numbered(40, json!({}));
    rig.send("weir.start.other", [json!({ "n": 99 })]).await;
    rig.send("weir.start.f", bodies.by_ref().take(20)).await;
    rig.stored("WEIR_RUNS", 21).await;

    let old = async_nats::connect(rig.nats.url()).await.unwrap();
    let mut runs = Client::new(old.clone()).subscribe_durable("f", "app").await.unwrap();
    for number in 0..10 {
        assert_eq!(finish_next(&mut runs).await, number);
    }
    drop(next(&mut runs).await);
    old.drain().await.unwrap();
    while timeout(DEADLINE, runs.next()).await.unwrap().is_some() {}

    rig.send("weir.start.f", bodies).await;
    rig.stored("WEIR_RUNS", 41).await;
    shorten_ack_wait(&rig).await;
    let new = Client::new(rig.client.clone());
    let (mut runs, mut seen) = (new.subscribe_durable("f", "app").await.unwrap(), BTreeSet::new());
    while seen.len() < 30 {
        seen.insert(finish_next(&mut runs).await);
    }
    assert_eq!(seen, BTreeSet::from_iter(10..40));

    for (function, name, first) in [("f", "audit", 0), ("other", "app", 99)] {
        let mut runs = new.subscribe_durable(function, name).await.unwrap();
        assert_eq!(finish_next(&mut runs).await, first);
    }
}

#[tokio::test]
async fn a_run_that_is_held_reports_progress() {
    let rig = Rig::start(CONFIG).await;
    let client = Client::new(rig.client.clone());
    drop(client.subscribe_durable("f", "app").await.unwrap());
    shorten_ack_wait(&rig).await;
    let mut reports = rig.watch(&format!("$JS.ACK.WEIR_RUNS.{CONSUMER}.>")).await;
    rig.send("weir.start.f", [json!({})]).await;
    let _held = next(&mut client.subscribe_durable("f", "app").await.unwrap()).await;
    assert!(reports.take(2).await.iter().all(|report| report.0.payload == "+WPI"));
}

#[tokio::test]
async fn a_subscription_outlasts_the_loss_of_its_consumer() {
    let rig = Rig::start(CONFIG).await;
    let mut runs = Client::new(rig.client.clone()).subscribe_durable("f", "app").await.unwrap();
    rig.jetstream.delete_consumer_from_stream(CONSUMER, "WEIR_RUNS").await.unwrap();
    rig.send("weir.start.f", numbered(1, json!({}))).await;
    assert_eq!(finish_next(&mut runs).await, 0);
}

#[tokio::test]
async fn a_bad_name_and_a_missing_stream_are_errors_of_their_own_kinds() {
    let rig = Rig::without_nodes().await;
    let client = Client::new(rig.client.clone());
    assert!(matches!(client.subscribe_durable("f", "a.b").await, Err(Error::Invalid(_))));
    assert!(matches!(client.subscribe_durable("f", "app").await, Err(Error::NoStream(_))));
}
