//! The function `f` of most tests: its configuration, its runs and a worker that is played by hand.

use std::time::Duration;

use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::cluster::{Cluster, within};
use crate::model::Time;
use crate::protocol::Stream;
use crate::store::{Listener, Message, Store};

pub const CODE: &str = "Nats-Service-Error-Code";
pub const SECOND: Duration = Duration::from_secs(1);
const KEYED: &str =
    "throttle = { limit = 1000000, period = 1, burst = 1000, key = 'event.data.key' }";

/// The function `f`, with these fields and limits, and the body of a `[limits]` table.
pub fn config(fields: &str, takes: &str, limits: &str) -> String {
    format!("[functions.f]\n{KEYED}\n{fields}\nlimits = [{takes}]\n[limits]\n{limits}\n")
}

pub fn window(limit: u64, more: &str) -> String {
    format!("a = {{ algorithm = 'sliding-window', limit = {limit}, period = '1h' {more} }}")
}

impl Cluster {
    pub async fn submit(&self, data: Value) -> Value {
        self.call("submit", json!({ "function": "f", "data": data })).await
    }

    pub async fn remaining(&self, limit: &str) -> Value {
        self.call("status", json!({ "limit": limit, "partition": "" })).await["remaining"].take()
    }

    /// The keys of the admitted runs and their times, once there are `count`.
    pub async fn admitted(&self, count: usize) -> Vec<(String, Time)> {
        let probe = async || {
            Some(self.nats.contents(Stream::Runs)).filter(|it| it.len() >= count).ok_or(())
        };
        let runs = within(200 * SECOND, SECOND, probe).await.expect("more runs");
        runs.iter()
            .map(|run| (run.headers.get("Weir-Key").unwrap_or_default().into(), run.at))
            .collect()
    }

    pub fn dead(&self) -> Vec<String> {
        self.nats.contents(Stream::Dead).into_iter().map(|letter| letter.subject).collect()
    }

    pub async fn worker(&self) -> Listener {
        self.client.listen("weir.work.f", None).await.unwrap()
    }

    pub async fn reply(&self, request: &Message, headers: &[(&str, &str)]) {
        let reply = Message::new(request.reply.clone().unwrap(), "");
        let headers = headers.iter().copied().collect();
        self.client.publish(vec![Message { headers, ..reply }]).await.unwrap();
    }
}

pub async fn next_within(seconds: u32, worker: &mut Listener) -> Option<Message> {
    timeout(seconds * SECOND, worker.next()).await.ok().flatten()
}

/// The `key` and the `n` of a request.
pub fn run_of(request: &Message) -> (String, u64) {
    let body: Value = serde_json::from_slice(&request.body).unwrap();
    (body["key"].as_str().unwrap().into(), body["n"].as_u64().unwrap())
}
