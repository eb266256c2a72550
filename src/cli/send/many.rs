//! Sends the events of a file in order, a group at a time, and knows how far it has come.

use std::time::Duration;

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use ulid::Ulid;

use super::Send;
use super::input::{Input, Numbered};
use super::resume::{Doubt, Resume};
use crate::cli::connection::{Connection, advise};
use crate::cli::output::{counted, describe, say};
use crate::cli::{Invalid, shutdown};
use crate::client::{Client, Incomplete, Size, StoredAll, pack};
use crate::protocol::header::UNNAMED;

/// An event waits this long for others to go with it, so lines that trickle in are not held back.
const GATHER_FOR: Duration = Duration::from_millis(20);

pub async fn send(send: Send) -> Result<()> {
    let (input, stop) = (Input::open(&send)?, shutdown::on_signal()?);
    let connection = stop.run_until_cancelled(send.connection.connect()).await;
    let connection = connection.ok_or_else(|| anyhow!("interrupted, and nothing was sent"))??;
    let (client, unit) = (connection.weir(), input.unit());
    let resume = send.many.resume.unwrap_or(Resume { first: 1, doubt: None });
    let events = input.start(send, client.clone(), resume.first);
    let (stored, next) = Default::default();
    let mut sender = Sender { connection, client, unit, events, next, stop, resume, stored };

    // The progress is shown only on a terminal.
    let style = ProgressStyle::with_template("{spinner} {human_pos} stored, {per_sec}")?;
    let progress = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    while sender.send_group().await.map_err(|error| sender.stopped(&error))? {
        progress.set_position(sender.stored.events);
    }
    drop(progress);
    let StoredAll { events, duplicates } = sender.stored;
    let stored = counted(events - duplicates, "event");
    match duplicates {
        0 => say!("Stored {stored}."),
        _ => say!("Stored {stored}, and ignored {}.", counted(duplicates, "repeat")),
    }
}

struct Sender {
    connection: Connection,
    client: Client,
    unit: &'static str,
    events: mpsc::Receiver<Result<Numbered>>,
    /// What was read, and did not belong in the last group.
    next: Option<Result<Numbered>>,
    stop: CancellationToken,
    resume: Resume,
    stored: StoredAll,
}

impl Sender {
    /// Returns false at the end of the input. An interruption lets the group under way finish.
    async fn send_group(&mut self) -> Result<bool> {
        let (numbers, events): (Vec<_>, Vec<_>) = self.gather().await?.into_iter().unzip();
        let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) else {
            return Ok(false);
        };
        let earlier = self.resume.doubt.filter(|it| first <= it.last);
        let ids = earlier.map_or_else(Ulid::generate, |it| it.ids);
        let mut packed = pack(&events, &self.connection.names(), self.client.max_payload());
        for it in packed.iter_mut().filter(|it| it.message.id().is_none()) {
            let id = format!("{UNNAMED}{ids}.{}", numbers[it.events.start]);
            it.message = std::mem::take(&mut it.message).with_id(id);
        }

        let (is_one_message, storing) = (packed.len() == 1, self.client.store_together(packed));
        let (stored, is_rest_unstored, cause) =
            match self.connection.denied.run_until_cancelled(storing).await {
                Some(Ok(stored)) => {
                    self.stored.add(stored);
                    self.resume = Resume { first: last + 1, doubt: None };
                    return Ok(true);
                }
                Some(Err(Incomplete { stored, is_rest_unstored, cause })) => {
                    (stored, is_rest_unstored, advise(cause))
                }
                None => (StoredAll::default(), is_one_message, self.denial()),
            };
        self.stored.add(stored);
        let doubt = (!is_rest_unstored || earlier.is_some()).then_some(Doubt { last, ids });
        self.resume = Resume { first: numbers[stored.events as usize], doubt };
        Err(cause.context(format!("{} {}", self.unit, self.resume.first)))
    }

    /// The next events that go together. Those in doubt make the same group as they did before.
    async fn gather(&mut self) -> Result<Vec<Numbered>> {
        let (mut group, mut size, mut deadline) = (Vec::new(), Size::default(), Instant::now());
        let last_in_doubt = self.resume.doubt.map(|it| it.last);
        loop {
            let may_end = !group.is_empty() && last_in_doubt.is_none();
            let next = match self.next.take() {
                Some(next) => Some(next),
                None => tokio::select! {
                    biased;
                    () = self.stop.cancelled() => return Err(anyhow!("interrupted")),
                    next = self.events.recv() => next,
                    () = sleep_until(deadline), if may_end => None,
                },
            };
            let Some(next) = next else { return Ok(group) };
            let belongs = next.as_ref().is_ok_and(|(number, (_, event))| {
                size.add(event, self.client.max_payload())
                    && last_in_doubt.is_none_or(|last| *number <= last)
            });
            if group.is_empty() {
                deadline = Instant::now() + GATHER_FOR;
            } else if !belongs {
                self.next = Some(next);
                return Ok(group);
            }
            group.push(next?);
        }
    }

    fn denial(&self) -> anyhow::Error {
        let names = self.connection.names();
        let (event, start, bulk) = (names.event(">"), names.start("*"), names.bulk_patterns());
        anyhow!(
            "NATS does not let this user publish the events\nA publisher needs {event}, {start}, \
             {bulk}, as in nats/permissions.conf."
        )
    }

    /// Adds to the error how to go on.
    fn stopped(&self, error: &anyhow::Error) -> anyhow::Error {
        let (Self { unit, resume, .. }, cause) = (self, describe(error));
        let stored = counted(self.stored.events - self.stored.duplicates, "event");
        let advice = match resume.doubt {
            None if self.stored.events == 0 => "Nothing was stored.".to_owned(),
            None => format!(
                "Stored {stored} before {unit} {resume}. To go on, repeat the command with --resume {resume}"
            ),
            Some(Doubt { last, .. }) => format!(
                "Stored {stored} before {unit} {}. The {unit}s from there to {last} may be stored too.\n\
                 To go on without doubling any, repeat the command within the duplicate window \
                 (2 minutes by default), with --resume {resume}",
                resume.first
            ),
        };
        let message = format!("{cause}\n{advice}");
        if error.is::<Invalid>() { Invalid(message).into() } else { anyhow!(message) }
    }
}
