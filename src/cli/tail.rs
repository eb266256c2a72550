//! `weir tail`.

use std::io::{self, Write};
use std::time::SystemTime;

use anyhow::Result;
use async_nats::Message;
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use futures_util::{StreamExt, stream};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::Value;

use super::connection::{Connection, ConnectionArgs};
use super::output::{printable, say};
use super::shutdown;
use crate::model::{FunctionName, Time};

/// A readable line shows this many characters of a body. `--json` shows all of it.
const BODY_PREVIEW: usize = 200;

/// Show runs as they start, and dead letters
///
/// Runs of a function with `worker` are not shown: whoever listens for those is taken for a worker.
#[derive(Args)]
pub struct Tail {
    /// Show only this function
    function: Option<FunctionName>,

    /// Stop after this many
    #[arg(long, value_name = "N")]
    count: Option<usize>,

    /// Print one JSON object a line
    #[arg(long, env = "WEIR_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,

    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Tail {
    pub async fn run(self) -> Result<()> {
        let stop = shutdown::on_signal()?;
        let Connection { client, namespace } = self.connection.connect().await?;
        let function = self.function.as_ref().map(FunctionName::as_str);
        let runs_subject = format!("{namespace}.runs.{}", function.unwrap_or("*"));
        let dead_subject = format!("{namespace}.dead.*");
        let runs = client.subscribe(runs_subject.clone()).await?;
        let dead = client.subscribe(dead_subject.clone()).await?;
        client.flush().await?;
        let _ = writeln!(io::stderr(), "Listening on {runs_subject} and {dead_subject}");

        let wanted = |entry: &Entry| function.is_none() || entry.function.as_deref() == function;
        let entries = stream::select(runs.map(Entry::run), dead.map(Entry::dead))
            .filter(|entry| std::future::ready(wanted(entry)))
            .take(self.count.unwrap_or(usize::MAX))
            .take_until(stop.cancelled());
        let mut entries = std::pin::pin!(entries);
        while let Some(entry) = entries.next().await {
            let line = if self.json { serde_json::to_string(&entry)? } else { entry.readable() };
            say!("{}", printable(&line))?;
        }
        Ok(())
    }
}

/// A run or a dead letter.
#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    fate: Fate,
    at: Time,
    function: Option<String>,
    key: String,
    run_id: Option<String>,
    event: Option<String>,
    event_id: Option<String>,
    enqueued_at: Option<Time>,
    #[serde(flatten)]
    body: Body,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Fate {
    Run,
    Dead { reason: String, error: Option<String> },
}

#[derive(Serialize)]
enum Body {
    #[serde(rename = "data")]
    Json(Value),
    #[serde(rename = "text")]
    Text(String),
    #[serde(rename = "base64")]
    Binary(String),
}

impl Entry {
    fn run(message: Message) -> Self {
        Self::new(Fate::Run, Some(last_token(&message)), &message)
    }

    fn dead(message: Message) -> Self {
        let fate =
            Fate::Dead { reason: last_token(&message), error: header(&message, "Weir-Error") };
        Self::new(fate, header(&message, "Weir-Function"), &message)
    }

    fn new(fate: Fate, function: Option<String>, message: &Message) -> Self {
        let time = |name| Time::parse(&header(message, name)?);
        let key = header(message, "Weir-Key").unwrap_or_default();
        Self {
            fate,
            at: time("Weir-Admitted-At").unwrap_or_else(|| SystemTime::now().into()),
            function,
            key: percent_decode_str(&key).decode_utf8_lossy().into_owned(),
            run_id: header(message, "Weir-Run-Id"),
            event: header(message, "Weir-Event"),
            event_id: header(message, "Weir-Event-Id"),
            enqueued_at: time("Weir-Enqueued-At"),
            body: Body::new(&message.payload),
        }
    }

    fn readable(&self) -> String {
        let (kind, outcome) = match &self.fate {
            Fate::Run => {
                let waited = self.at.since(self.enqueued_at.unwrap_or(self.at));
                ("run ", format!("waited {:.3}s", waited.as_secs_f64()))
            }
            Fate::Dead { reason, error: Some(error) } => ("dead", format!("{reason}: {error}")),
            Fate::Dead { reason, error: None } => ("dead", reason.clone()),
        };
        let at = humantime::format_rfc3339_millis(self.at.into());
        let name = self.function.as_deref().or(self.event.as_deref()).unwrap_or("-");
        let key = if self.key.is_empty() { String::new() } else { format!("[{}]", self.key) };
        format!("{at}  {kind}  {name}{key}  {outcome}  {}", self.body.preview())
    }
}

impl Body {
    fn new(bytes: &[u8]) -> Self {
        match (serde_json::from_slice(bytes), std::str::from_utf8(bytes)) {
            (Ok(json), _) => Self::Json(json),
            (_, Ok("")) => Self::Json(serde_json::json!({})),
            (_, Ok(text)) => Self::Text(text.to_owned()),
            _ => Self::Binary(BASE64_STANDARD.encode(bytes)),
        }
    }

    fn preview(&self) -> String {
        let whole = match self {
            Self::Json(json) => json.to_string(),
            Self::Text(text) => text.clone(),
            Self::Binary(encoded) => format!("base64:{encoded}"),
        };
        match whole.char_indices().nth(BODY_PREVIEW) {
            Some((end, _)) => format!("{}…", &whole[..end]),
            None => whole,
        }
    }
}

fn header(message: &Message, name: &'static str) -> Option<String> {
    Some(message.headers.as_ref()?.get(name)?.to_string())
}

fn last_token(message: &Message) -> String {
    message.subject.rsplit('.').next().unwrap_or_default().to_owned()
}
