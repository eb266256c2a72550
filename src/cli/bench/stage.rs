//! The processes of one measurement: servers, and either nodes or the relay.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::lab::{Ground, Lab};
use super::pipeline::Pipeline;
use super::traffic::{Receiver, Sender, Tally};
use super::usage::Usage;
use crate::cli::connection::Connection;
use crate::cli::{sandbox, verb};
use crate::config::Storage;
use crate::local::ChildProcess;
use crate::protocol::Stream;
use crate::store::nats::NatsStore;
use crate::store::{Store, StoreError};

const READY_TIMEOUT: Duration = Duration::from_secs(60);
const READY_POLL: Duration = Duration::from_millis(20);
/// A frozen node swallows its share of the polls, so a poll must soon be sent again.
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Stage<'a> {
    lab: &'a Lab,
    pub connection: Connection,
    /// The nodes by their numbers, or the relay. Removing a process kills it. This field is declared
    /// before the servers, so that the processes end first.
    pub processes: BTreeMap<usize, ChildProcess>,
    ground: Ground,
    replicas: usize,
}

#[derive(Clone, Copy)]
pub struct Topology {
    pub nodes: usize,
    pub replicas: usize,
}

impl Topology {
    pub const SINGLE: Self = Self { nodes: 1, replicas: 1 };
}

impl<'a> Stage<'a> {
    /// Nodes with this text as their `weir.toml`, once they are ready.
    pub async fn weir(lab: &'a Lab, config: &str, topology: Topology) -> Result<Self> {
        let mut stage = Self::empty(lab, topology.replicas).await?;
        std::fs::write(stage.ground.folder.path().join("weir.toml"), config)?;
        (1..=topology.nodes).try_for_each(|number| stage.start_node(number))?;
        stage.until_shards_are_served().await?;
        Ok(stage)
    }

    /// The relay between streams like a node's, once it is pulling.
    pub async fn relay(lab: &'a Lab, replicas: usize) -> Result<Self> {
        let mut stage = Self::empty(lab, replicas).await?;
        let (settings, names) = (stage.ground.settings.clone(), stage.connection.names());
        let store = NatsStore::connect(settings, names, replicas, "weir-bench").await?;
        let provision = async |_: &Self| match store.provision(&Storage::default()).await {
            Err(StoreError::Unavailable(_)) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        };
        stage.until(provision).await?;
        stage.spawn(1, &mut stage.command("bench-relay")?)?;
        stage
            .until(async |stage| Ok(stage.stream(Stream::Events).await?.consumer_count > 0))
            .await?;
        Ok(stage)
    }

    async fn empty(lab: &'a Lab, replicas: usize) -> Result<Self> {
        lab.step("starting", 0);
        let ground = lab.site.ground(replicas).await?;
        let connection = Connection::open(&ground.settings, ground.namespace.clone()).await?;
        lab.server.replace(connection.client.server_info().version);
        Ok(Self { lab, connection, processes: BTreeMap::new(), ground, replicas })
    }

    /// Starts a node, and does not wait for it.
    pub fn start_node(&mut self, number: usize) -> Result<()> {
        let mut command = self.command("serve")?;
        command.args(["--node-id", &format!("bench-{number}"), "--http", "off"]);
        command.args(["--replicas", &self.replicas.to_string()]);
        self.spawn(number, command.arg("--config").arg(self.ground.folder.path().join("weir.toml")))
    }

    /// A sender on a connection of its own, as a publisher would have.
    pub async fn sender(&self, function: &str, keys: u64) -> Result<Sender> {
        let pipeline = Pipeline::open(self.connect().await?).await?;
        let subject = self.connection.names().event(function).into();
        Ok(Sender { pipeline, subject, body_bytes: self.lab.body_bytes, keys, sent: 0 })
    }

    /// A sender, and a subscriber to its runs.
    pub async fn ends(&self, function: &str, keys: u64) -> Result<(Sender, Receiver)> {
        let subject = self.connection.names().runs(function);
        Ok((self.sender(function, keys).await?, self.receiver(subject, keys).await?))
    }

    pub async fn receiver(&self, subject: String, keys: u64) -> Result<Receiver> {
        let client = self.connect().await?;
        let runs = client.subscribe(subject).await?;
        // Any answer from the server shows that it has the subscription.
        let _ = client.request(client.new_inbox(), "".into()).await;
        Ok(Receiver { client, runs, tally: Tally::new(keys), progress: self.lab.progress.clone() })
    }

    pub async fn call(&self, verb: &str, request: Value) -> Result<Value> {
        verb::call(&self.connection, verb, &request, REQUEST_TIMEOUT).await
    }

    pub async fn stream(&self, stream: Stream) -> Result<async_nats::jetstream::stream::State> {
        let name = self.connection.names().stream(stream);
        Ok(self.connection.jetstream().get_stream(name).await?.cached_info().state.clone())
    }

    /// Of the nodes or the relay.
    pub fn usage(&self) -> Option<Usage> {
        Usage::of(self.processes.values().map(|process| process.child.id()))
    }

    /// Known only for private servers.
    pub fn server_usage(&self) -> Option<Usage> {
        Usage::of(self.ground.servers.iter().map(|server| server.process.child.id()))
    }

    async fn connect(&self) -> Result<async_nats::Client> {
        Ok(Connection::open(&self.ground.settings, self.ground.namespace.clone()).await?.client)
    }

    /// Waits until every shard is served, and the nodes that serve them are as many as are running.
    pub async fn until_shards_are_served(&mut self) -> Result<()> {
        self.until(async |stage| {
            let reply = verb::call(&stage.connection, "nodes", &json!({}), POLL_TIMEOUT).await;
            let reply: Value = reply.unwrap_or_default();
            let nodes = reply["nodes"].as_array().into_iter().flatten();
            let serving = nodes.filter(|node| node["shards"] != 0).count();
            Ok(reply["ready"] == true && serving == stage.processes.len())
        })
        .await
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

    fn command(&self, subcommand: &str) -> Result<Command> {
        let mut command = sandbox::weir_command(subcommand, "error")?;
        command.args(["--namespace", self.ground.namespace.as_str()]);
        // In the environment, since any user of the machine can read a command line.
        command.envs(crate::cli::endpoint::variables(&self.ground.settings));
        Ok(command)
    }

    fn spawn(&mut self, number: usize, command: &mut Command) -> Result<()> {
        self.processes
            .insert(number, ChildProcess::spawn(command).context("cannot start a process")?);
        Ok(())
    }
}
