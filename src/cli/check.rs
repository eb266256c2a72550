//! `weir check`.

use std::path::PathBuf;

use clap::Args;

use super::Invalid;
use super::output::{printable_lines, say};
use crate::config::{self, Config};

/// Print a configuration as it is understood, with its defaults, or say what is wrong with it
#[derive(Args)]
pub struct Check {
    /// The configuration file
    #[arg(env = "WEIR_CONFIG", default_value = "weir.toml")]
    file: PathBuf,
}

impl Check {
    pub fn run(self) -> anyhow::Result<()> {
        let name = self.file.display().to_string();
        let config = config::read_text(&self.file)
            .and_then(|text| Config::parse(&text, &name))
            .map_err(Invalid::because)?;
        if config.functions.is_empty() {
            tracing::warn!("there are no functions, so every event would be dead as `unmatched`");
        }
        say!("{}", printable_lines(&config.to_string()))
    }
}
