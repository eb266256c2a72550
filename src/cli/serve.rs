//! `weir serve`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::check::read_proposal;
use super::connection::ConnectionArgs;
use super::http_workers::{HttpWorkerArgs, allow_more_files};
use super::setup::SetupArgs;
use super::{Invalid, shutdown};
use crate::api::{self, Api, http};
use crate::model::{NodeId, OwnerName};
use crate::node::{Halt, Node, Options, Proposal, Traces};
use crate::protocol::Names;
use crate::store::StoreError;
use crate::store::nats::{NatsSettings, NatsStore};

const DEFAULT_HTTP: &str = "127.0.0.1:7420";
const CONNECT_INTERVAL: Duration = Duration::from_millis(200);
const REJOIN_INTERVAL: Duration = Duration::from_secs(1);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// Run a node; start several against one NATS for a cluster
#[derive(Args)]
pub struct Serve {
    /// Applied if it is new, or an earlier file that every live node has
    #[arg(long, env = "WEIR_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// The file replaces only what this owner has applied
    #[arg(long, env = "WEIR_OWNER", value_name = "NAME")]
    owner: Option<OwnerName>,

    /// Apply the file even if that kills waiting runs or erases what is stored
    #[arg(long, env = "WEIR_FORCE", value_parser = clap::builder::FalseyValueParser::new())]
    force: bool,

    /// This node's name in the cluster [default: the host's name and a random ending]
    #[arg(long, env = "WEIR_NODE_ID", value_name = "NAME")]
    node_id: Option<NodeId>,

    #[command(flatten)]
    setup: SetupArgs,

    /// Where HTTP listens [default: 127.0.0.1:7420, if that is free]
    #[arg(long, env = "WEIR_HTTP", value_name = "ADDR|off")]
    http: Option<String>,

    /// The bearer token of the HTTP API; required for it to answer beyond loopback
    #[arg(long, env = "WEIR_HTTP_TOKEN", value_name = "SECRET", hide_env_values = true)]
    http_token: Option<String>,

    /// The key of POST /e/<key>, which only sends events; the token works there too
    #[arg(long, env = "WEIR_EVENT_KEY", value_name = "SECRET", hide_env_values = true)]
    event_key: Option<String>,

    #[command(flatten)]
    http_workers: HttpWorkerArgs,

    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        // The variables are often set for a whole cluster of programs, so odd ones stop no node.
        let traces = Traces::from_env().unwrap_or_else(|why| {
            tracing::warn!("no traces are exported: {why}");
            None
        });
        let traces = traces.map(Arc::new);
        let outcome = self.serve(traces.clone()).await;
        if let Some(traces) = traces {
            tokio::task::spawn_blocking(move || traces.shut_down()).await?;
        }
        outcome
    }

    async fn serve(&self, traces: Option<Arc<Traces>>) -> Result<()> {
        let (file, settings) = (self.read_file()?, self.connection.settings()?);
        let http_workers = self.http_workers.settings()?;
        if !http_workers.hosts.is_empty() {
            allow_more_files();
        }
        let id = self.node_id.clone().unwrap_or_else(default_id);
        let stop = shutdown::on_signal()?;
        let joined = watch::Sender::new(Err("this node is waiting for NATS".to_owned()));
        let http = self.serve_http(joined.subscribe(), settings.has_credentials(), &stop).await?;

        let connected = stop.run_until_cancelled(self.connect(settings, &id)).await;
        let Some(store) = connected.transpose()?.map(Arc::new) else { return Ok(()) };
        let (mut http, mut has_joined_before) = (OptionFuture::from(http), false);
        loop {
            let (id, incarnation, file) = (id.clone(), fastrand::u64(..), file.clone());
            let options = Options {
                id,
                incarnation,
                shards: self.setup.shards,
                file,
                has_joined_before,
                http: http_workers.clone(),
                traces: traces.clone(),
            };
            let serving = async {
                let joining = stop.run_until_cancelled(Node::join(store.clone(), options));
                let Some(node) = joining.await.transpose()? else { return Ok(()) };
                let api = self.announce(&node);
                joined.send_modify(|joined| *joined = Ok(api.clone()));
                // Calls that are under way need the roles, so the API stops first.
                let drained = CancellationToken::new();
                let serve_api = async {
                    api::serve(api, stop.clone()).await;
                    (&mut http).await;
                    tracing::info!("stopping");
                    drained.cancel();
                    Ok(())
                };
                tokio::try_join!(serve_api, node.run(drained.clone())).map(drop)
            };
            let why = match serving.await {
                Err(Halt::Mismatch(why)) => why,
                Err(Halt::Invalid(error)) => return Err(Invalid::because(error).into()),
                outcome => return Ok(outcome?),
            };
            has_joined_before |= joined.borrow().is_ok();
            if joined.send_replace(Err(why.clone())).err().as_ref() != Some(&why) {
                tracing::error!("this node serves nothing until the streams fit together: {why}");
            }
            if stop.run_until_cancelled(sleep(REJOIN_INTERVAL)).await.is_none() {
                return Ok(());
            }
        }
    }

    /// Logs that the node has joined, and returns its API.
    fn announce(&self, node: &Node) -> Api {
        let context = node.context();
        let functions = context.config().config.functions.len();
        tracing::info!(node = %context.id, namespace = %self.connection.namespace, functions, "joined");
        if context.config().stored.revision == 0 {
            tracing::warn!("no configuration is stored, so events are dead as `unmatched`");
        }
        let config = &context.config().config;
        config
            .warnings()
            .iter()
            .chain(&context.http.refusals(config))
            .for_each(|warning| tracing::warn!("{warning}"));
        Api::new(context)
    }

    fn read_file(&self) -> Result<Option<Proposal>, Invalid> {
        let file = self.config.as_deref().map(read_proposal).transpose()?;
        if file.as_ref().is_some_and(|file| file.alone.is_none()) {
            tracing::info!(
                "the file uses limits that it does not define, so another owner must have them"
            );
        }
        Ok(file.map(|file| Proposal { owner: self.owner.clone(), force: self.force, ..file }))
    }

    async fn serve_http(
        &self,
        joined: http::Joined,
        has_credentials: bool,
        stop: &CancellationToken,
    ) -> Result<Option<AbortOnDropHandle<()>>> {
        // Secrets are parsed here, because an error of clap's would print them.
        let secret = |flag: &str, text: &Option<String>| {
            let secret = text.as_deref().filter(|text| !text.is_empty()).map(str::parse);
            secret.transpose().map_err(|hint| Invalid(format!("cannot use {flag}: {hint}")))
        };
        let token: Option<http::Secret> = secret("--http-token", &self.http_token)?;
        let event_key = secret("--event-key", &self.event_key)?;
        let Some(listener) = self.listen().await? else { return Ok(None) };
        let exposed = !listener.local_addr()?.ip().to_canonical().is_loopback();
        if exposed && token.is_none() {
            tracing::warn!("beyond loopback, the API and /metrics are off without --http-token");
        }
        if !exposed && has_credentials && token.is_none() {
            tracing::warn!("with NATS credentials, the API is off on HTTP without --http-token");
        }
        let access = http::Access { token, event_key, exposed, has_credentials };
        let server = http::serve(listener, joined, access, stop.clone());
        Ok(Some(AbortOnDropHandle::new(tokio::spawn(server))))
    }

    async fn listen(&self) -> Result<Option<TcpListener>> {
        let listener = match self.http.as_deref() {
            Some(off) if off.eq_ignore_ascii_case("off") => return Ok(None),
            Some(address) => TcpListener::bind(address).await.with_context(|| {
                format!("cannot serve HTTP on {address}; give --http another address, or off")
            })?,
            // A second node on one machine finds the default address taken, and starts anyway.
            None => match TcpListener::bind(DEFAULT_HTTP).await {
                Ok(listener) => listener,
                Err(error) => {
                    tracing::warn!(%error, "no HTTP on {DEFAULT_HTTP}; --http sets an address");
                    return Ok(None);
                }
            },
        };
        tracing::info!(address = %listener.local_addr()?, "serving HTTP");
        Ok(Some(listener))
    }

    /// Waits for a NATS that is not up yet.
    async fn connect(&self, settings: NatsSettings, id: &NodeId) -> Result<NatsStore> {
        let (names, name) = (Names::new(self.connection.namespace.clone()), format!("weir {id}"));
        let mut next_complaint = Instant::now();
        loop {
            let overrides = self.setup.overrides();
            match NatsStore::connect(settings.clone(), names.clone(), overrides, &name).await {
                Ok(store) => return Ok(store),
                Err(error @ StoreError::Unusable(_)) => return Err(error.into()),
                Err(error) if next_complaint <= Instant::now() => {
                    tracing::warn!(%error, "waiting for NATS");
                    next_complaint = Instant::now() + COMPLAINT_INTERVAL;
                }
                Err(_) => {}
            }
            sleep(CONNECT_INTERVAL).await;
        }
    }
}

fn default_id() -> NodeId {
    let host = std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname"));
    let named = |host: &str| format!("{}-{:06x}", host.trim(), fastrand::u32(..1 << 24)).parse();
    let by_host = host.ok().and_then(|host| named(&host).ok());
    by_host.unwrap_or_else(|| named("node").expect("letters, digits and a hyphen"))
}
