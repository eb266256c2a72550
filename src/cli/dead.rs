//! `weir dead list` and `weir dead replay`.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

use super::Invalid;
use super::connection::ConnectionArgs;
use super::entry::Entry;
use super::output::{counted, describe, say};
use crate::api::{DeadFilter, Finished, Interrupted, check_replay, replay_letters};
use crate::protocol::{Names, Stream};
use crate::store::nats::{NatsStore, Overrides};
use crate::store::{Store, StoreError, Stored};

/// Reading rides out an election in JetStream (about 5 seconds), but not an outage.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Subcommand)]
pub enum Dead {
    /// Show dead letters, oldest first
    List(Selection),
    /// Start the runs of dead letters again, oldest first, and remove the letters
    Replay(Replay),
}

#[derive(Args)]
pub struct Selection {
    /// Print one JSON object for each letter
    #[arg(long, env = "WEIR_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,

    #[command(flatten)]
    filter: DeadFilter,

    /// At most this many
    #[arg(long, value_name = "N", help_heading = "Filters")]
    count: Option<u64>,

    #[command(flatten)]
    connection: ConnectionArgs,
}

#[derive(Args)]
pub struct Replay {
    /// Replay without a filter
    #[arg(long)]
    all: bool,

    /// Show what would be replayed, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    selection: Selection,
}

impl Dead {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::List(selection) => selection.list().await,
            Self::Replay(replay) => replay.run().await,
        }
    }
}

impl Selection {
    async fn list(&self) -> Result<()> {
        let (selected, mut listed) = (self.open().await?, 0);
        let print = |dead| {
            listed += 1;
            Entry::stored_dead(dead).print(self.json)
        };
        selected.for_each(print).await?;
        selected.close().await;
        self.conclude(&format!("Found {}.", counted(listed, "dead letter")))
    }

    /// Reads the dead stream itself, so that it works while no node runs.
    async fn open(&self) -> Result<Selected<'_>> {
        let names = Names::new(self.connection.namespace.clone());
        let name = names.stream(Stream::Dead);
        let store =
            NatsStore::for_command(self.connection.settings()?, names, Overrides::default())
                .await?;
        let info = store.info(Stream::Dead).await.map_err(|error| {
            let fix = "A node creates it: run `weir serve` once, or check --namespace.";
            match error.to_string().contains("stream not found") {
                true => anyhow!("there is no stream {name}\n{fix}"),
                false => anyhow!("cannot read {name}: {error}"),
            }
        })?;
        Ok(Selected { selection: self, store: Arc::new(store), last_seq: info.last_seq })
    }

    fn conclude(&self, summary: &str) -> Result<()> {
        if self.json { Ok(()) } else { say!("{summary}") }
    }
}

/// The selected dead letters among those that were stored when the command began.
struct Selected<'a> {
    selection: &'a Selection,
    store: Arc<dyn Store>,
    last_seq: u64,
}

impl Selected<'_> {
    /// The dead letters in chunks, oldest first.
    fn chunks(&self) -> impl futures_util::Stream<Item = Result<Vec<Stored>>> {
        let Selection { filter, count, .. } = self.selection;
        let chunks = Box::pin(filter.oldest_first(self.store.clone(), self.last_seq));
        stream::try_unfold((chunks, count.unwrap_or(u64::MAX)), async |(mut chunks, wanted)| {
            if wanted == 0 {
                return Ok(None);
            }
            let chunk = timeout(READ_TIMEOUT, chunks.next()).await;
            Ok(chunk.context("cannot read the dead letters")?.map(|mut chunk| {
                chunk.truncate(wanted.try_into().unwrap_or(usize::MAX));
                let wanted = wanted - chunk.len() as u64;
                (chunk, (chunks, wanted))
            }))
        })
    }

    async fn for_each(&self, mut visit: impl FnMut(Stored) -> Result<()>) -> Result<()> {
        let mut chunks = pin!(self.chunks());
        while let Some(chunk) = chunks.try_next().await? {
            chunk.into_iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }

    /// A reader that is dropped deletes its consumer in the background. One more round trip gives
    /// that request time to leave before the process ends. If it does not, the consumer expires.
    async fn close(self) {
        let _ = self.store.info(Stream::Dead).await;
    }
}

impl Replay {
    async fn run(&self) -> Result<()> {
        let Selection { filter, count, json, .. } = &self.selection;
        let hint = "say which letters: give a filter such as --function, or --all";
        let is_selective = count.is_some() || *filter != DeadFilter::default();
        ensure!(self.all || is_selective, Invalid::because(hint));
        let (selected, mut replayed, mut remaining) = (self.selection.open().await?, 0, 0);
        let mut report = |Finished { letter, outcome }| match outcome {
            Ok(()) => {
                replayed += 1;
                Entry::stored_dead(letter).print(*json)
            }
            Err(error) => {
                tracing::warn!(sequence = letter.seq, "a dead letter stays: {error}");
                remaining += 1;
                Ok(())
            }
        };
        let outcome = if self.dry_run {
            let check =
                |letter: Stored| Finished { outcome: check_replay(&letter.headers), letter };
            selected.for_each(|letter| report(check(letter))).await
        } else {
            replay_letters(&*selected.store, selected.chunks(), report).await
        };
        let replayed = counted(replayed, "dead letter");
        // The error becomes plain text, or a closed pipe would pass for success with work undone.
        if let Err(error) = outcome {
            let advice = match error.downcast_ref() {
                Some(Interrupted { cause: StoreError::Unavailable(_), .. }) => {
                    "\nCheck that a node of this release has started, and this user's rights with \
                     `weir doctor --role operator`. It is safe to replay again."
                }
                _ => "",
            };
            bail!("{}{advice}\nStopped after {replayed}.", describe(&error));
        }
        selected.close().await;
        let verb = if self.dry_run { "Would replay" } else { "Replayed" };
        self.selection.conclude(&format!("{verb} {replayed}."))?;
        ensure!(remaining == 0, "{} cannot be replayed", counted(remaining, "dead letter"));
        Ok(())
    }
}
