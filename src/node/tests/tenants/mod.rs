//! Many tenants on one provider.

mod learning;
mod overrides;
mod owners;
mod partitions;
mod shares;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::cluster::{Cluster, MINUTE, SECOND, names};
use super::function::{CODE, reply_to};
use crate::model::Time;
use crate::protocol::Stream;
use crate::store::{Message, Store};

/// A run or an attempt, as its consumer saw it.
#[derive(Clone, Debug)]
struct Call {
    at: Time,
    key: String,
    weight: u64,
    is_refused: bool,
}

impl Call {
    fn of(body: &[u8], at: Time) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap();
        let (key, weight) = (body["key"].as_str().unwrap().into(), body["w"].as_u64().unwrap_or(1));
        Self { at, key, weight, is_refused: false }
    }
}

/// How long a call takes, and the headers of its reply.
type Answer = (Duration, Vec<(&'static str, String)>);

/// A worker of `f`. Dropping it stops it.
struct Worker {
    calls: Arc<Mutex<Vec<Call>>>,
    _task: AbortOnDropHandle<()>,
}

impl Worker {
    fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }
}

impl Cluster {
    /// Starts runs of a function in bulk, each with these fields and its `n`.
    async fn send_like(&self, function: &str, fields: Value, count: usize) {
        let line = |n: usize| {
            let mut body = fields.clone();
            body["n"] = n.into();
            body.to_string() + "\n"
        };
        let (numbers, subject) =
            (Vec::from_iter(0..count), names().in_bulk(&names().start(function)));
        let bulk = |numbers: &[usize]| {
            Message::new(subject.clone(), String::from_iter(numbers.iter().map(|&n| line(n))))
        };
        self.publish(numbers.chunks(2000).map(bulk)).await;
    }

    fn runs(&self) -> Vec<Call> {
        self.nats.contents(Stream::Runs).iter().map(|run| Call::of(&run.body, run.at)).collect()
    }

    async fn work(&self, mut answer: impl FnMut(&Call) -> Answer + Send + 'static) -> Worker {
        let (requests, store, nats) = (self.worker().await, self.client.clone(), self.nats.clone());
        let calls = Arc::<Mutex<Vec<Call>>>::default();
        let seen = calls.clone();
        let handle = move |request: Message| {
            let call = Call::of(&request.body, nats.now());
            let ((takes, headers), store) = (answer(&call), store.clone());
            let is_refused = headers.iter().any(|(name, _)| *name == CODE);
            seen.lock().unwrap().push(Call { is_refused, ..call });
            async move {
                sleep(takes).await;
                let headers = Vec::from_iter(headers.iter().map(|(name, value)| (*name, &**value)));
                store.publish(vec![reply_to(&request, &headers)]).await.unwrap();
            }
        };
        Worker {
            calls,
            _task: AbortOnDropHandle::new(tokio::spawn(requests.for_each_concurrent(None, handle))),
        }
    }

    /// The limit and its source, for a key of `f` or a partition of `api`.
    async fn rate_of(&self, field: &str, name: &str) -> (f64, String) {
        let mut request =
            if field == "key" { json!({ "function": "f" }) } else { json!({ "limit": "api" }) };
        request[field] = name.into();
        let rate = self.ok("status", request).await["rate"].take();
        (
            rate["limit"].as_f64().unwrap_or(f64::INFINITY),
            rate["source"].as_str().unwrap_or("").into(),
        )
    }
}

/// The units that each key got in a span.
fn units(calls: &[Call], from: Time, span: Duration) -> BTreeMap<String, f64> {
    let mut units = BTreeMap::new();
    for call in calls.iter().filter(|it| (from..from + span).contains(&it.at) && !it.is_refused) {
        *units.entry(call.key.clone()).or_default() += call.weight as f64;
    }
    units
}
