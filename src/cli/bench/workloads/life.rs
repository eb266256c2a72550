//! What `history`, `ordered` and HTTP workers cost, beside a plain NATS worker.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_nats::HeaderMap;
use serde_json::json;

use super::pacing::Pace;
use super::throughput::{Comparison, EVENTS, WARM_UP_EVENTS, median_rate};
use crate::cli::bench::endpoint::Endpoint;
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, KEY_PREFIX, UNREACHED_LIMIT, body, function};
use crate::protocol::{Stream, bulk, header};

const KEYS: u64 = 1000;
const PACED_PER_SECOND: u32 = 100;
const PACED_RUNS: u64 = 1000;
const KEPT_RUNS: u64 = 1_000_000;
const LINES_PER_MESSAGE: u64 = 500;
const QUESTIONS: u64 = 300;

pub async fn history(suite: &Suite) -> Result<Figures> {
    beside_plain_workers(suite, 70.0, async || trial(suite, "history = '1d'\nworker = {}\n").await)
        .await
}

pub async fn ordered(suite: &Suite) -> Result<Figures> {
    beside_plain_workers(suite, 70.0, async || trial(suite, "worker = { ordered = true }\n").await)
        .await
}

pub async fn http_workers(suite: &Suite) -> Result<Figures> {
    let mut figures = beside_plain_workers(suite, 60.0, async || http_trial(suite).await).await?;
    for (name, is_http) in [("NATS", false), ("HTTP", true)] {
        let pace = paced(suite, is_http).await?;
        figures.percent(format!("paced by {name}, share of the rate"), pace.share).at_least(99.5);
        figures.millis(format!("paced by {name}, gap error p99"), pace.gap_error).at_most(3.0);
        figures.millis(format!("paced by {name}, slack used on arrival"), pace.slack_used);
    }
    Ok(figures)
}

async fn beside_plain_workers(
    suite: &Suite,
    least_percent: f64,
    other: impl AsyncFn() -> Result<Duration>,
) -> Result<Figures> {
    let (mut plain_times, mut times) = (Vec::new(), Vec::new());
    for _ in 0..suite.rounds {
        plain_times.push(trial(suite, "worker = {}\n").await?);
        times.push(other().await?);
    }
    let (mut figures, plain, rate) =
        (Figures::default(), median_rate(suite, plain_times), median_rate(suite, times));
    figures.count("events", suite.sized(EVENTS));
    figures.add("with it", rate, "/s");
    figures.add("plain NATS workers", plain, "/s");
    figures.percent("share of plain workers", rate / plain).at_least(least_percent);
    Ok(figures)
}

async fn trial(suite: &Suite, fields: &str) -> Result<Duration> {
    let config = function(FLOW, UNREACHED_LIMIT) + fields;
    let comparison = Comparison { config, to_workers: true, keys: KEYS, ..Comparison::default() };
    Ok(comparison.trial_of_weir(suite, "a NATS worker").await?.time)
}

async fn http_trial(suite: &Suite) -> Result<Duration> {
    let mut endpoint = Endpoint::open()?;
    let config =
        function(FLOW, UNREACHED_LIMIT) + &format!("worker = {{ url = '{}' }}\n", endpoint.url);
    let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
    let (mut sender, mut time) = (testbed.sender(FLOW, KEYS).await?, Duration::ZERO);
    suite.step("an HTTP worker", 0);
    for events in [WARM_UP_EVENTS, EVENTS].map(|it| suite.sized(it)) {
        let start = Instant::now();
        tokio::try_join!(sender.send(events), endpoint.receive(events))?;
        time = start.elapsed();
    }
    Ok(time)
}

/// One key works off the runs that it gathered while it was paused.
async fn paced(suite: &Suite, is_http: bool) -> Result<Pace> {
    let (mut endpoint, runs) = (Endpoint::open()?, suite.sized(PACED_RUNS));
    let url = if is_http { format!("url = '{}'", endpoint.url) } else { String::new() };
    let config = function(FLOW, &format!("limit = {PACED_PER_SECOND}, period = '1s'"))
        + &format!("worker = {{ {url} }}\n");
    let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
    let work = testbed.connection.names().work(&FLOW.parse()?);
    let Flow { mut sender, mut receiver } = testbed.flow_to(work, FLOW, 1).await?;
    testbed.call("pause", json!({ "function": FLOW })).await?;
    sender.send(runs).await?;
    testbed.call("resume", json!({ "function": FLOW })).await?;
    suite.step("pacing", runs);
    let mut times = if is_http { endpoint.receive(runs).await? } else { Vec::new() };
    while times.len() < runs as usize {
        receiver.next().await?;
        times.push(Instant::now());
    }
    let arrived = Vec::from_iter(times.iter().map(|&at| at - times[0]));
    Pace::of(&arrived, Duration::from_secs(1) / PACED_PER_SECOND)
}

pub async fn event_ids(suite: &Suite) -> Result<Figures> {
    let config = function(FLOW, UNREACHED_LIMIT) + "history = '1d'\nworker = {}\n";
    let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
    let (names, messages) =
        (testbed.connection.names(), suite.sized(KEPT_RUNS).div_ceil(LINES_PER_MESSAGE));
    let Flow { mut sender, mut receiver } =
        testbed.flow_to(names.work(&FLOW.parse()?), FLOW, KEYS).await?;
    let (runs, subject) = (messages * LINES_PER_MESSAGE, names.in_bulk(&names.event(FLOW)));
    suite.step("running", runs);
    // Each line of a bulk message has an id of its own: the message's, and then its number.
    let sending = async {
        for message in 0..messages {
            let events = message * LINES_PER_MESSAGE..(message + 1) * LINES_PER_MESSAGE;
            let lines = Vec::from_iter(
                events.map(|event| body(event % KEYS, event / KEYS, suite.body_bytes)),
            );
            let mut headers = HeaderMap::new();
            headers.insert(header::MESSAGE_ID, format!("order-{message}"));
            sender
                .pipeline
                .publish(subject.clone().into(), Some(headers), lines.join(&b'\n').into())
                .await?;
            sender.pipeline.settle_to(0).await?;
        }
        Ok(())
    };
    tokio::try_join!(sending, receiver.receive(runs))?;
    receiver.finish().await?;

    suite.step("asking", QUESTIONS);
    let (mut explains, mut statuses, mut random) =
        (Vec::new(), Vec::new(), fastrand::Rng::with_seed(1));
    for _ in 0..QUESTIONS {
        let id = bulk::event_id(
            &format!("order-{}", random.u64(..messages)),
            random.u32(1..=LINES_PER_MESSAGE as u32),
        );
        let start = Instant::now();
        let reply = testbed.call("explain", json!({ "event_id": id })).await?;
        explains.push(start.elapsed());
        ensure!(
            reply["runs"][0]["state"] == "done" && reply["runs"][1].is_null(),
            "the event {id} is explained as {reply}"
        );
        let start = Instant::now();
        testbed
            .call("status", json!({ "function": FLOW, "key": format!("{KEY_PREFIX}0") }))
            .await?;
        statuses.push(start.elapsed());
    }
    let (mut figures, history) = (Figures::default(), testbed.stream(Stream::History).await?);
    ensure!(history.messages == runs, "the history has {} of {runs} runs", history.messages);
    let (explain, status) = (quantile(&explains, 0.5), quantile(&statuses, 0.5));
    figures.count("kept runs", runs);
    figures.add("history per run", history.bytes as f64 / runs as f64, "B");
    figures
        .count("subjects in the server's index", history.subjects_count)
        .at_most(f64::from(u16::MAX) + 1.0);
    figures.millis("explain by event id p50", explain);
    figures.millis("explain by event id p99", quantile(&explains, 0.99));
    figures.millis("status of a key p50", status);
    figures.add("explain over status", explain.div_duration_f64(status), "x").at_most(20.0);
    Ok(figures)
}
