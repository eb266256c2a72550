//! `weir schema`.

use clap::Args;

use super::output::say;
use crate::{api, config};

/// Print the JSON Schema of weir.toml, for editors
#[derive(Args)]
#[command(after_help = "Save it with `weir schema > weir.schema.json`, and begin weir.toml with \
                        the line `#:schema ./weir.schema.json`.")]
pub struct Schema {
    /// Print the OpenAPI document of the HTTP API instead
    #[arg(long)]
    api: bool,
}

impl Schema {
    pub async fn run(self) -> anyhow::Result<()> {
        say!("{:#}", if self.api { api::openapi() } else { config::json_schema() })
    }
}
