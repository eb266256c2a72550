//! Calling a verb of the API, which any node answers on `<namespace>.api.<verb>`.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_nats::{Message, Request, RequestErrorKind};
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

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
}

impl VerbArgs {
    /// Calls the verb and prints its reply: as JSON with `--json`, or else as `render` words it.
    pub async fn show<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        request: &impl Serialize,
        render: impl FnOnce(Reply) -> String,
    ) -> Result<()> {
        let reply = send(&self.connection.connect().await?, verb, request, self.timeout).await?;
        if !self.json {
            return say!("{}", printable_lines(&render(read(verb, &reply)?)));
        }
        // Scripts get the body of an error too, beside the exit code.
        say_json(&reply)?;
        read::<Value>(verb, &reply).map(drop)
    }

    /// Like `show`, for a command that has more to do with the reply.
    pub async fn print<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        request: &impl Serialize,
        render: impl FnOnce(&Reply) -> String,
    ) -> Result<Reply> {
        let reply = send(&self.connection.connect().await?, verb, request, self.timeout).await?;
        if self.json {
            say_json(&reply)?;
        }
        let reply = read(verb, &reply)?;
        if !self.json {
            say!("{}", printable_lines(&render(&reply)))?;
        }
        Ok(reply)
    }

    /// Calls the verb and reads its reply, without printing it.
    pub async fn fetch<Reply: DeserializeOwned>(
        &self,
        verb: &str,
        request: &impl Serialize,
    ) -> Result<Reply> {
        call(&self.connection.connect().await?, verb, request, self.timeout).await
    }

    /// Like `show`, for a reply that may come in pages. `join` adds a page to those before it, and
    /// `next` gives the request for one more.
    pub async fn show_pages<Reply: Serialize + DeserializeOwned, Request: Serialize>(
        &self,
        verb: &str,
        request: &impl Serialize,
        next: impl Fn(&Reply) -> Option<Request>,
        join: impl Fn(&mut Reply, Reply),
        render: impl FnOnce(Reply) -> String,
    ) -> Result<()> {
        let connection = self.connection.connect().await?;
        let mut whole =
            self.read_page(verb, &send(&connection, verb, request, self.timeout).await?)?;
        while let Some(request) = next(&whole) {
            let page = send(&connection, verb, &request, self.timeout).await?;
            join(&mut whole, self.read_page(verb, &page)?);
        }
        match self.json {
            true => say!("{}", printable(&serde_json::to_string(&whole)?)),
            false => say!("{}", printable_lines(&render(whole))),
        }
    }

    fn read_page<Reply: DeserializeOwned>(&self, verb: &str, page: &Message) -> Result<Reply> {
        let outcome = read(verb, page);
        if self.json && outcome.is_err() {
            say_json(page)?;
        }
        outcome
    }

    /// For a verb that is asked to wait.
    pub fn longer_by(self, wait: Duration) -> Self {
        Self { timeout: self.timeout.saturating_add(wait), ..self }
    }
}

fn say_json(reply: &Message) -> Result<()> {
    say!("{}", printable(String::from_utf8_lossy(&reply.payload).trim()))
}

/// Calls the verb and reads its reply.
pub async fn call<Reply: DeserializeOwned>(
    connection: &Connection,
    verb: &str,
    request: &impl Serialize,
    timeout: Duration,
) -> Result<Reply> {
    read(verb, &send(connection, verb, request, timeout).await?)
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

fn read<Reply: DeserializeOwned>(verb: &str, reply: &Message) -> Result<Reply> {
    let header = |name| Some(reply.headers.as_ref()?.get(name)?.as_str());
    if let Some(code) = header("Nats-Service-Error-Code") {
        // The body has the whole message, while a header holds one line.
        let body: Value = serde_json::from_slice(&reply.payload).unwrap_or_default();
        let message = body["error"]["message"].as_str().or(header("Nats-Service-Error"));
        let cause = message.unwrap_or("no reason was given");
        let failure = format!("{verb} failed with code {code}: {cause}");
        return Err(if code == "400" { Invalid(failure).into() } else { anyhow!(failure) });
    }
    serde_json::from_slice(&reply.payload).with_context(|| {
        format!("cannot read the reply to {verb}; is the node another version of weir?")
    })
}
