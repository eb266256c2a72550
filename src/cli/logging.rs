//! Logs, which go to standard error.

use std::io::{self, IsTerminal};

use clap::{Args, ValueEnum};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// These libraries repeat what weir reports itself. A filter that names one turns it back on.
const QUIET_LIBRARIES: &str = "async_nats=off,ractor=warn";

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// How log lines are written
    #[arg(long, global = true, env = "WEIR_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: Format,

    /// off, error, warn, info, debug, trace, or a filter such as info,weir::store=debug
    #[arg(long, global = true, env = "WEIR_LOG_LEVEL", value_name = "LEVEL")]
    #[arg(value_parser = parse_filter)]
    log_level: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    pub fn install(&self) {
        let chosen = self.log_level.as_deref().unwrap_or_default();
        let logs = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(format!("info,{QUIET_LIBRARIES},{chosen}")))
            .with_writer(io::stderr)
            .log_internal_errors(false);
        match self.log_format {
            Format::Json => logs.json().flatten_event(true).init(),
            Format::Text => logs.with_target(false).with_ansi(wants_colour()).init(),
        }
    }

    pub fn is_json(&self) -> bool {
        self.log_format == Format::Json
    }
}

fn wants_colour() -> bool {
    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty())
}

/// `EnvFilter` alone would take a misspelt level for the name of a module.
fn parse_filter(filter: &str) -> anyhow::Result<String> {
    for directive in filter.split(',').filter(|directive| !directive.contains('=')) {
        directive.parse::<LevelFilter>()?;
    }
    EnvFilter::builder().parse(filter)?;
    Ok(filter.to_owned())
}
