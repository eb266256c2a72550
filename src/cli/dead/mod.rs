//! `weir dead list` and `weir dead replay`.

mod filter;
mod letter;
mod reader;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};

use self::filter::Filter;
use self::letter::Letter;
use self::reader::Reader;
use super::Invalid;
use super::connection::{ConnectionArgs, advise};
use super::output::{counted, describe, say};
use crate::client::Client;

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
        let connection = connection.connect().await?;
        let mut reader = Reader::open(&connection, filter).await?;
        let mut tally = Tally::default();
        let outcome = self.replay_each(&connection.weir(), &mut reader, &mut tally).await;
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

    /// One at a time, so that a key's runs keep their order even if an event is refused.
    async fn replay_each(
        &self,
        client: &Client,
        reader: &mut Reader<'_>,
        tally: &mut Tally,
    ) -> Result<()> {
        while let Some(letter) = reader.next().await? {
            match self.publish(client, &letter).await {
                Err(error) if error.is::<Invalid>() => {
                    tracing::warn!(sequence = letter.sequence, "a dead letter stays: {error}");
                    tally.left += 1;
                    continue;
                }
                outcome => outcome?,
            }
            tally.replayed += 1;
            if !self.dry_run {
                reader.delete(&letter).await.context("cannot remove a letter that was replayed")?;
            }
            letter.entry().print(self.selection.json)?;
        }
        Ok(())
    }

    async fn publish(&self, client: &Client, letter: &Letter) -> Result<()> {
        let (route, event) = letter.replay()?;
        if !self.dry_run {
            let receipt = client.dispatch(&route, event).await.map_err(advise)?;
            receipt.stored().await.map_err(advise)?;
        }
        Ok(())
    }
}
