//! A run or a dead letter as one line of output.

use std::time::SystemTime;

use async_nats::{HeaderMap, HeaderName, HeaderValue, Message};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde_json::Value;

use super::output::{printable, say};
use crate::client::Run;
use crate::model::Time;
use crate::protocol::header;
use crate::store::Stored;

/// A readable line shows this many characters of a body. `--json` shows all of it.
const BODY_PREVIEW: usize = 200;

#[derive(Serialize)]
pub struct Entry {
    #[serde(flatten)]
    fate: Fate,
    at: Time,
    pub function: Option<String>,
    key: String,
    run_id: Option<String>,
    event: Option<String>,
    event_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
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
#[serde(rename_all = "snake_case")]
enum Body {
    Data(Value),
    Text(String),
    Base64(String),
}

impl Entry {
    pub fn run(run: &Run) -> Self {
        let at = run.admitted_at().unwrap_or_else(SystemTime::now);
        Self::new(Fate::Run, Some(last_token(run)), at, run)
    }

    pub fn dead(dead: &Run, at: SystemTime) -> Self {
        let error = dead.header(header::ERROR).map(String::from);
        let fate = Fate::Dead { reason: last_token(dead).into(), error };
        Self::new(fate, dead.header(header::FUNCTION), at, dead)
    }

    pub fn stored_dead(Stored { at, subject, headers, body: payload, .. }: Stored) -> Self {
        let parse = |(name, value): (&str, &str)| {
            name.parse::<HeaderName>().ok().zip(value.parse::<HeaderValue>().ok())
        };
        let mut map = HeaderMap::new();
        headers.iter().filter_map(parse).for_each(|(name, value)| map.append(name, value));
        let (subject, headers, reply, status) = (subject.into(), Some(map), None, None);
        let message =
            Message { subject, headers, payload, reply, status, description: None, length: 0 };
        Self::dead(&Run(message), at.into())
    }

    fn new(fate: Fate, function: Option<&str>, at: SystemTime, run: &Run) -> Self {
        Self {
            fate,
            at: at.into(),
            function: function.map(String::from),
            key: run.key().into(),
            run_id: run.header(header::RUN_ID).map(String::from),
            event: run.event().map(String::from),
            event_id: run.event_id().map(String::from),
            label: run.label().map(String::from),
            enqueued_at: run.enqueued_at().map(Time::from),
            body: Body::of(run),
        }
    }

    pub fn print(&self, as_json: bool) -> anyhow::Result<()> {
        let line = if as_json { serde_json::to_string(self)? } else { self.readable() };
        say!("{}", printable(&line))
    }

    fn readable(&self) -> String {
        let (kind, outcome) = match &self.fate {
            Fate::Run => {
                let waited = self.at.since(self.enqueued_at.unwrap_or(self.at));
                ("run ", format!("waited {:.3}s", waited.as_secs_f64()))
            }
            Fate::Dead { reason, error } => {
                let id = self.run_id.as_deref().unwrap_or("-");
                let error = error.as_deref().unwrap_or("no cause is known");
                ("dead", format!("{id}  {reason}: {error}"))
            }
        };
        let at = humantime::format_rfc3339_millis(self.at.into());
        let name = self.function.as_deref().or(self.event.as_deref()).unwrap_or("-");
        let key = if self.key.is_empty() { String::new() } else { format!("[{}]", self.key) };
        format!("{at}  {kind}  {name}{key}  {outcome}  {}", self.body.preview())
    }
}

impl Body {
    fn of(run: &Run) -> Self {
        match (run.data(), std::str::from_utf8(run.body())) {
            (Ok(data), _) => Self::Data(data),
            (_, Ok(text)) => Self::Text(text.to_owned()),
            _ => Self::Base64(BASE64_STANDARD.encode(run.body())),
        }
    }

    fn preview(&self) -> String {
        let whole = match self {
            Self::Data(data) => data.to_string(),
            Self::Text(text) => text.clone(),
            Self::Base64(encoded) => format!("base64:{encoded}"),
        };
        match whole.char_indices().nth(BODY_PREVIEW) {
            Some((end, _)) => format!("{}…", &whole[..end]),
            None => whole,
        }
    }
}

fn last_token(run: &Run) -> &str {
    run.0.subject.rsplit('.').next().unwrap_or_default()
}
