//! Calling a verb of the API, which any node answers on `<namespace>.api.<verb>`.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_nats::{Message, Request, RequestErrorKind};
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::Invalid;
use super::connection::{Connection, ConnectionArgs};
use super::output::{printable, printable_lines, say};
use crate::model::parse_duration;

/// The flags that the commands for verbs share.
#[derive(Args)]
pub struct VerbArgs {
    /// Print the reply as JSON
    #[arg(long, env = "WEIR_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    pub json: bool,

    /// How long to wait for the reply
    #[arg(long, env = "WEIR_TIMEOUT", value_name = "DURATION", default_value = "10s")]
    #[arg(value_parser = parse_duration)]
    timeout: Duration,

    #[command(flatten)]
    connection: ConnectionArgs,

    #[arg(skip)]
    connected: OnceCell<Connection>,
}

/// A command whose own flags are the verb's request.
#[derive(Args)]
pub struct Call<Flags: Args> {
    #[command(flatten)]
    request: Flags,
    #[command(flatten)]
    args: VerbArgs,
}

impl<Flags: Args + Serialize> Call<Flags> {
    pub async fn show<T: DeserializeOwned>(
        self,
        verb: &str,
        render: fn(T) -> String,
    ) -> Result<()> {
        self.args.show(verb, &self.request, render).await
    }
}

impl VerbArgs {
    /// Calls the verb and prints its reply.
    pub async fn show<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        request: &impl Serialize,
        render: impl FnOnce(Reply) -> String,
    ) -> Result<()> {
        self.print(verb, &self.request(verb, request).await?, render)
    }

    /// Calls the verb and reads its reply, without printing it.
    pub async fn fetch<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        request: &impl Serialize,
    ) -> Result<Reply> {
        read(verb, &self.request(verb, request).await?)
    }

    /// Returns the JSON of the reply. With `--json` a refusal is printed, so that scripts can read it.
    pub async fn request(&self, verb: &str, request: &impl Serialize) -> Result<Vec<u8>> {
        let connection = self.connected.get_or_try_init(|| self.connection.connect()).await?;
        let reply = send(connection, verb, request, self.timeout).await?;
        let outcome = check(verb, &reply);
        if self.json && outcome.is_err() {
            say_json(&reply.payload)?;
        }
        outcome.map(|()| reply.payload.into())
    }

    /// Prints a reply as it came with `--json`, and otherwise as `render` words it.
    pub fn print<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        reply: &[u8],
        render: impl FnOnce(Reply) -> String,
    ) -> Result<()> {
        if self.json {
            return say_json(reply);
        }
        say!("{}", printable_lines(&render(read(verb, reply)?)))
    }

    pub fn longer_by(self, wait: Duration) -> Self {
        Self { timeout: self.timeout.saturating_add(wait), ..self }
    }
}

fn say_json(reply: &[u8]) -> Result<()> {
    say!("{}", printable(String::from_utf8_lossy(reply).trim()))
}

/// Calls the verb and reads its reply.
pub async fn call<Reply: DeserializeOwned>(
    connection: &Connection,
    verb: &str,
    request: &impl Serialize,
    timeout: Duration,
) -> Result<Reply> {
    let reply = send(connection, verb, request, timeout).await?;
    check(verb, &reply).and_then(|()| read(verb, &reply.payload))
}

async fn send(
    connection: &Connection,
    verb: &str,
    request: &impl Serialize,
    timeout: Duration,
) -> Result<Message> {
    let Connection { client, namespace, .. } = connection;
    let subject = connection.names().api(verb);
    let request = Request::new().payload(serde_json::to_vec(request)?.into());
    let reply = client.send_request(subject.clone(), request.timeout(Some(timeout))).await;
    reply.map_err(|error| match error.kind() {
        RequestErrorKind::NoResponders => anyhow!(
            "no node is running in the namespace `{namespace}`\n\
             Start one with `weir serve`, or check --namespace."
        ),
        RequestErrorKind::TimedOut => anyhow!(
            "no node answered within {}\n\
             Check that this user may publish to {subject}, or raise --timeout.",
            humantime::format_duration(timeout)
        ),
        _ => anyhow!("cannot send a request to {subject}: {error}"),
    })
}

/// Turns a refusal into an error.
fn check(verb: &str, reply: &Message) -> Result<()> {
    let header = |name| Some(reply.headers.as_ref()?.get(name)?.as_str());
    let Some(code) = header("Nats-Service-Error-Code") else { return Ok(()) };
    // The body has the whole message, while a header holds one line.
    let body: Value = serde_json::from_slice(&reply.payload).unwrap_or_default();
    let message = body["error"]["message"].as_str().or(header("Nats-Service-Error"));
    let cause = message.unwrap_or("no reason was given");
    let failure = format!("{verb} failed with code {code}: {cause}");
    Err(if code == "400" { Invalid(failure).into() } else { anyhow!(failure) })
}

pub fn read<Reply: DeserializeOwned>(verb: &str, reply: &[u8]) -> Result<Reply> {
    serde_json::from_slice(reply).with_context(|| {
        format!("cannot read the reply to {verb}; is the node another version of weir?")
    })
}
