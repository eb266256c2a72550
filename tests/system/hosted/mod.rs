//! NATS as other people run it: accounts with limits, leaf nodes, and servers in trouble.

/// Makes a test of each `async fn(Release)`, on the releases that are safe near a limit.
macro_rules! on_newer_releases {
    ($($test:ident),+ $(,)?) => {
        mod newer_releases {
            $(
                #[tokio::test]
                #[ignore = "matrix: needs NATS 2.10.5 or newer"]
                async fn $test() {
                    tokio::join!(super::$test(super::Release::Stable), super::$test(super::Release::Newest));
                }
            )+
        }
    };
}

mod accounts;
mod history;
mod leaves;
mod limits;
mod servers;

use anyhow::ensure;
use async_nats::ConnectOptions;
use serde_json::{Value, json};

use crate::support::{
    Folder, Http, Nats, Release, Rig, assert_contains, eventually, free_port, numbered,
};

const FUNCTION: &str = "[functions.f]\n";

/// One server with this configuration, and no nodes yet.
async fn server(release: Release, config: &str) -> Rig {
    let folder = Folder::new();
    folder.write("weir.toml", FUNCTION);
    let nats = Nats::configured(&folder, release, config).await;
    Rig::on(nats, folder, ConnectOptions::new()).await
}

/// A configuration in which every client is in one account, which has these limits for JetStream.
fn account(limits: &str) -> String {
    format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users [{{ user: a }}] }} }}\nno_auth_user: a\n"
    )
}

fn padded(count: u64, bytes: usize) -> impl Iterator<Item = Value> {
    numbered(count, json!({ "pad": "x".repeat(bytes) }))
}

impl Rig {
    /// A call of JetStream's API that must succeed.
    async fn call_jetstream(&self, verb: &str, request: Value) -> Value {
        let body = if request.is_null() { String::new() } else { request.to_string() };
        let reply = self.client.request(format!("$JS.API.{verb}"), body.into()).await.unwrap();
        let reply: Value = serde_json::from_slice(&reply.payload).unwrap();
        assert!(reply["error"].is_null(), "{reply}");
        reply
    }

    async fn stream_info(&self, stream: &str) -> Value {
        self.call_jetstream(&format!("STREAM.INFO.{stream}"), Value::Null).await
    }

    async fn stream_count(&self) -> u64 {
        self.call_jetstream("INFO", Value::Null).await["streams"].as_u64().unwrap()
    }

    async fn steer(&self, verb: &str) {
        eventually(verb, async || self.api(verb, json!({ "function": "f" })).await).await;
    }

    async fn has_waiting(&self, count: u64) {
        eventually("the runs to wait", async || {
            let status = self.api("status", json!({ "function": "f" })).await?;
            ensure!(status["waiting"] == count, "{status}");
            Ok(())
        })
        .await;
    }

    async fn warns_of(&self, words: &str) {
        eventually(words, async || {
            let warnings = self.api("nodes", json!({})).await?["warnings"].to_string();
            ensure!(warnings.contains(words), warnings);
            Ok(())
        })
        .await;
    }

    /// Starts `n0` with HTTP and these further arguments.
    fn start_with_http(&mut self, arguments: &[&str]) -> Http {
        let http = Http { port: free_port() };
        let address = format!("127.0.0.1:{}", http.port);
        let node = self.weir(&["serve", "--config", "weir.toml", "--node-id", "n0"]);
        self.nodes.insert("n0".into(), node.args(&["--http", &address]).args(arguments).spawn());
        http
    }

    /// Both a node and the doctor refuse with these words, and no stream is created.
    async fn assert_refused(&self, arguments: &[&str], words: &str) {
        let before = self.stream_count().await;
        let serve = self.weir(&["serve", "--config", "weir.toml", "--http", "off"]);
        assert_contains(&serve.args(arguments).run().await.failure(1), words);
        let doctor = self.weir(&["doctor"]).args(arguments).run().await;
        assert_contains(&doctor.stdout, words);
        doctor.failure(1);
        assert_eq!(self.stream_count().await, before);
    }
}

/// Waits until the node is not ready for this reason.
async fn is_unready_with(http: Http, words: &str) {
    eventually(words, async || {
        let probe = http.get("/readyz").await;
        ensure!(probe.status == 503 && probe.body.contains(words), probe.body);
        Ok(())
    })
    .await;
}
