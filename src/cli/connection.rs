//! The flags of every command that talks to NATS, and the connection that they open.

use anyhow::{Context, anyhow};
use async_nats::jetstream::{self, ContextBuilder};
use async_nats::{Client, Event};
use clap::Args;

use super::Invalid;
use super::endpoint::Endpoint;
use crate::client;
use crate::model::Namespace;
use crate::protocol::Names;
use crate::store::nats::{NatsSettings, likely_fix};

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionArgs {
    /// The first token of weir's subjects; two namespaces on one NATS share nothing
    #[arg(long, env = "WEIR_NAMESPACE", value_name = "NAME", default_value_t)]
    pub namespace: Namespace,

    /// A context saved by the `nats` command; other flags override its settings
    #[arg(long, env = "NATS_CONTEXT", value_name = "NAME")]
    context: Option<String>,

    #[command(flatten)]
    endpoint: Endpoint,
}

impl ConnectionArgs {
    pub fn settings(&self) -> anyhow::Result<NatsSettings> {
        Ok(self.endpoint.resolve(self.context.as_deref()).map_err(Invalid::because)?)
    }

    /// Returns whether the user said where NATS is, and did not leave it to the default.
    pub fn names_a_server(&self) -> bool {
        self.endpoint.has_url() || self.context.as_ref().is_some_and(|name| !name.is_empty())
    }

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        Connection::open(&self.settings()?, self.namespace.clone()).await
    }
}

/// A command's connection to one namespace. Unlike a node, it does not wait for NATS to come up.
pub struct Connection {
    pub client: Client,
    pub namespace: Namespace,
    jetstream_domain: Option<String>,
}

impl Connection {
    pub async fn open(settings: &NatsSettings, namespace: Namespace) -> anyhow::Result<Self> {
        let options = settings.options("weir-cli").await.context("cannot load the credentials")?;
        let client = options
            .event_callback(|event| async move { report(event) })
            .connect(&settings.urls)
            .await
            .map_err(|error| {
                let (urls, fix) = (settings.urls.join(", "), likely_fix(&error));
                anyhow!("cannot connect to NATS at {urls}: {error}\n{fix}")
            })?;
        Ok(Self { client, namespace, jetstream_domain: settings.jetstream_domain.clone() })
    }

    pub fn names(&self) -> Names {
        Names::new(self.namespace.clone())
    }

    pub fn weir(&self) -> client::Client {
        client::Client::with_names(self.client.clone(), self.names())
    }

    pub fn jetstream(&self) -> jetstream::Context {
        match &self.jetstream_domain {
            Some(domain) => ContextBuilder::new().domain(domain).build(self.client.clone()),
            None => jetstream::new(self.client.clone()),
        }
    }
}

/// Adds to an error of the client what to do about it on the command line.
pub fn advise(error: client::Error) -> anyhow::Error {
    match error {
        client::Error::Invalid(message) => Invalid(message).into(),
        client::Error::TooLarge { .. } => Invalid(format!(
            "{error}\nSend a reference to the data instead, or raise the server's max_payload."
        ))
        .into(),
        client::Error::NoStream(_) => {
            anyhow!("{error}\nA node creates it: run `weir serve` once, or check --namespace.")
        }
        client::Error::Unacknowledged => {
            anyhow!("{error}\nCheck that this user may publish on the event's subject.")
        }
        _ => error.into(),
    }
}

/// The server reports a missing permission only here; the request itself just times out.
fn report(event: Event) {
    match event {
        Event::ServerError(error) => tracing::warn!(%error, "NATS refused an operation"),
        Event::Disconnected => tracing::warn!("lost the connection to NATS; reconnecting"),
        Event::SlowConsumer(_) => tracing::warn!("messages arrive too fast; some are not shown"),
        _ => {}
    }
}
