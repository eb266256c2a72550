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
mod default_command;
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

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

pub use self::bench::kernels;
use crate::api::{VERBS, Verb};

/// A throttling queue for NATS: exact per-key rate limits, first in first out, nothing dropped.
#[derive(Parser)]
#[command(name = "weir", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::LogArgs,
}

// A verb that is not listed here, or under `dead`, gets a command from `default_command`. To give
// it flags or an output of its own, add a variant with its name.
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

fn verbs_without_command() -> impl Iterator<Item = &'static Verb> {
    VERBS
        .iter()
        .filter(|it| !Command::has_subcommand(it.name) && !dead::Dead::has_subcommand(it.name))
}

fn command_line() -> clap::Command {
    Cli::command().subcommands(verbs_without_command().map(default_command::describe))
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = command_line().get_matches();
    let logging = logging::LogArgs::from_arg_matches(&matches).unwrap_or_else(|it| it.exit());
    logging.install(LevelFilter::INFO);
    let Err(error) = block_on(&matches) else { return ExitCode::SUCCESS };
    if error.is::<output::PipeClosed>() {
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

fn block_on(matches: &ArgMatches) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let (name, flags) = matches.subcommand().expect("clap requires a command");
    let outcome = match verbs_without_command().find(|verb| verb.name == name) {
        Some(verb) => runtime.block_on(default_command::run(verb, flags)),
        None => runtime.block_on(Command::from_arg_matches(matches)?.run()),
    };
    // Dropping the runtime would wait for a read of standard input that may never return.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_flags_are_consistent() {
        super::command_line().debug_assert();
    }
}
