//! `weir send`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::de::IgnoredAny;

use super::Invalid;
use super::connection::{ConnectionArgs, advise};
use super::lines::{self, Line};
use super::output::{counted, describe, say};
use crate::client::{Event, Route};

/// This many events await their acknowledgement at once: 25,000 a second at a round trip of 10 ms.
const IN_FLIGHT: usize = 256;

/// Publish one event, or many from JSON Lines, and wait until they are stored
#[derive(Args)]
#[command(after_help = r#"Examples:
  weir send ai/summary.requested '{"user_id": 7}'
  weir send --start summarize '{"user_id": 7}' --id order-1234
  weir send --file events.jsonl

Each line of a file is {"name": "...", "data": {...}, "id": "..."}; only the name is required."#)]
pub struct Send {
    /// The event's name; without it, JSON Lines are read from --file or standard input
    name: Option<String>,

    /// The event's data: JSON, unless a Content-Type header says otherwise [default: {}]
    #[arg(allow_negative_numbers = true)]
    data: Option<String>,

    /// Read JSON Lines from this file; - is standard input
    #[arg(short, long, conflicts_with = "name")]
    file: Option<PathBuf>,

    /// Take each name for a function, and start one run of it directly
    #[arg(long)]
    start: bool,

    /// An id for the event; a repeat under the same name within the duplicate window is ignored
    #[arg(long, requires = "name")]
    id: Option<String>,

    /// A header for every event; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME:VALUE", value_parser = parse_header)]
    headers: Vec<(String, String)>,

    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Send {
    pub async fn run(self) -> Result<()> {
        match &self.name {
            Some(name) => self.send_one(name).await,
            None => self.send_lines().await,
        }
    }

    fn draft(&self, name: &str, data: Option<&str>, id: Option<&str>) -> Result<(Route, Event)> {
        let route = if self.start { Route::start(name) } else { Route::event(name) };
        let event = Event::bytes(data.unwrap_or("{}").to_owned()).with_id(id.unwrap_or_default());
        let add = |event: Event, (name, value): &(String, String)| event.with_header(name, value);
        Ok((route.map_err(advise)?, self.headers.iter().fold(event, add)))
    }

    fn expects_json(&self) -> bool {
        let mut types =
            self.headers.iter().filter(|(it, _)| it.eq_ignore_ascii_case("Content-Type"));
        types.all(|(_, value)| value.contains("json"))
    }

    async fn send_one(&self, name: &str) -> Result<()> {
        let (route, event) = self.draft(name, self.data.as_deref(), self.id.as_deref())?;
        if let Some(data) = &self.data
            && self.expects_json()
        {
            serde_json::from_str::<IgnoredAny>(data).map_err(|error| {
                Invalid(format!(
                    "the data is not JSON: {error}\nPut it in single quotes, as in \
                     '{{\"user\": 7}}', or name its type with -H Content-Type:text/plain."
                ))
            })?;
        }
        let client = self.connection.connect().await?.weir();
        let receipt = client.dispatch(&route, event).await.map_err(advise)?;
        let stored = receipt.stored().await.map_err(advise)?;
        if stored.duplicate {
            say!("Already stored under that id, as event {}.", stored.sequence)
        } else {
            say!("Stored as event {}.", stored.sequence)
        }
    }

    async fn send_lines(&self) -> Result<()> {
        let lines = lines::open(self.source()?).await?;
        let client = &self.connection.connect().await?.weir();
        // One connection keeps the order, and `try_unfold` publishes nothing after a bad line.
        let receipts = stream::try_unfold(lines, |mut lines| async move {
            let receipt = async {
                let Some(line) = lines.next::<Line>().await? else { return Ok(None) };
                let (route, event) = self.draft(&line.name, line.data(), line.id().as_deref())?;
                client.dispatch(&route, event).await.map(Some).map_err(advise)
            };
            let (receipt, number) = (receipt.await, lines.number);
            let receipt = receipt.with_context(|| format!("line {number}"))?;
            anyhow::Ok(receipt.map(|receipt| ((number, receipt), lines)))
        });
        let outcomes = receipts.map(|receipt| async {
            let (number, receipt) = receipt?;
            receipt.stored().await.map_err(advise).map_err(|error| {
                anyhow!("line {number}: {error}\nUp to {IN_FLIGHT} later events may be stored too.")
            })
        });
        let mut outcomes = std::pin::pin!(outcomes.buffered(IN_FLIGHT));

        let progress = progress()?;
        let mut repeats = 0;
        while let Some(outcome) = outcomes.next().await {
            let stored = outcome.map_err(|error| stopped_after(progress.position(), &error))?;
            repeats += u64::from(stored.duplicate);
            progress.inc(1);
        }
        let stored = counted(progress.position() - repeats, "event");
        drop(progress);
        match repeats {
            0 => say!("Stored {stored}."),
            _ => say!("Stored {stored}, and ignored {}.", counted(repeats, "repeated id")),
        }
    }

    fn source(&self) -> Result<&Path, Invalid> {
        match self.file.as_deref() {
            None if io::stdin().is_terminal() => Err(Invalid::because(
                "nothing to send: give an event's name, --file, or JSON Lines on standard input",
            )),
            file => Ok(file.unwrap_or(Path::new("-"))),
        }
    }
}

fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as NAME:VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}

/// The progress is shown only on a terminal.
fn progress() -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{spinner} {human_pos} stored, {per_sec}")?;
    Ok(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear))
}

fn stopped_after(stored: u64, error: &anyhow::Error) -> anyhow::Error {
    let message =
        format!("{}\nStored {} before that line.", describe(error), counted(stored, "event"));
    if error.is::<Invalid>() { Invalid(message).into() } else { anyhow!(message) }
}
