//! The flags of every command that talks to NATS, and the connection that they open.

use anyhow::{Context as _, anyhow};
use async_nats::jetstream::{self, ContextBuilder};
use async_nats::{Client, Event};
use clap::Args;
use clap::builder::FalseyValueParser;
use tokio_util::sync::CancellationToken;

use super::Invalid;
use super::context::Context;
use super::endpoint::{Endpoint, set};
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

    /// A context of the `nats` command, which other flags override [default: the selected one]
    #[arg(long, env = "NATS_CONTEXT", value_name = "NAME|FILE")]
    context: Option<String>,

    /// Use no context, not even the one that the `nats` command has selected
    #[arg(long, env = "NATS_NO_CONTEXT", value_parser = FalseyValueParser::new())]
    no_context: bool,

    #[command(flatten)]
    endpoint: Endpoint,
}

impl ConnectionArgs {
    pub fn settings(&self) -> anyhow::Result<NatsSettings> {
        let settings = self.read_context().and_then(|context| self.endpoint.over(&context));
        Ok(settings.map_err(Invalid::because)?)
    }

    /// Returns what the flags leave to a context, which is nothing if none applies.
    fn read_context(&self) -> anyhow::Result<Endpoint> {
        match (set(&self.context), self.no_context) {
            (None, true) => Ok(Endpoint::default()),
            (Some(name), true) => {
                tracing::warn!("ignoring the context {name:?}, because of --no-context");
                Ok(Endpoint::default())
            }
            (Some(name), false) => Context::load(&name)
                .and_then(|context| context.beneath(&self.endpoint))
                .with_context(|| format!("cannot use the context {name:?}")),
            (None, false) => self.read_selected_context(),
        }
    }

    fn read_selected_context(&self) -> anyhow::Result<Endpoint> {
        let Some(name) = Context::selected_name() else { return Ok(Endpoint::default()) };
        let context = Context::load(&name);
        // The user has not asked for this context, so its credentials go only to its own servers.
        let is_for_them = |context: &Context| self.endpoint.stays_within(context.url());
        if set(&self.endpoint.url).is_some() && !context.as_ref().is_ok_and(is_for_them) {
            return Ok(Endpoint::default());
        }
        let described = format!("the selected NATS context {name:?} (--no-context ignores it)");
        let endpoint = context.and_then(|context| context.beneath(&self.endpoint));
        let endpoint = endpoint.with_context(|| format!("cannot use {described}"))?;
        tracing::info!("using {described}");
        Ok(endpoint)
    }

    /// Returns whether the user said where NATS is. The selected context does not count, because it
    /// may have been selected long ago and for another purpose.
    pub fn names_a_server(&self) -> bool {
        set(&self.endpoint.url).is_some() || set(&self.context).is_some() && !self.no_context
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
    /// Cancelled once the server has refused a publish for lack of a permission.
    pub denied: CancellationToken,
}

impl Connection {
    pub async fn open(settings: NatsSettings, namespace: Namespace) -> anyhow::Result<Self> {
        let options = settings.options("weir-cli").await.context("cannot load the credentials")?;
        let denied = CancellationToken::new();
        let denial = denied.clone();
        let client = options
            .event_callback(move |event| report(event, denial.clone()))
            .connect(&settings.urls)
            .await
            .map_err(|error| {
                let (urls, fix) = (settings.urls.join(", "), likely_fix(&error));
                anyhow!("cannot connect to NATS at {urls}: {error}\n{fix}")
            })?;
        Ok(Self { client, namespace, settings, denied })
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
        // A command hears of a missing permission from the server itself.
        client::Error::BulkUnacknowledged(_) => anyhow!("JetStream did not acknowledge the events"),
        _ => error.into(),
    }
}

/// The server reports a missing permission only here; the request itself just times out.
async fn report(event: Event, denied: CancellationToken) {
    match event {
        Event::ServerError(error) => {
            tracing::warn!(%error, "NATS refused an operation");
            if error.to_string().to_lowercase().contains("permissions violation for publish") {
                denied.cancel();
            }
        }
        Event::Disconnected => tracing::warn!("lost the connection to NATS; reconnecting"),
        Event::SlowConsumer(_) => tracing::warn!("messages arrive too fast; some are not shown"),
        _ => {}
    }
}
