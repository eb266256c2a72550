//! Reads the events of `weir send` on a thread of their own, since reading may block for good.

use anyhow::{Context, Result};
use serde::de::IgnoredAny;
use tokio::sync::mpsc;

use super::Send;
use super::rows::Rows;
use crate::cli::Invalid;
use crate::cli::connection::advise;
use crate::cli::lines::{self, Line, Lines};
use crate::client::{Client, Event, Route};
use crate::protocol::bulk;

/// The thread reads so many events ahead, each within the server's `max_payload`.
const READ_AHEAD: usize = 128;

/// An event, and the number of its line or row.
pub type Numbered = (u64, (Route, Event));

pub enum Input {
    /// Each line names its event.
    Events(Lines),
    /// Each line is the data of an event of this name.
    Data(String, Lines),
    Rows(String, Box<Rows>),
}

impl Input {
    pub fn open(send: &Send) -> Result<Self> {
        let (path, many) = (send.source()?, &send.many);
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let separator = many.separator.or((extension == "tsv").then_some(b'\t'));
        let is_csv =
            many.csv || extension == "csv" || separator.is_some() || many.id_column.is_some();
        let text = lines::open(path)?;
        Ok(match (send.name.clone(), is_csv) {
            (None, false) => Self::Events(Lines::new(text)),
            (Some(name), false) => Self::Data(name, Lines::new(text)),
            (Some(name), true) => {
                Self::Rows(name, Rows::new(text, separator, many.id_column.clone()).into())
            }
            (None, true) => Err(Invalid::because(
                "each row of CSV is the data of one event, so give the events' name\n\
                 As in: weir send mail/campaign --file contacts.csv",
            ))?,
        })
    }

    /// What the input's numbers count.
    pub fn unit(&self) -> &'static str {
        if let Self::Rows(..) = self { "row" } else { "line" }
    }

    /// Gives the events from the number `first` on. The first error ends them.
    pub fn start(
        mut self,
        send: Send,
        client: Client,
        first: u64,
    ) -> mpsc::Receiver<Result<Numbered>> {
        let (sender, events) = mpsc::channel(READ_AHEAD);
        std::thread::spawn(move || {
            let sendable = |(route, event): (Route, Event)| {
                client.check(&route, &event).map_err(advise).map(|()| (route, event))
            };
            while let Some(next) = self.next(&send).transpose() {
                // Lines that are passed over need not be valid, but one that cannot be read ends all.
                if self.number() < first && next.as_ref().err().is_none_or(|it| self.can_pass(it)) {
                    continue;
                }
                let next = next.and_then(sendable).map(|event| (self.number(), event));
                let next = next.with_context(|| format!("{} {}", self.unit(), self.number()));
                let is_last = next.is_err();
                if sender.blocking_send(next).is_err() || is_last {
                    return;
                }
            }
            // By now the number is one past the last line or row.
            if self.number() < first {
                let short = format!("the input ends before {} {first}", self.unit());
                let _ = sender.blocking_send(Err(Invalid(short).into()));
            }
        });
        events
    }

    fn can_pass(&self, error: &anyhow::Error) -> bool {
        error.is::<Invalid>() && !matches!(self, Self::Rows(_, rows) if !rows.can_go_on())
    }

    fn number(&self) -> u64 {
        match self {
            Self::Events(lines) | Self::Data(_, lines) => lines.number,
            Self::Rows(_, rows) => rows.number,
        }
    }

    fn next(&mut self, send: &Send) -> Result<Option<(Route, Event)>> {
        let event = match self {
            Self::Events(lines) => {
                lines.next()?.map(|it: Line| send.draft(&it.name, it.data(), it.id().as_deref()))
            }
            Self::Data(name, lines) => lines.next_text()?.map(|data| {
                if send.expects_json()
                    && let Err(error) = serde_json::from_str::<IgnoredAny>(&data)
                {
                    let cause = bulk::within_line(&error.to_string());
                    Err(Invalid(format!("it is not JSON: {cause}\nFor CSV, add --csv.")))?;
                }
                if lines.number == 1 && data.starts_with("[{") {
                    tracing::warn!(
                        "line 1 is an array, and so one event; `jq -c '.[]'` makes it many"
                    );
                }
                send.draft(name, Some(&data), None)
            }),
            Self::Rows(name, rows) => {
                rows.next()?.map(|row| send.draft(name, Some(&row.data), row.id.as_deref()))
            }
        };
        event.transpose()
    }
}
