//! A namespace that the release of format 2 left behind opens whole.
//!
//! docs/stored-format.md says how the samples were made. No sample is ever written again.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names};
use super::log;
use crate::config::Storage;
use crate::model::{Headers, Time};
use crate::protocol::{Stream, header};
use crate::store::memory::MemoryNats;
use crate::store::{Message, Store, Stored};
use crate::throttle::SLACK;

const SAMPLES: [(&str, &str); 2] = [
    ("killed", include_str!("../../../tests/formats/2-killed.json")),
    ("stopped", include_str!("../../../tests/formats/2-stopped.json")),
];
/// The `worker.timeout` of the samples' function `hook`.
const WORKER_TIMEOUT: Duration = Duration::from_mins(2);
const WORK: &str = "weir.work.hook";

#[derive(Deserialize)]
struct Sample {
    /// What the node was started with. An `apply` has changed the configuration since.
    file: String,
    /// All that the streams held.
    messages: Vec<SampleMessage>,
    /// The requests that the worker of `hook` had been sent. Each key is named after its fate.
    attempts: Vec<Attempt>,
    /// When the old release was started again on those streams, in nanoseconds.
    restarted_at: u64,
    /// What the old release answered two seconds after that.
    calls: Vec<Call>,
    /// The ids in the runs stream by then.
    sent: Vec<String>,
}

#[derive(Deserialize)]
struct SampleMessage {
    subject: String,
    seq: u64,
    at: u64,
    headers: Headers,
    body: String,
}

#[derive(Deserialize)]
struct Attempt {
    key: String,
    run_id: String,
    at: Time,
    reply_to: String,
}

#[derive(Deserialize)]
struct Call {
    verb: String,
    request: Value,
    reply: Value,
}

impl Sample {
    /// A server with the sample's streams and no node, `downtime` after the old release's restart.
    async fn load(&self, downtime: Duration) -> Cluster {
        let cluster = Cluster::on(MemoryNats::new(names(), 0), &self.file, 4);
        cluster.nats.set_clock(Time::from_nanos(self.restarted_at) + downtime);
        cluster.client.provision(&Storage::default()).await.unwrap();
        for SampleMessage { subject, seq, at, headers, body } in &self.messages {
            cluster.nats.load(Stored {
                seq: *seq,
                at: Time::from_nanos(*at),
                subject: subject.clone(),
                headers: headers.clone(),
                unreadable_headers: None,
                body: BASE64_STANDARD.decode(body).unwrap().into(),
            });
        }
        cluster
    }
}

fn samples() -> impl Iterator<Item = (&'static str, Sample)> {
    SAMPLES.into_iter().map(|(name, text)| (name, serde_json::from_str(text).unwrap()))
}

/// How far a time may be from the old release's. The runs of `burst` that were in doubt are charged
/// when a node has recovered them, which took the old release some real time.
fn tolerance(request: &Value) -> Duration {
    if request["function"] == "burst" { SECOND } else { SLACK }
}

fn time(value: &Value) -> Option<Time> {
    Time::parse(value.as_str()?)
}

fn run_id(headers: &Headers) -> String {
    headers.get(header::RUN_ID).unwrap().into()
}

/// Whether `new` says all that `old` does. It may have more fields.
fn agrees(old: &Value, new: &Value, tolerance: Duration) -> bool {
    match (old, new) {
        (Value::Object(old), _) => {
            old.iter().all(|(field, old)| agrees(old, &new[field], tolerance))
        }
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len()
                && old.iter().zip(new).all(|(old, new)| agrees(old, new, tolerance))
        }
        _ => match time(old).zip(time(new)) {
            Some((old, new)) => old.since(new).max(new.since(old)) <= tolerance,
            None => old == new,
        },
    }
}

#[tokio::test(start_paused = true)]
async fn format_2_opens_with_the_lines_holds_leases_and_logs_that_its_release_reported() {
    for (name, mut sample) in samples() {
        let mut cluster = sample.load(Duration::ZERO).await;
        cluster.start(0);
        sleep(2 * SECOND).await;
        for Call { verb, request, reply: old } in &sample.calls {
            let new = cluster.call(verb, request.clone()).await;
            let is_same = agrees(old, &new, tolerance(request));
            assert!(is_same, "{name}: {verb} {request}\n was: {old}\n is: {new}");
        }
        let runs = cluster.nats.contents(Stream::Runs);
        let mut sent = Vec::from_iter(runs.iter().map(|run| run_id(&run.headers)));
        sent.sort();
        sample.sent.sort();
        assert_eq!(sent, sample.sent, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn format_2_runs_start_once_with_their_ids_in_order_and_not_early() {
    for (name, sample) in samples() {
        // After the duplicate window, only the node itself can keep a run from being sent twice.
        for downtime in [Duration::ZERO, Storage::default().duplicate_window + SECOND] {
            println!("{name}, after {downtime:?}");
            drain(&sample, downtime).await;
        }
    }
}

async fn drain(sample: &Sample, downtime: Duration) {
    let mut cluster = sample.load(downtime).await;
    let letters = cluster.nats.contents(Stream::Dead);
    cluster.nats.overhear(WORK.into());
    cluster.start_and_settle(0).await;
    let attempt = |key| sample.attempts.iter().find(|it| it.key == key).unwrap();
    let late_success = Message::new(attempt("answered").reply_to.clone(), "");
    cluster.client.publish(vec![late_success]).await.unwrap();
    sleep(45 * SECOND).await;

    // The next owner reads journals that have records of both formats.
    cluster.start(0);
    let worker = cluster.nats.connect();
    let mut requests = worker.listen(WORK, None).await.unwrap();
    let serve = async {
        while let Some(request) = requests.next().await {
            worker.publish(vec![Message::new(request.reply.unwrap(), "")]).await.unwrap();
        }
    };
    let _ = tokio::time::timeout(Duration::from_mins(5), serve).await;
    let resumed_at = cluster.nats.now();
    cluster.call("resume", json!({ "function": "mail", "key": "paused" })).await;
    cluster.call("resume", json!({ "function": "report" })).await;
    sleep(Duration::from_mins(1)).await;

    let runs = cluster.nats.contents(Stream::Runs).into_iter();
    let requests = cluster.nats.overheard().into_iter().filter(|it| it.had_subscriber);
    let runs = runs.map(|it| (it.at, it.headers, it.body));
    let requests = requests.map(|it| (it.at, it.message.headers, it.message.body));
    let mut starts = BTreeMap::new();
    for (order, (at, headers, body)) in runs.chain(requests).enumerate() {
        let number = &serde_json::from_slice::<Value>(&body).unwrap()["n"];
        assert_eq!(headers.get("Trace"), Some(&*format!("t{number}")), "{headers:?}");
        assert!(starts.insert(run_id(&headers), (order, at)).is_none(), "twice: {headers:?}");
    }
    let mut take = |id: &str| starts.remove(id).unwrap_or_else(|| panic!("{id} never started"));

    for id in &sample.sent {
        take(id);
    }
    for Call { request, reply, .. } in sample.calls.iter().filter(|call| call.verb == "list") {
        let runs = ["started", "runs"].into_iter().flat_map(|it| reply[it].as_array().unwrap());
        let mut orders = Vec::new();
        for run in runs.filter(|run| run["run_id"] != attempt("answered").run_id) {
            let earliest = match (run["state"].as_str(), run["blockers"][0]["code"].as_str()) {
                (Some("running"), _) | (_, Some("concurrency")) => {
                    attempt("running").at + WORKER_TIMEOUT
                }
                (_, Some("paused")) => resumed_at,
                _ => time(&run["eta"]).unwrap_or_default(),
            };
            let (order, at) = take(run["run_id"].as_str().unwrap());
            let is_early = at + tolerance(request) < earliest;
            assert!(!is_early, "{run} started at {at}, before {earliest}");
            // Only first attempts keep their order. A run that backs off lets the next one pass.
            orders.extend((run["state"] == "waiting").then_some(order));
        }
        assert!(orders.is_sorted(), "{request}: {orders:?}");
    }
    assert!(starts.is_empty(), "runs that were not waiting have started: {starts:?}");
    assert_eq!(cluster.nats.contents(Stream::Dead), letters);
    assert_eq!(log::unprovoked_errors(), [""; 0]);
}
