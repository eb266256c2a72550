//! The NATS services API, by which `nats micro ls` finds the nodes.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::service::QUEUE_GROUP;
use super::{Api, ApiError, VERBS, Verb};
use crate::model::Time;
use crate::store::Message;

/// Counts the calls of each verb, over NATS and HTTP together.
#[derive(Default)]
pub struct Calls(Mutex<BTreeMap<&'static str, Usage>>);

#[derive(Clone, Default)]
pub struct Usage {
    pub requests: u64,
    pub errors: u64,
    time: Duration,
    /// Only the code is kept, because a message can quote a request.
    last_error: String,
}

impl Calls {
    pub fn count(&self, verb: &Verb, time: Duration, error: Option<&ApiError>) {
        let mut calls = self.0.lock().unwrap();
        let usage = calls.entry(verb.name).or_default();
        (usage.requests, usage.time) = (usage.requests + 1, usage.time + time);
        if let Some(error) = error {
            (usage.errors, usage.last_error) = (usage.errors + 1, error.code.to_string());
        }
    }

    pub fn of(&self, verb: &Verb) -> Usage {
        self.0.lock().unwrap().get(verb.name).cloned().unwrap_or_default()
    }
}

/// Answers as a service with the namespace's name.
pub async fn serve(api: &Api) {
    let (nats, started) = (&api.node.nats, api.node.now());
    let (name, id) = (nats.names().namespace(), format!("{:016x}", api.node.incarnation));
    let subjects = ["$SRV.*".into(), format!("$SRV.*.{name}"), format!("$SRV.*.{name}.{id}")];
    let listeners = join_all(subjects.iter().map(|subject| nats.listen(subject, None))).await;
    let mut requests = stream::select_all(listeners);
    while let Some(Message { subject, reply, .. }) = requests.next().await {
        let operation = subject.split('.').nth(1).unwrap_or_default();
        let (Some(reply), Some(mut answer)) = (reply, answer(api, operation, started)) else {
            continue;
        };
        answer["type"] = format!("io.nats.micro.v1.{}_response", operation.to_lowercase()).into();
        (answer["name"], answer["id"]) = (json!(name), json!(id));
        answer["version"] = env!("CARGO_PKG_VERSION").into();
        answer["metadata"] = json!({ "node": api.node.id });
        let _ = nats.once().reply(&subject, Message::new(reply, answer.to_string())).await;
    }
}

fn answer(api: &Api, operation: &str, started: Time) -> Option<Value> {
    let endpoints = |fields: &dyn Fn(&Verb) -> Value| {
        Vec::from_iter(VERBS.iter().map(|verb| {
            let mut endpoint = fields(verb);
            (endpoint["name"], endpoint["queue_group"]) = (verb.name.into(), QUEUE_GROUP.into());
            endpoint["subject"] = api.node.names().api(verb.name).into();
            endpoint
        }))
    };
    let usage = |verb: &Verb| {
        let Usage { requests, errors, time, last_error } = api.calls.of(verb);
        let nanos = time.as_nanos() as u64;
        json!({
            "num_requests": requests,
            "num_errors": errors,
            "last_error": last_error,
            "processing_time": nanos,
            "average_processing_time": nanos / requests.max(1),
        })
    };
    match operation {
        "PING" => Some(json!({})),
        "INFO" => Some(json!({
            "description": env!("CARGO_PKG_DESCRIPTION"),
            "endpoints": endpoints(&|verb| json!({ "metadata": { "summary": verb.summary } })),
        })),
        "STATS" => Some(json!({ "started": started, "endpoints": endpoints(&usage) })),
        _ => None,
    }
}
