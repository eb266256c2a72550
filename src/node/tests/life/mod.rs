//! A run's life: order, deadlines, labels, history and results.

mod attempts;
mod history;
mod labels;
mod waiting;

use serde_json::Value;

use super::cluster::{Cluster, names};
use super::function::{CODE, next_within, reply_to, run_of};
use crate::store::{Listener, Message, Store};

const FAILS: &[(&str, &str)] = &[(CODE, "500"), ("Nats-Service-Error", "boom")];
const REFUSES: &[(&str, &str)] = &[(CODE, "400"), ("Nats-Service-Error", "no such user")];

impl Cluster {
    /// Publishes the event `go` with that id.
    async fn publish_with_id(&self, id: &str, body: Value) {
        let mut event = Message::new(names().event("go"), body.to_string());
        event.headers.push("Nats-Msg-Id", id);
        self.publish([event]).await;
    }

    /// Answers the next request with these headers, and returns its `n`.
    async fn answer_next(&self, worker: &mut Listener, headers: &[(&str, &str)]) -> u64 {
        let request = next_within(100, worker).await.expect("a request");
        self.reply(&request, headers).await;
        run_of(&request).1
    }

    /// Finishes the next request with that result.
    async fn finish(&self, worker: &mut Listener, result: impl Into<bytes::Bytes>) {
        let request = next_within(100, worker).await.expect("a request");
        self.client
            .publish(vec![Message { body: result.into(), ..reply_to(&request, &[]) }])
            .await
            .unwrap();
    }
}
