//! `weir send`.

mod input;
mod many;
mod resume;
mod rows;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde::de::IgnoredAny;

use self::resume::Resume;
use super::Invalid;
use super::connection::{ConnectionArgs, advise};
use super::output::say;
use crate::client::{Event, Route};

/// Publish one event, or many from JSON Lines or CSV, and wait until they are stored
#[derive(Args)]
#[command(after_help = r#"Examples:
  weir send ai/summary.requested '{"user_id": 7}'
  weir send --start summarize '{"user_id": 7}' --id order-1234
  weir send --file events.jsonl
  weir send mail/campaign --file contacts.csv

Without a name, each line is {"name": "...", "data": {...}, "id": "..."}; only the name is required.
With a name, each line or row is the data of one event. A row's fields are text, named by the header."#)]
pub struct Send {
    /// The event's name; without it, JSON Lines are read from --file or standard input
    name: Option<String>,

    /// The event's data: JSON, unless a Content-Type header says otherwise [default: {}]
    #[arg(allow_negative_numbers = true, conflicts_with = "many")]
    data: Option<String>,

    #[command(flatten)]
    many: Many,

    /// Take each name for a function, and start one run of it directly
    #[arg(long)]
    start: bool,

    /// An id for the event; a repeat under the same name within the duplicate window is ignored
    #[arg(long, requires = "name", conflicts_with = "many")]
    id: Option<String>,

    /// A header for every event; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME:VALUE", value_parser = parse_header)]
    headers: Vec<(String, String)>,

    #[command(flatten)]
    connection: ConnectionArgs,
}

/// The flags for many events.
#[derive(Args, Default, PartialEq)]
#[group(id = "many")]
struct Many {
    /// Read events from this file; - is standard input. A .csv or .tsv file is CSV, any other JSON Lines
    #[arg(short, long)]
    file: Option<PathBuf>,

    /// Read CSV with a header row, whatever the file is called
    #[arg(long)]
    csv: bool,

    /// Read CSV whose fields are apart by this character, or by `tab` [default: ,]
    #[arg(long, value_name = "CHARACTER", value_parser = rows::parse_separator)]
    separator: Option<u8>,

    /// Read CSV, and take each event's id from this column
    #[arg(long, value_name = "COLUMN")]
    id_column: Option<String>,

    /// Go on where the same command stopped; it printed this value then
    #[arg(long, value_name = "PLACE")]
    resume: Option<Resume>,
}

impl Send {
    pub async fn run(self) -> Result<()> {
        match &self.name {
            Some(name) if self.many == Many::default() => self.send_one(name).await,
            _ => many::send(self).await,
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

    fn source(&self) -> Result<&Path, Invalid> {
        match self.many.file.as_deref() {
            None if io::stdin().is_terminal() => Err(Invalid::because(
                "nothing to send: give an event's name, --file, or lines on standard input",
            )),
            file => Ok(file.unwrap_or(Path::new("-"))),
        }
    }
}

pub fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as NAME:VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}
