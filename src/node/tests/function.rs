//! The function `f` of most tests: its configuration, its runs and a worker that is played by hand.

use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::cluster::{Cluster, SECOND, names, within};
use crate::model::Time;
use crate::protocol::Stream;
use crate::store::{Durable, Listener, Message, Store};

pub const CODE: &str = "Nats-Service-Error-Code";
pub const SLOT: &str = "slot = { algorithm = 'concurrency', limit = 1 }";
const KEYED: &str =
    "throttle = { limit = 1000000, period = 1, burst = 1000, key = 'event.data.key' }";

/// The function `f`, with these fields and limits, and the body of a `[limits]` table.
pub fn config(fields: &str, takes: &str, limits: &str) -> String {
    format!("[functions.f]\n{KEYED}\n{fields}\nlimits = [{takes}]\n[limits]\n{limits}\n")
}

pub fn window(limit: u64, more: &str) -> String {
    format!("a = {{ algorithm = 'sliding-window', limit = {limit}, period = '1h' {more} }}")
}

/// So many nodes with the [`config`] of the first three arguments, and a worker of `f`.
pub async fn with_worker(own: &str, takes: &str, named: &str, nodes: usize) -> (Cluster, Listener) {
    let cluster = Cluster::ready(&config(own, takes, named), nodes).await;
    let worker = cluster.worker().await;
    (cluster, worker)
}

impl Cluster {
    /// Applies the file with force.
    pub async fn force(&self, toml: &str) {
        let reply = self.call("apply", json!({ "toml": toml, "force": true })).await;
        assert!(reply["error"].is_null() && reply["revision"].is_u64(), "{reply}");
    }

    pub async fn state_of(&self, limit: &str, partition: &str) -> Value {
        self.call("status", json!({ "limit": limit, "partition": partition })).await["state"].take()
    }

    pub async fn submit(&self, data: Value) -> Value {
        self.call("submit", json!({ "function": "f", "data": data })).await
    }

    pub async fn remaining(&self, limit: &str) -> Value {
        self.call("status", json!({ "limit": limit, "partition": "" })).await["remaining"].take()
    }

    /// The keys of the admitted runs and their times, once there are `count`.
    pub async fn admitted(&self, count: usize) -> Vec<(String, Time)> {
        let probe = async || (self.count(Stream::Runs) >= count).then_some(()).ok_or(());
        within(200 * SECOND, SECOND, probe).await.expect("more runs");
        let runs = self.nats.contents(Stream::Runs).into_iter();
        runs.map(|run| (run.headers.get("Weir-Key").unwrap_or_default().into(), run.at)).collect()
    }

    /// The reason of each dead letter.
    pub fn dead(&self) -> Vec<String> {
        let letters = self.nats.contents(Stream::Dead).into_iter();
        letters.map(|it| it.subject.strip_prefix("weir.dead.").unwrap().into()).collect()
    }

    /// The `n` of each message.
    pub fn numbers_in(&self, stream: Stream) -> Vec<u64> {
        let n = |body: &[u8]| serde_json::from_slice::<Value>(body).unwrap()["n"].as_u64().unwrap();
        self.nats.contents(stream).iter().map(|message| n(&message.body)).collect()
    }

    /// Gives the function's runs one durable consumer, `mailer`, which has come that far.
    pub fn acknowledge(&self, function: &str, acknowledged: u64) {
        let (name, subjects) = ("mailer".into(), vec![names().admitted(function)]);
        self.nats.set_durables(Stream::Runs, vec![Durable { name, subjects, acknowledged }]);
    }

    pub async fn worker(&self) -> Listener {
        self.client.listen("weir.work.f", None).await.unwrap()
    }

    pub async fn reply(&self, request: &Message, headers: &[(&str, &str)]) {
        self.client.publish(vec![reply_to(request, headers)]).await.unwrap();
    }
}

pub fn reply_to(request: &Message, headers: &[(&str, &str)]) -> Message {
    let reply = Message::new(request.reply.clone().expect("a request"), "");
    Message { headers: headers.iter().copied().collect(), ..reply }
}

pub async fn next_within(seconds: u32, worker: &mut Listener) -> Option<Message> {
    timeout(seconds * SECOND, worker.next()).await.ok().flatten()
}

/// The `key` and the `n` of a request.
pub fn run_of(request: &Message) -> (String, u64) {
    let body: Value = serde_json::from_slice(&request.body).unwrap();
    (body["key"].as_str().unwrap().into(), body["n"].as_u64().unwrap())
}
