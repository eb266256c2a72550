//! One test's servers, nodes and client.

use std::collections::{BTreeMap, BTreeSet};
use std::future::IntoFuture;
use std::time::Duration;

use anyhow::{Result, ensure};
use async_nats::jetstream::{self, ContextBuilder};
use async_nats::{Client, ConnectOptions, Request};
use futures_util::future::try_join_all;
use serde_json::{Value, json};

use super::{DEADLINE, Folder, Launch, Nats, Process, Release, Run, STEP, Watch, Weir, eventually};

const PIPELINE: usize = 500;

/// The timeout is short, so that a poll that a dying node swallowed is soon sent again.
const NODES_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Rig {
    /// Removing a node kills it.
    pub nodes: BTreeMap<String, Process>,
    pub nats: Nats,
    pub client: Client,
    pub jetstream: jetstream::Context,
    /// The folder is the last field, so that it is removed after the processes in it have ended.
    pub folder: Folder,
}

impl Rig {
    /// One server and the node `n0`, ready, with this as `weir.toml`.
    pub async fn start(config: &str) -> Self {
        let mut rig = Self::without_nodes().await;
        rig.start_nodes(config, 1).await;
        rig
    }

    pub async fn without_nodes() -> Self {
        Self::on_release(Release::Default).await
    }

    /// One server of that release, and no nodes yet.
    pub async fn on_release(release: Release) -> Self {
        let folder = Folder::new();
        let nats = Nats::start(&folder, release, [Launch::default()]).await;
        Self::on(nats, folder, ConnectOptions::new()).await
    }

    /// No nodes yet. The options are those of the test's own client.
    pub async fn on(nats: Nats, folder: Folder, options: ConnectOptions) -> Self {
        let client = options.request_timeout(Some(DEADLINE)).connect(nats.urls()).await.unwrap();
        let jetstream = ContextBuilder::new().timeout(DEADLINE).build(client.clone());
        Self { nodes: BTreeMap::new(), nats, client, jetstream, folder }
    }

    /// `weir` with these arguments, pointed at this rig's servers.
    pub fn weir(&self, arguments: &[&str]) -> Weir {
        Weir::new(&self.folder, arguments).env("NATS_URL", self.nats.url())
    }

    /// `weir` with these words on a pseudo-terminal, at which `typed` is entered. All that the
    /// terminal shows comes as standard output.
    pub fn at_terminal(&self, words: &str, typed: &str) -> Weir {
        self.weir(&Vec::from_iter(words.split(' '))).at_terminal(typed)
    }

    /// The command line of a node, for a test to add to.
    pub fn serve(&self, id: &str) -> Weir {
        let replicas = self.nats.members.len().to_string();
        self.weir(&["serve", "--config", "weir.toml", "--http", "off"]).args(&[
            "--node-id",
            id,
            "--replicas",
            &replicas,
        ])
    }

    /// Writes `weir.toml`, starts `n0`, `n1` and so on, and waits until they are ready.
    pub async fn start_nodes(&mut self, config: &str, count: usize) {
        self.folder.write("weir.toml", config);
        (0..count).for_each(|index| self.start_node(&format!("n{index}")));
        self.ready().await;
    }

    /// Kills the node of that name first, if there is one.
    pub fn start_node(&mut self, id: &str) {
        self.nodes.remove(id);
        self.nodes.insert(id.into(), self.serve(id).spawn());
    }

    /// Waits until every shard is served, and by exactly the nodes that this rig runs.
    pub async fn ready(&mut self) {
        eventually("the nodes to be ready", async || {
            self.nodes.values_mut().for_each(Process::assert_running);
            let reply = self.api("nodes", json!({})).await?;
            let listed = reply["nodes"].as_array().into_iter().flatten();
            let serving = listed.filter(|node| node["shards"] != 0);
            let serving: BTreeSet<_> = serving.filter_map(|node| node["id"].as_str()).collect();
            ensure!(reply["ready"] == true && self.nodes.keys().eq(serving), "{reply}");
            Ok(())
        })
        .await;
    }

    /// The reply to a verb. The body of a refusal is the error.
    pub async fn api(&self, verb: &str, request: Value) -> Result<Value> {
        let request = Request::new().payload(request.to_string().into());
        let request = request.timeout(Some(if verb == "nodes" { NODES_TIMEOUT } else { STEP }));
        let reply = self.client.send_request(format!("weir.api.{verb}"), request).await?;
        let body: Value = serde_json::from_slice(&reply.payload)?;
        ensure!(reply.headers.unwrap_or_default().get("Nats-Service-Error-Code").is_none(), body);
        Ok(body)
    }

    /// Publishes in order, and returns once JetStream has acknowledged each.
    pub async fn send(&self, subject: &str, bodies: impl IntoIterator<Item = Value>) {
        for batch in Vec::from_iter(bodies).chunks(PIPELINE) {
            let mut acks = Vec::new();
            for body in batch {
                let sent = self.jetstream.publish(subject.to_owned(), body.to_string().into());
                acks.push(sent.await.unwrap().into_future());
            }
            try_join_all(acks).await.expect("acknowledgements");
        }
    }

    /// Collects what is published on a subject from now on.
    pub async fn watch(&self, subject: &str) -> Watch {
        Watch::start(&self.client, subject).await
    }

    /// Everything in a stream, once it holds at least `count` messages.
    pub async fn stored(&self, stream: &str, count: u64) -> Vec<Run> {
        let jetstream = ContextBuilder::new().timeout(STEP).build(self.client.clone());
        let read = async || {
            let stream = jetstream.get_stream(stream).await?;
            let state = &stream.cached_info().state;
            ensure!(state.messages >= count, "it holds {}", state.messages);
            Run::read_all(&stream).await
        };
        eventually(&format!("{count} messages in {stream}"), read).await
    }
}

/// Bodies whose `n` counts from 0, each with these fields too.
pub fn numbered(count: u64, fields: Value) -> impl Iterator<Item = Value> {
    (0..count).map(move |n| {
        let mut body = fields.clone();
        body["n"] = n.into();
        body
    })
}
