//! `weir dead list` and `weir dead replay`.

mod filter;
mod letter;
mod reader;

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};

use self::filter::Filter;
use self::letter::Letter;
use self::reader::Reader;
use super::Invalid;
use super::connection::ConnectionArgs;
use super::output::{counted, describe, say};
use crate::api::{ReplayError, replay_letter};
use crate::store::nats::NatsStore;
use crate::store::{Store, StoreError};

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
    filter: Filter,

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
        let mut reader = Reader::open(&self.connection.connect().await?, &self.filter).await?;
        let mut listed = 0;
        while let Some(letter) = reader.next().await? {
            letter.entry().print(self.json)?;
            listed += 1;
        }
        self.conclude(&format!("Found {}.", counted(listed, "dead letter")))
    }

    fn conclude(&self, summary: &str) -> Result<()> {
        if self.json { Ok(()) } else { say!("{summary}") }
    }
}

#[derive(Default)]
struct Tally {
    replayed: u64,
    left: u64,
}

impl Replay {
    async fn run(&self) -> Result<()> {
        let Selection { filter, connection, .. } = &self.selection;
        if filter.is_empty() && !self.all {
            bail!(Invalid::because(
                "say which letters: give a filter such as --function, or --all"
            ));
        }
        let (settings, connection) = (connection.settings()?, connection.connect().await?);
        let mut reader = Reader::open(&connection, filter).await?;
        let store = NatsStore::connect(settings, connection.names(), 1, "weir-cli").await?;
        let mut tally = Tally::default();
        let outcome = self.replay_each(&store, &mut reader, &mut tally).await;
        let replayed = counted(tally.replayed, "dead letter");
        // Flattened, so that a closed pipe, which cuts the replay short, is not taken for success.
        if let Err(error) = outcome {
            bail!("{}\nStopped after {replayed}.", describe(&error));
        }
        let verb = if self.dry_run { "Would replay" } else { "Replayed" };
        self.selection.conclude(&format!("{verb} {replayed}."))?;
        ensure!(tally.left == 0, "{} cannot be replayed", counted(tally.left, "dead letter"));
        Ok(())
    }

    /// One at a time, so that a key's runs keep their order even if a replay is refused.
    async fn replay_each(
        &self,
        store: &dyn Store,
        reader: &mut Reader<'_>,
        tally: &mut Tally,
    ) -> Result<()> {
        while let Some(letter) = reader.next().await? {
            let sequence = letter.sequence;
            let outcome = match self.dry_run {
                true => letter.check_replay(),
                false => replay_letter(store, sequence).await.map(drop),
            };
            match outcome {
                Ok(()) => {
                    tally.replayed += 1;
                    letter.entry().print(self.selection.json)?;
                }
                // Somebody else has replayed it meanwhile, or it has reached its age.
                Err(ReplayError::Missing(_)) => {}
                Err(error @ ReplayError::Impossible(_)) => {
                    tracing::warn!(sequence, "a dead letter stays: {error}");
                    tally.left += 1;
                }
                Err(ReplayError::Store(error @ StoreError::Unavailable(_))) => bail!(
                    "cannot replay the letter {sequence}: {error}\n\
                     Check that a node of this release has started, and this user's rights with \
                     `weir doctor --role operator`. It is safe to replay again."
                ),
                Err(error) => bail!("cannot replay the letter {sequence}: {error}"),
            }
        }
        Ok(())
    }
}
