//! The `weir` command: one file for each subcommand, and a few that they share.

mod apply;
mod audit;
mod bench;
mod check;
mod completions;
mod confirm;
mod connection;
mod control;
mod dead;
mod demo;
mod dev;
mod doctor;
mod endpoint;
mod entry;
mod limits;
mod lines;
mod list;
mod logging;
mod nodes;
mod output;
mod reservations;
mod sandbox;
mod schema;
mod send;
mod serve;
mod shutdown;
mod simulate;
mod status;
mod submit;
mod tail;
mod verb;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

pub use self::bench::kernels;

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
    Demo(demo::Demo),
    Dev(dev::Dev),
    Serve(serve::Serve),
    Check(check::Check),
    Simulate(simulate::Simulate),
    Send(send::Send),
    Tail(tail::Tail),
    Status(status::Status),
    List(list::List),
    Explain(status::Explain),
    Apply(apply::Apply),
    Audit(audit::Audit),
    Nodes(nodes::Nodes),
    Submit(submit::Submit),
    /// Give up waiting runs; they become dead letters, which can be replayed
    Cancel(control::Cancel),
    /// Start no runs for a while; a shorter cooldown never cuts a longer one
    Cooldown(control::Cooldown),
    /// Start no runs until `weir resume`; events are still accepted
    Pause(control::Control),
    /// End the pause and the cooldown that were put on this very function, key, limit or partition
    Resume(control::Resume),
    /// Refill the bucket of a throttle or a named limit, and clear its debt
    Reset(control::Control),
    /// Take named limits, all or none; a denial exits with 1
    Reserve(reservations::Reserve),
    /// Say whether `weir reserve` would be granted, and spend nothing
    Evaluate(reservations::Evaluate),
    /// End a lease: free its concurrency slots, and settle the rest against real use
    Complete(reservations::Complete),
    /// End a lease, and give everything back
    Release(reservations::Release),
    /// List or replay what will not run
    #[command(subcommand)]
    Dead(dead::Dead),
    Doctor(doctor::Doctor),
    Schema(schema::Schema),
    Completions(completions::Completions),
    Bench(bench::Bench),
    #[command(hide = true)]
    BenchRelay(bench::Relay),
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.run().await,
            Self::Dev(command) => command.run().await,
            Self::Serve(command) => command.run().await,
            Self::Check(command) => command.run(),
            Self::Simulate(command) => command.run().await,
            Self::Send(command) => command.run().await,
            Self::Tail(command) => command.run().await,
            Self::Status(command) => command.run().await,
            Self::List(command) => command.run().await,
            Self::Explain(command) => command.run().await,
            Self::Apply(command) => command.run().await,
            Self::Audit(command) => command.run().await,
            Self::Nodes(command) => command.run().await,
            Self::Submit(command) => command.run().await,
            Self::Cancel(command) => command.run().await,
            Self::Cooldown(command) => command.run().await,
            Self::Pause(command) => command.run("pause", "Paused").await,
            Self::Resume(command) => command.run().await,
            Self::Reset(command) => command.run("reset", "Reset").await,
            Self::Reserve(command) => command.run().await,
            Self::Evaluate(command) => command.run().await,
            Self::Complete(command) => command.run().await,
            Self::Release(command) => command.run().await,
            Self::Dead(command) => command.run().await,
            Self::Doctor(command) => command.run().await,
            Self::Schema(command) => command.run(),
            Self::Completions(command) => command.run(),
            Self::Bench(command) => command.run().await,
            Self::BenchRelay(command) => command.run().await,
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
