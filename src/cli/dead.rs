//! `weir dead list` and `weir dead replay`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use futures_util::StreamExt;
use tokio::time::timeout;

use super::Invalid;
use super::connection::ConnectionArgs;
use super::entry::Entry;
use super::output::{counted, describe, say};
use crate::api::{DeadFilter, ReplayError, check_replay, replay_letter};
use crate::protocol::{Names, Stream};
use crate::store::nats::NatsStore;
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
        let print = async |dead: Stored| Entry::stored_dead(dead).print(self.json);
        let listed = self.open().await?.for_each(print).await?;
        self.conclude(&format!("Found {}.", counted(listed, "dead letter")))
    }

    /// Reads the dead stream itself, so that it works while no node runs.
    async fn open(&self) -> Result<Selected<'_>> {
        let names = Names::new(self.connection.namespace.clone());
        let name = names.stream(Stream::Dead);
        let store = NatsStore::connect(self.connection.settings()?, names, 1, "weir-cli").await?;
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
    /// Visits one dead letter at a time, oldest first, and returns how many it has visited.
    async fn for_each(&self, mut visit: impl AsyncFnMut(Stored) -> Result<()>) -> Result<u64> {
        let Selection { filter, count, .. } = self.selection;
        let mut chunks = Box::pin(filter.oldest_first(self.store.clone(), self.last_seq));
        let (mut visited, most) = (0, count.unwrap_or(u64::MAX));
        while visited < most {
            let chunk = timeout(READ_TIMEOUT, chunks.next()).await;
            let Some(chunk) = chunk.context("cannot read the dead letters")? else { break };
            for (_, dead) in (visited..most).zip(chunk) {
                visit(dead).await?;
                visited += 1;
            }
        }
        // Dropping the reader deletes its consumer in the background. One more round trip gives that
        // request time to leave before the process ends. If it does not, the consumer expires.
        drop(chunks);
        let _ = self.store.info(Stream::Dead).await;
        Ok(visited)
    }
}

impl Replay {
    async fn run(&self) -> Result<()> {
        let Selection { filter, count, json, .. } = &self.selection;
        let hint = "say which letters: give a filter such as --function, or --all";
        let is_selective = count.is_some() || *filter != DeadFilter::default();
        ensure!(self.all || is_selective, Invalid::because(hint));
        let (selected, mut replayed, mut remaining) = (self.selection.open().await?, 0, 0);
        // Each replay is stored before the next begins, so that a key's runs keep their order.
        let replay = async |dead: Stored| {
            let sequence = dead.seq;
            let outcome = match self.dry_run {
                true => check_replay(&dead.headers),
                false => replay_letter(&*selected.store, sequence).await.map(drop),
            };
            match outcome {
                Ok(()) => {
                    replayed += 1;
                    Entry::stored_dead(dead).print(*json)?;
                }
                // Somebody else has replayed the dead letter meanwhile, or it has expired.
                Err(ReplayError::Missing(_)) => {}
                Err(error @ ReplayError::Impossible(_)) => {
                    tracing::warn!(sequence, "a dead letter stays: {error}");
                    remaining += 1;
                }
                Err(ReplayError::Store(error @ StoreError::Unavailable(_))) => bail!(
                    "cannot replay the letter {sequence}: {error}\n\
                     Check that a node of this release has started, and this user's rights with \
                     `weir doctor --role operator`. It is safe to replay again."
                ),
                Err(error) => bail!("cannot replay the letter {sequence}: {error}"),
            }
            Ok(())
        };
        let outcome = selected.for_each(replay).await;
        let replayed = counted(replayed, "dead letter");
        // The error becomes plain text, or a closed pipe would pass for success with work undone.
        if let Err(error) = outcome {
            bail!("{}\nStopped after {replayed}.", describe(&error));
        }
        let verb = if self.dry_run { "Would replay" } else { "Replayed" };
        self.selection.conclude(&format!("{verb} {replayed}."))?;
        ensure!(remaining == 0, "{} cannot be replayed", counted(remaining, "dead letter"));
        Ok(())
    }
}
