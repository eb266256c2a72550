//! The processes of one measurement: servers, and either nodes or the relay.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tempfile::TempDir;

use super::link::{Distance, Link};
use super::pipeline::Pipeline;
use super::suite::Suite;
use super::traffic::{Flow, Receiver, Sender, Tally};
use super::usage::Usage;
use crate::cli::connection::Connection;
use crate::cli::{sandbox, verb};
use crate::config::Storage;
use crate::local::{ChildProcess, Server};
use crate::protocol::Stream;
use crate::store::nats::{NatsStore, Overrides};
use crate::store::{Store, StoreError};

/// A node's default. It is stated here, because some workloads choose their keys by shard.
pub const SHARDS: u16 = 16;

const READY_TIMEOUT: Duration = Duration::from_secs(60);
const READY_POLL: Duration = Duration::from_millis(20);
/// A frozen node swallows its share of the polls, so a poll must soon be sent again.
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Testbed<'a> {
    pub suite: &'a Suite,
    pub connection: Connection,
    /// The nodes by their numbers, or the relay. Removing a process kills it. This field is declared
    /// before the servers, so that the processes end first.
    pub processes: BTreeMap<usize, ChildProcess>,
    /// One for each server, if the processes are at a distance from them.
    links: Vec<Link>,
    servers: Vec<Server>,
    /// The folder comes after the servers, so that it is removed once they have ended.
    folder: TempDir,
    replicas: usize,
}

#[derive(Clone, Copy)]
pub struct Topology {
    pub nodes: usize,
    pub replicas: usize,
    /// Between the processes and the servers, which must then be private.
    pub distance: Distance,
    /// A single private server waits for the disk before each acknowledgement.
    pub syncs_always: bool,
}

impl Topology {
    pub const SINGLE: Self = Self::at(Distance::LOOPBACK);

    /// One node, at that distance from one server.
    pub const fn at(distance: Distance) -> Self {
        Self { nodes: 1, replicas: 1, distance, syncs_always: false }
    }
}

impl<'a> Testbed<'a> {
    /// Nodes with this text as their `weir.toml`, once they are ready.
    pub async fn weir(suite: &'a Suite, config: &str, topology: Topology) -> Result<Self> {
        let mut testbed = Self::empty(suite, topology).await?;
        std::fs::write(testbed.folder.path().join("weir.toml"), config)?;
        (1..=topology.nodes).try_for_each(|number| testbed.start_node(number))?;
        testbed.until_shards_are_served().await?;
        Ok(testbed)
    }

    /// The relay between streams like a node's, once it is pulling.
    pub async fn relay(suite: &'a Suite, topology: Topology) -> Result<Self> {
        let mut testbed = Self::empty(suite, topology).await?;
        let (settings, names) = (testbed.connection.settings.clone(), testbed.connection.names());
        let overrides = Overrides { replicas: Some(topology.replicas), max_payload: None };
        let store = NatsStore::connect(settings, names, overrides, "weir-bench").await?;
        let provision = async |_: &Self| match store.provision(&Storage::default()).await {
            Err(StoreError::Unavailable(_)) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        };
        testbed.until(provision).await?;
        testbed.spawn(1, &mut testbed.command(&["bench-relay"])?)?;
        let is_pulling = async |it: &Self| Ok(it.stream(Stream::Events).await?.consumer_count > 0);
        testbed.until(is_pulling).await?;
        Ok(testbed)
    }

    async fn empty(suite: &'a Suite, topology: Topology) -> Result<Self> {
        suite.step("starting", 0);
        let folder = TempDir::with_prefix("weir-bench-")?;
        let servers = suite.servers.start(&folder, topology).await?;
        let connection = suite.servers.connect(&servers).await?;
        suite.server.replace(connection.client.server_info().version);
        let links = links_to(&servers, topology.distance)?;
        let (processes, replicas) = (BTreeMap::new(), topology.replicas);
        Ok(Self { suite, connection, processes, links, servers, folder, replicas })
    }

    /// Starts a node, and does not wait for it.
    pub fn start_node(&mut self, number: usize) -> Result<()> {
        let mut command = self.command(&["serve"])?;
        command.args(["--node-id", &format!("bench-{number}"), "--http", "off"]);
        command.args(["--worker-hosts", "127.0.0.1"]);
        command.args(["--shards", &SHARDS.to_string()]);
        command.args(["--replicas", &self.replicas.to_string()]);
        self.spawn(number, command.arg("--config").arg(self.folder.path().join("weir.toml")))
    }

    /// Stops the nodes, and starts them again at that distance from the servers.
    pub async fn move_nodes(&mut self, distance: Distance) -> Result<()> {
        let mut nodes = std::mem::take(&mut self.processes);
        for node in nodes.values_mut() {
            node.interrupt(READY_TIMEOUT).await;
        }
        self.links = links_to(&self.servers, distance)?;
        nodes.into_keys().try_for_each(|number| self.start_node(number))?;
        self.until_shards_are_served().await
    }

    /// A function's events, and a subscriber to their runs.
    pub async fn flow(&self, function: &str, keys: u64) -> Result<Flow> {
        self.flow_to(self.connection.names().runs(function), function, keys).await
    }

    /// The sender and the receiver each have a connection of their own, as real ones would.
    pub async fn flow_to(&self, runs: String, function: &str, keys: u64) -> Result<Flow> {
        let sender = self.sender(function, keys).await?;
        let client = self.connection.another().await?;
        let runs = client.subscribe(runs).await?;
        // Any answer from the server shows that it has the subscription.
        let _ = client.request(client.new_inbox(), "".into()).await;
        let (tally, progress) = (Tally::new(keys), self.suite.progress.clone());
        Ok(Flow { sender, receiver: Receiver { client, runs, tally, progress } })
    }

    /// A function's events, when nothing is to receive their runs.
    pub async fn sender(&self, function: &str, keys: u64) -> Result<Sender> {
        let pipeline = Pipeline::open(self.connection.another().await?).await?;
        let subject = self.connection.names().event(function).into();
        let body_bytes = self.suite.body_bytes;
        Ok(Sender { pipeline, subject, body_bytes, keys, sent: 0, per_message: 1 })
    }

    pub async fn call(&self, verb: &str, request: Value) -> Result<Value> {
        verb::call(&self.connection, verb, &request, REQUEST_TIMEOUT).await
    }

    pub async fn stream(&self, stream: Stream) -> Result<async_nats::jetstream::stream::State> {
        let name = self.connection.names().stream(stream);
        Ok(self.connection.jetstream().get_stream(name).await?.cached_info().state.clone())
    }

    /// What the nodes or the relay have used.
    pub fn usage(&self) -> Option<Usage> {
        Usage::of(self.processes.values().map(|process| process.child.id()))
    }

    /// What the NATS servers have used, which is known only for private servers.
    pub fn server_usage(&self) -> Option<Usage> {
        Usage::of(self.servers.iter().map(|server| server.process.child.id()))
    }

    /// Waits until every shard is served, and the nodes that serve them are as many as are running.
    pub async fn until_shards_are_served(&mut self) -> Result<()> {
        let are_served = async |testbed: &Self| {
            let nodes = sandbox::ready_nodes(&testbed.connection, POLL_TIMEOUT).await;
            Ok(nodes.iter().filter(|node| node.shards > 0).count() == testbed.processes.len())
        };
        self.until(are_served).await
    }

    async fn until(&mut self, is_ready: impl AsyncFn(&Self) -> Result<bool>) -> Result<()> {
        let start = Instant::now();
        while !is_ready(self).await? {
            for process in self.processes.values_mut() {
                if let Some(status) = process.child.try_wait()? {
                    bail!("a process stopped before it was ready ({status})");
                }
            }
            let replicas = self.replicas;
            ensure!(
                start.elapsed() < READY_TIMEOUT,
                "not ready within {READY_TIMEOUT:?}; this needs JetStream on {replicas} or more servers"
            );
            tokio::time::sleep(READY_POLL).await;
        }
        Ok(())
    }

    /// A command of this program, such as `["dead", "replay"]`, as far from NATS as the nodes are.
    pub fn command(&self, words: &[&str]) -> Result<Command> {
        let mut command = sandbox::weir_command(words[0], "error")?;
        command.args(&words[1..]);
        let mut settings = self.connection.settings.clone();
        if !self.links.is_empty() {
            settings.urls = self.links.iter().map(|it| format!("nats://{}", it.address)).collect();
        }
        command.args(["--namespace", self.connection.namespace.as_str()]);
        // The credentials go in the environment, since any user of the machine can read a command
        // line.
        command.envs(crate::cli::endpoint::variables(&settings));
        Ok(command)
    }

    fn spawn(&mut self, number: usize, command: &mut Command) -> Result<()> {
        let process = ChildProcess::spawn(command).context("cannot start a process")?;
        self.processes.insert(number, process);
        Ok(())
    }
}

fn links_to(servers: &[Server], distance: Distance) -> Result<Vec<Link>> {
    let link = |Server { url, .. }: &Server| {
        let port = url.rsplit(':').next().and_then(|port| port.parse().ok());
        let port = port.with_context(|| format!("the address {url} has no port"))?;
        Link::open(port, distance).context("cannot open a delaying link")
    };
    servers.iter().filter(|_| distance != Distance::LOOPBACK).map(link).collect()
}
