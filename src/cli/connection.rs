//! The flags of every command that talks to NATS, and the connection that they open.

use anyhow::{Context, anyhow};
use async_nats::jetstream::{self, ContextBuilder};
use async_nats::{Client, Event};
use clap::Args;

use super::Invalid;
use super::endpoint::{Endpoint, load_context, set};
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
        let context = set(&self.context).map(|name| load_context(&name)).transpose();
        let settings = context.and_then(|context| self.endpoint.over(&context.unwrap_or_default()));
        Ok(settings.map_err(Invalid::because)?)
    }

    /// Returns whether the user said where NATS is, and did not leave it to the default.
    pub fn names_a_server(&self) -> bool {
        set(&self.endpoint.url).or(set(&self.context)).is_some()
    }

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        Connection::open(self.settings()?, self.namespace.clone()).await
    }
}

/// A command's connection to one namespace. Unlike a node, it does not wait for NATS to come up.
pub struct Connection {
    pub client: Client,
    pub namespace: Namespace,
    pub settings: NatsSettings,
}

impl Connection {
    pub async fn open(settings: NatsSettings, namespace: Namespace) -> anyhow::Result<Self> {
        let options = settings.options("weir-cli").await.context("cannot load the credentials")?;
        let client = options
            .event_callback(|event| async move { report(event) })
            .connect(&settings.urls)
            .await
            .map_err(|error| {
                let (urls, fix) = (settings.urls.join(", "), likely_fix(&error));
                anyhow!("cannot connect to NATS at {urls}: {error}\n{fix}")
            })?;
        Ok(Self { client, namespace, settings })
    }

    /// Opens another connection with the same settings.
    pub async fn another(&self) -> anyhow::Result<Client> {
        Ok(Self::open(self.settings.clone(), self.namespace.clone()).await?.client)
    }

    pub fn names(&self) -> Names {
        Names::new(self.namespace.clone())
    }

    pub fn weir(&self) -> client::Client {
        client::Client::with_names(self.client.clone(), self.names())
    }

    pub fn jetstream(&self) -> jetstream::Context {
        match &self.settings.jetstream_domain {
            Some(domain) => ContextBuilder::new().domain(domain).build(self.client.clone()),
            None => jetstream::new(self.client.clone()),
        }
    }
}

/// Adds to an error of the client what to do about it on the command line.
pub fn advise(error: client::Error) -> anyhow::Error {
    match error {
        client::Error::Invalid(message) => Invalid(message).into(),
        client::Error::TooLarge { .. } => {
            let fix = "Send a reference to the data instead, or raise the server's max_payload.";
            Invalid(format!("{error}\n{fix}")).into()
        }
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
