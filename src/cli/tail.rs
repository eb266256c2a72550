//! `weir tail`.

use std::io::{self, Write};
use std::time::SystemTime;

use anyhow::Result;
use clap::Args;
use futures_util::{StreamExt, stream};

use super::connection::ConnectionArgs;
use super::entry::Entry;
use super::shutdown;
use crate::client::Run;
use crate::model::FunctionName;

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
        let connection = self.connection.connect().await?;
        let (client, names) = (&connection.client, connection.names());
        let function = self.function.as_ref().map(FunctionName::as_str);
        let runs_subject = names.runs(function.unwrap_or("*"));
        let dead_subject = names.all_dead();
        let runs = client.subscribe(runs_subject.clone()).await?;
        let dead = client.subscribe(dead_subject.clone()).await?;
        client.flush().await?;
        let _ = writeln!(io::stderr(), "Listening on {runs_subject} and {dead_subject}");

        let wanted = |entry: &Entry| function.is_none() || entry.function.as_deref() == function;
        let runs = runs.map(|run| Entry::run(&Run(run)));
        let dead = dead.map(|dead| Entry::dead(&Run(dead), SystemTime::now()));
        let entries = stream::select(runs, dead)
            .filter(|entry| std::future::ready(wanted(entry)))
            .take(self.count.unwrap_or(usize::MAX))
            .take_until(stop.cancelled());
        let mut entries = std::pin::pin!(entries);
        while let Some(entry) = entries.next().await {
            entry.print(self.json)?;
        }
        Ok(())
    }
}
