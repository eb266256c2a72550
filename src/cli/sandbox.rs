//! A private NATS server and some nodes, for `weir dev` and `weir demo`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::future::{join_all, select_all};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::connection::Connection;
use super::http_workers::HttpWorkerArgs;
use super::verb;
use crate::local::{ChildProcess, Server, ServerProgram};
use crate::model::Namespace;
use crate::protocol::api::{NodeSummary, NodesReply};
use crate::store::nats::NatsSettings;

/// The timeout is generous, because a node reads back its journals before it is ready.
const READY_TIMEOUT: Duration = Duration::from_secs(120);
const READY_POLL: Duration = Duration::from_millis(50);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

/// After this, a process that was asked to stop is killed.
const GRACE: Duration = Duration::from_secs(10);

pub const DEFAULT_PORT: u16 = 4222;

/// What to start. The doc comments of the fields are the help of `weir dev`.
#[derive(clap::Args)]
pub struct Plan {
    /// Start even if the file kills waiting runs or erases what is stored
    #[arg(long, env = "WEIR_FORCE", value_parser = clap::builder::FalseyValueParser::new())]
    pub force: bool,

    /// How many nodes to run
    #[arg(long, env = "WEIR_NODES", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=16))]
    pub nodes: u8,

    /// Where waiting runs are kept from one start to the next
    #[arg(long, env = "WEIR_DATA", value_name = "FOLDER", default_value = ".weir")]
    pub data: PathBuf,

    /// The NATS server's port on 127.0.0.1; 0 is any free one
    #[arg(long, env = "WEIR_PORT", default_value_t = DEFAULT_PORT)]
    pub port: u16,

    /// Where the first node serves HTTP
    #[arg(long, env = "WEIR_HTTP", value_name = "ADDR|off", default_value = "127.0.0.1:7420")]
    pub http: String,

    #[command(flatten)]
    pub http_workers: HttpWorkerArgs,

    /// The nodes log only errors.
    #[arg(skip)]
    pub quiet: bool,
}

/// The processes, once they are ready.
pub struct Sandbox {
    pub connection: Connection,
    /// Each node as `dev-1 (pid 4711)`.
    pub nodes: Vec<String>,
}

struct Node {
    id: String,
    process: ChildProcess,
}

impl Plan {
    /// Starts everything, lets `work` use it, and stops it again, however `work` ends.
    pub async fn run(
        &self,
        config: &Path,
        stop: &CancellationToken,
        work: impl AsyncFnOnce(&Sandbox) -> Result<()>,
    ) -> Result<()> {
        let starting = async {
            let program = tokio::task::spawn_blocking(ServerProgram::find).await??;
            Server::start(&program, &self.data, self.port, |_| {}).await
        };
        let Some(server) = stop.run_until_cancelled(starting).await else { return Ok(()) };
        let mut server = server?;
        let url = server.url.clone();
        let nodes = (1..=self.nodes).map(|number| self.start_node(number, &url, config));
        let mut nodes = nodes.collect::<Result<Vec<_>>>()?;

        let label = |node: &Node| format!("{} (pid {})", node.id, node.process.child.id());
        let labels = nodes.iter().map(label).collect();
        let outcome = tokio::select! {
            () = stop.cancelled() => Ok(()),
            error = server.failure() => Err(error),
            error = last_exit(&mut nodes) => Err(error),
            outcome = async { work(&Sandbox::once_ready(url, labels).await?).await } => outcome,
        };
        // The nodes go first, because they need the server to give up their shards.
        if server.process.child.try_wait()?.is_none() {
            join_all(nodes.iter_mut().map(|node| node.process.interrupt(GRACE))).await;
            server.process.interrupt(GRACE).await;
        }
        outcome
    }

    fn start_node(&self, number: u8, url: &str, config: &Path) -> Result<Node> {
        let id = format!("dev-{number}");
        let mut command = weir_command("serve", if self.quiet { "error" } else { "warn" })?;
        command.args(["--nats", url, "--node-id", &id, "--config"]).arg(config);
        command.args(["--http", if number == 1 { &self.http } else { "off" }]);
        command.args(self.force.then_some("--force"));
        command.envs(self.http_workers.for_dev());
        Ok(Node { id, process: ChildProcess::spawn(&mut command).context("cannot start a node")? })
    }
}

/// This program, to be run as a child that logs at that level unless the user has chosen one.
pub fn weir_command(subcommand: &str, log_level: &str) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.arg(subcommand).stdin(Stdio::null());
    // Credentials and settings that are meant for another cluster must not reach this one.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("NATS_") || text.starts_with("WEIR_") && !text.starts_with("WEIR_LOG_")
        {
            command.env_remove(name);
        }
    }
    command.env("NATS_NO_CONTEXT", "true");
    if env::var_os("WEIR_LOG_LEVEL").is_none() {
        command.args(["--log-level", log_level]);
    }
    Ok(command)
}

impl Sandbox {
    async fn once_ready(url: String, nodes: Vec<String>) -> Result<Self> {
        let settings = NatsSettings { urls: vec![url], ..NatsSettings::default() };
        let connection = Connection::open(settings, Namespace::default()).await?;
        let ready = async {
            while ready_nodes(&connection, REQUEST_TIMEOUT).await.len() != nodes.len() {
                tokio::time::sleep(READY_POLL).await;
            }
        };
        tokio::time::timeout(READY_TIMEOUT, ready).await.context("the nodes did not get ready")?;
        Ok(Self { connection, nodes })
    }
}

/// Returns the cluster's nodes, or none unless it answers that every shard is served.
pub async fn ready_nodes(connection: &Connection, timeout: Duration) -> Vec<NodeSummary> {
    let reply = verb::call::<NodesReply>(connection, "nodes", &json!({}), timeout).await;
    reply.ok().filter(|reply| reply.ready).map(|reply| reply.nodes).unwrap_or_default()
}

/// Returns why the sandbox must end: a node failed by itself, or the last one is gone. A node that
/// is killed ends nothing, so that a user can watch the others take over.
async fn last_exit(nodes: &mut Vec<Node>) -> anyhow::Error {
    loop {
        let exits = nodes.iter_mut().map(|node| Box::pin(node.process.exit()));
        let (status, index) = match select_all(exits).await {
            (Ok(status), index, _) => (status, index),
            (Err(error), ..) => return error.into(),
        };
        let Node { id, .. } = nodes.remove(index);
        if nodes.is_empty() || status.code().is_some_and(|code| code != 0) {
            return anyhow!("the node {id} stopped ({status})");
        }
        tracing::warn!("the node {id} stopped ({status}); the others take over");
    }
}
