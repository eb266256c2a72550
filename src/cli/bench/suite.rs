//! Where the workloads run, and at what size.

use std::cell::RefCell;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::DeleteStreamErrorKind;
use indicatif::ProgressBar;
use tempfile::TempDir;

use super::testbed::Topology;
use crate::cli::connection::Connection;
use crate::local::{Server, ServerProgram, cluster};
use crate::model::Namespace;
use crate::protocol::{Names, Stream};
use crate::store::nats::NatsSettings;

pub struct Suite {
    pub servers: Servers,
    pub size: f64,
    pub rounds: u8,
    pub body_bytes: usize,
    /// The round trips in milliseconds that the user chose, if any.
    pub round_trips: Vec<u16>,
    pub progress: ProgressBar,
    /// The version of the NATS server under the latest testbed.
    pub server: RefCell<String>,
}

impl Suite {
    /// A workload's standard count at the size that the user chose.
    pub fn sized(&self, standard: u64) -> u64 {
        ((standard as f64 * self.size).round() as u64).max(2)
    }

    /// Shows what is being done. Each run that arrives is one of the steps.
    pub fn step(&self, doing: &'static str, steps: u64) {
        self.progress.set_message(doing);
        self.progress.set_position(0);
        self.progress.set_length(steps);
    }
}

pub enum Servers {
    /// Each testbed gets new servers.
    Private(ServerProgram),
    /// Each testbed gets a new namespace on the user's NATS. The one that is `used` may have streams.
    Shared { connection: Box<Connection>, used: RefCell<Option<Namespace>> },
}

impl Servers {
    pub async fn private() -> Result<Self> {
        Ok(Self::Private(tokio::task::spawn_blocking(ServerProgram::find).await??))
    }

    pub fn shared(connection: Connection) -> Self {
        let (urls, namespace) = (connection.settings.urls.join(", "), &connection.namespace);
        tracing::info!("putting load on {urls}, in namespaces that start with {namespace}-bench-");
        Self::Shared { connection: connection.into(), used: RefCell::default() }
    }

    /// Starts the private servers of a testbed. There are none on the user's NATS.
    pub async fn start(&self, folder: &TempDir, topology: Topology) -> Result<Vec<Server>> {
        let Self::Private(program) = self else { return Ok(Vec::new()) };
        match topology.replicas {
            1 if topology.syncs_always => Ok(vec![syncing_server(folder.path()).await?]),
            1 => Ok(vec![Server::start(program, folder.path(), 0, |_| {}).await?]),
            replicas => formed_cluster(folder, replicas).await,
        }
    }

    /// Connects to an empty namespace. The previous one must no longer be in use.
    pub async fn connect(&self, private: &[Server]) -> Result<Connection> {
        let Self::Shared { connection, used } = self else {
            let urls = private.iter().map(|server| server.url.clone()).collect();
            let settings = NatsSettings { urls, ..NatsSettings::default() };
            return Connection::open(settings, Namespace::default()).await;
        };
        self.clean_up().await?;
        let own = format!("{}-bench-{:08x}", connection.namespace, fastrand::u32(..));
        used.replace(Some(own.parse()?));
        Connection::open(connection.settings.clone(), own.parse()?).await
    }

    /// Removes what the last testbed left on the user's NATS.
    pub async fn clean_up(&self) -> Result<()> {
        let Self::Shared { connection, used } = self else { return Ok(()) };
        let Some(names) = used.borrow().clone().map(Names::new) else { return Ok(()) };
        for name in Stream::ALL.into_iter().chain([Stream::History]).map(|it| names.stream(it)) {
            let Err(error) = connection.jetstream().delete_stream(&name).await else { continue };
            match error.kind() {
                DeleteStreamErrorKind::JetStream(refusal)
                    if refusal.error_code() == ErrorCode::STREAM_NOT_FOUND => {}
                _ => Err(error).with_context(|| {
                    format!("cannot remove the streams of the namespace {}", names.namespace())
                })?,
            }
        }
        used.take();
        Ok(())
    }
}

async fn syncing_server(folder: &Path) -> Result<Server> {
    // Every server that is new enough for replicas also knows this setting.
    let program = tokio::task::spawn_blocking(ServerProgram::find_replicating).await??;
    let config = folder.join("nats.conf");
    std::fs::write(&config, "jetstream { sync_interval: always }\n")?;
    Server::start(&program, folder, 0, |command| _ = command.arg("--config").arg(config)).await
}

async fn formed_cluster(folder: &TempDir, size: usize) -> Result<Vec<Server>> {
    let program = tokio::task::spawn_blocking(ServerProgram::find_replicating).await??;
    let start = async || start_cluster(&program, &TempDir::new_in(folder)?.keep(), size).await;
    cluster::form(start, |servers| servers.iter().collect()).await
}

async fn start_cluster(program: &ServerProgram, folder: &Path, size: usize) -> Result<Vec<Server>> {
    let ports = (0..size).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let ports = ports.collect::<Result<Vec<_>, _>>()?;
    let route = |port: &TcpListener| Ok(format!("nats://{}", port.local_addr()?));
    let routes = ports.iter().map(route).collect::<Result<Vec<_>>>()?;

    let mut servers = Vec::new();
    for (index, port) in ports.into_iter().enumerate() {
        let name = format!("bench-{index}");
        let join = |command: &mut Command| {
            command.args(["--server_name", &name, "--cluster_name", "bench", cluster::MONITORED]);
            command.args(["--cluster", &routes[index], "--routes", &routes.join(",")]);
        };
        // The port was held until now, so that the system gave it to no other socket meanwhile.
        drop(port);
        servers.push(Server::start(program, &folder.join(&name), 0, join).await?);
    }
    Ok(servers)
}
