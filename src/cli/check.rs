//! `weir check`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::Invalid;
use super::output::{printable, printable_lines, say};
use crate::config::{self, Config};

/// Print a configuration as it is understood, with its defaults, or say what is wrong with it
#[derive(Args)]
pub struct Check {
    /// The configuration file
    #[arg(env = "WEIR_CONFIG", default_value = "weir.toml")]
    file: PathBuf,
}

impl Check {
    pub async fn run(self) -> anyhow::Result<()> {
        let config = read_config(&self.file)?;
        warn_about(&config);
        say!("{}", printable_lines(&config.to_string()))
    }
}

pub fn read_config(file: &Path) -> Result<Config, Invalid> {
    let text = config::read_text(file).map_err(Invalid::because)?;
    Config::parse(&text, &file.display().to_string()).map_err(Invalid::because)
}

/// Logs what is valid in a configuration but cannot have been meant.
pub fn warn_about(config: &Config) {
    if config.functions.is_empty() {
        tracing::warn!("there are no functions, so every event would be dead as `unmatched`");
    }
    config.warnings().iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
}
