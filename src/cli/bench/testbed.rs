//! The processes of one measurement: servers, and either nodes or the relay.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::pipeline::Pipeline;
use super::suite::{Suite, Workspace};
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

pub struct Testbed<'a> {
    suite: &'a Suite,
    pub connection: Connection,
    /// The nodes by their numbers, or the relay. Removing a process kills it. This field is declared
    /// before the servers, so that the processes end first.
    pub processes: BTreeMap<usize, ChildProcess>,
    workspace: Workspace,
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

impl<'a> Testbed<'a> {
    /// Nodes with this text as their `weir.toml`, once they are ready.
    pub async fn weir(suite: &'a Suite, config: &str, topology: Topology) -> Result<Self> {
        let mut testbed = Self::empty(suite, topology.replicas).await?;
        std::fs::write(testbed.workspace.folder.path().join("weir.toml"), config)?;
        (1..=topology.nodes).try_for_each(|number| testbed.start_node(number))?;
        testbed.until_shards_are_served().await?;
        Ok(testbed)
    }

    /// The relay between streams like a node's, once it is pulling.
    pub async fn relay(suite: &'a Suite, replicas: usize) -> Result<Self> {
        let mut testbed = Self::empty(suite, replicas).await?;
        let (settings, names) = (testbed.workspace.settings.clone(), testbed.connection.names());
        let store = NatsStore::connect(settings, names, replicas, "weir-bench").await?;
        let provision = async |_: &Self| match store.provision(&Storage::default()).await {
            Err(StoreError::Unavailable(_)) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        };
        testbed.until(provision).await?;
        testbed.spawn(1, &mut testbed.command("bench-relay")?)?;
        testbed
            .until(async |testbed| Ok(testbed.stream(Stream::Events).await?.consumer_count > 0))
            .await?;
        Ok(testbed)
    }

    async fn empty(suite: &'a Suite, replicas: usize) -> Result<Self> {
        suite.step("starting", 0);
        let workspace = suite.servers.workspace(replicas).await?;
        let connection = Connection::open(&workspace.settings, workspace.namespace.clone()).await?;
        suite.server.replace(connection.client.server_info().version);
        Ok(Self { suite, connection, processes: BTreeMap::new(), workspace, replicas })
    }

    /// Starts a node, and does not wait for it.
    pub fn start_node(&mut self, number: usize) -> Result<()> {
        let mut command = self.command("serve")?;
        command.args(["--node-id", &format!("bench-{number}"), "--http", "off"]);
        command.args(["--replicas", &self.replicas.to_string()]);
        self.spawn(
            number,
            command.arg("--config").arg(self.workspace.folder.path().join("weir.toml")),
        )
    }

    /// A sender on a connection of its own, as a publisher would have.
    pub async fn sender(&self, function: &str, keys: u64) -> Result<Sender> {
        let pipeline = Pipeline::open(self.connect().await?).await?;
        let subject = self.connection.names().event(function).into();
        Ok(Sender { pipeline, subject, body_bytes: self.suite.body_bytes, keys, sent: 0 })
    }

    /// A sender, and a subscriber to its runs.
    pub async fn sender_and_receiver(
        &self,
        function: &str,
        keys: u64,
    ) -> Result<(Sender, Receiver)> {
        let subject = self.connection.names().runs(function);
        Ok((self.sender(function, keys).await?, self.receiver(subject, keys).await?))
    }

    pub async fn receiver(&self, subject: String, keys: u64) -> Result<Receiver> {
        let client = self.connect().await?;
        let runs = client.subscribe(subject).await?;
        // Any answer from the server shows that it has the subscription.
        let _ = client.request(client.new_inbox(), "".into()).await;
        Ok(Receiver {
            client,
            runs,
            tally: Tally::new(keys),
            progress: self.suite.progress.clone(),
        })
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
        Usage::of(self.workspace.servers.iter().map(|server| server.process.child.id()))
    }

    async fn connect(&self) -> Result<async_nats::Client> {
        Ok(Connection::open(&self.workspace.settings, self.workspace.namespace.clone())
            .await?
            .client)
    }

    /// Waits until every shard is served, and the nodes that serve them are as many as are running.
    pub async fn until_shards_are_served(&mut self) -> Result<()> {
        self.until(async |testbed| {
            let reply = verb::call(&testbed.connection, "nodes", &json!({}), POLL_TIMEOUT).await;
            let reply: Value = reply.unwrap_or_default();
            let nodes = reply["nodes"].as_array().into_iter().flatten();
            let serving = nodes.filter(|node| node["shards"] != 0).count();
            Ok(reply["ready"] == true && serving == testbed.processes.len())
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
        command.args(["--namespace", self.workspace.namespace.as_str()]);
        // The credentials go in the environment, since any user of the machine can read a command
        // line.
        command.envs(crate::cli::endpoint::variables(&self.workspace.settings));
        Ok(command)
    }

    fn spawn(&mut self, number: usize, command: &mut Command) -> Result<()> {
        self.processes
            .insert(number, ChildProcess::spawn(command).context("cannot start a process")?);
        Ok(())
    }
}
