//! The `weir` command: one file for each subcommand, and a few that they share.

mod check;
mod connection;
mod endpoint;
mod logging;
mod nodes;
mod output;
mod send;
mod shutdown;
mod tail;
mod verb;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// A throttling queue for NATS: exact per-key rate limits, first in first out, nothing dropped.
#[derive(Parser)]
#[command(name = "weir", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::LogArgs,
}

#[derive(Subcommand)]
enum Command {
    Check(check::Check),
    Send(send::Send),
    Tail(tail::Tail),
    Nodes(nodes::Nodes),
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Check(command) => command.run(),
            Self::Send(command) => command.run().await,
            Self::Tail(command) => command.run().await,
            Self::Nodes(command) => command.run().await,
        }
    }
}

/// A mistake in what the user wrote. It exits with 2, as a wrong flag does.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Invalid(String);

impl Invalid {
    fn because(cause: impl std::fmt::Display) -> Self {
        Self(format!("{cause:#}"))
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, logging } = Cli::parse();
    logging.install(LevelFilter::INFO);
    let Err(error) = block_on(command) else { return ExitCode::SUCCESS };
    if error.is::<output::ReaderLeft>() {
        return ExitCode::SUCCESS;
    }
    let message = output::describe(&error);
    if logging.is_json() {
        tracing::error!("{message}");
    } else {
        let _ = writeln!(io::stderr(), "error: {}", output::printable_lines(&message));
    }
    if error.is::<Invalid>() { ExitCode::from(2) } else { ExitCode::FAILURE }
}

fn block_on(command: Command) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command.run());
    // Dropping the runtime would wait for a read of standard input that may never return.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }
}
