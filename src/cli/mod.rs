//! The `weir` command: one file for each subcommand, and a few that they share.

mod apply;
mod audit;
mod bench;
mod check;
mod completions;
mod config;
mod confirm;
mod connection;
mod context;
mod control;
mod dead;
mod default_command;
mod demo;
mod dev;
mod doctor;
mod endpoint;
mod entry;
mod explain;
mod http_workers;
mod limits;
mod lines;
mod list;
mod logging;
mod nodes;
mod output;
mod overrides;
mod purge;
mod reservations;
mod sandbox;
mod schema;
mod send;
mod serve;
mod setup;
mod shutdown;
mod simulate;
mod status;
mod submit;
mod tail;
mod verb;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};

pub use self::bench::kernels;
use self::verb::{Call, VerbArgs};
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

/// Each entry is a subcommand, the type of its flags, and the method of that type which runs it.
macro_rules! commands {
    ($($(#[$attribute:meta])* $name:ident($flags:ty).$method:ident $arguments:tt;)+) => {
        #[derive(Subcommand)]
        enum Command {
            $($(#[$attribute])* $name($flags),)+
        }

        async fn run(command: Command) -> anyhow::Result<()> {
            match command {
                $(Command::$name(flags) => flags.$method $arguments.await,)+
            }
        }
    };
}

// A verb that is not listed here, or under `dead`, gets a command from `default_command`. To give
// it flags or an output of its own, add an entry with its name.
commands! {
    Demo(demo::Demo).run();
    Dev(dev::Dev).run();
    Serve(serve::Serve).run();
    Check(check::Check).run();
    Simulate(simulate::Simulate).run();
    Send(send::Send).run();
    Tail(tail::Tail).run();
    Status(status::Status).run();
    List(list::List).run();
    Explain(explain::Explain).run();
    Apply(apply::Apply).run();
    /// Print one owner's file of the configuration, as it was applied
    Config(Call<config::Config>).show("config", config::render);
    Override(overrides::Override).run();
    Overrides(overrides::Overrides).run();
    /// Show operators' actions, changes of the configuration and rejections, the latest last
    Audit(Call<audit::Audit>).show("audit", audit::render);
    /// List the nodes, and how many shards each one serves
    Nodes(VerbArgs).show("nodes", &serde_json::json!({}), nodes::render);
    Submit(submit::Submit).run();
    /// Give up waiting runs; they become dead letters, which can be replayed
    Cancel(control::Cancel).run();
    /// Start no runs for a while; a shorter cooldown never cuts a longer one
    Cooldown(control::Cooldown).run();
    /// Start no runs until `weir resume`; events are still accepted
    Pause(control::Control).run("pause", "Paused");
    /// End the pause and the cooldown that were put on this very function, key, limit or partition
    Resume(control::Resume).run();
    /// Refill the bucket of a throttle or a named limit, clear its debt, and forget what it has learned
    Reset(control::Control).run("reset", "Reset");
    /// Take named limits, all or none; a denial exits with 1
    Reserve(reservations::Reserve).run();
    /// Say whether `weir reserve` would be granted, and spend nothing
    Evaluate(reservations::Evaluate).run();
    /// End a lease: free its concurrency slots, and settle the rest against real use
    Complete(reservations::Complete).run();
    /// End a lease, and give everything back
    Release(reservations::Lease).settle("release", Default::default());
    /// List or replay what will not run
    #[command(subcommand)]
    Dead(dead::Dead).run();
    Purge(purge::Purge).run();
    Doctor(doctor::Doctor).run();
    Schema(schema::Schema).run();
    Completions(completions::Completions).run();
    Bench(bench::Bench).run();
    #[command(hide = true)]
    BenchRelay(bench::Relay).run();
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
    logging.install();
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
        None => runtime.block_on(run(Command::from_arg_matches(matches)?)),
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
