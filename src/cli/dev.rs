//! `weir dev`.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;

use super::output::{printable_lines, say};
use super::sandbox::{Plan, Sandbox};
use super::{Invalid, apply, shutdown};
use crate::config::{self, Config};

const DEFAULT_PORT: u16 = 4222;
const DEFAULT_CONFIG: &str = "weir.toml";

/// The configuration for a user who has none yet.
const STARTER: &str = include_str!("../../examples/weir.toml");
const STARTER_COMMANDS: &str = r#"weir tail &
  weir send ai/summary.requested '{"user_id": 7}'"#;

/// Run a private NATS server and weir on this machine, until Ctrl-C
#[derive(Args)]
pub struct Dev {
    /// The configuration [default: weir.toml, or a small example if there is none]
    #[arg(long, env = "WEIR_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// Start even if the file kills waiting runs or erases what is stored
    #[arg(long, env = "WEIR_FORCE", value_parser = clap::builder::FalseyValueParser::new())]
    force: bool,

    /// How many nodes to run
    #[arg(long, env = "WEIR_NODES", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=16))]
    nodes: u8,

    /// Where waiting runs are kept from one start to the next
    #[arg(long, env = "WEIR_DATA", value_name = "FOLDER", default_value = ".weir")]
    data: PathBuf,

    /// The NATS server's port on 127.0.0.1; 0 is any free one
    #[arg(long, env = "WEIR_PORT", default_value_t = DEFAULT_PORT)]
    port: u16,

    /// Where the first node serves HTTP
    #[arg(long, env = "WEIR_HTTP", value_name = "ADDR|off", default_value = "127.0.0.1:7420")]
    http: String,
}

impl Dev {
    pub async fn run(self) -> Result<()> {
        let stop = shutdown::on_signal()?;
        let found = Path::new(DEFAULT_CONFIG).exists().then(|| DEFAULT_CONFIG.into());
        let own = self.config.clone().or(found);
        let commands = own.as_deref().map_or(Ok(STARTER_COMMANDS.into()), first_commands)?;
        TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)).map(drop).with_context(|| {
            format!("cannot use port {} (choose another with --port)", self.port)
        })?;
        let unusable = || format!("cannot keep data in {}", self.data.display());
        self.create_data_folder().with_context(unusable)?;
        let config = own.map_or_else(|| self.write_starter().with_context(unusable), Ok)?;

        let Self { data, port, nodes, http, .. } = &self;
        let plan = Plan {
            config: &config,
            data,
            port: *port,
            nodes: *nodes,
            http,
            force: self.force,
            quiet: false,
        };
        plan.run(&stop, async |sandbox| {
            say!("{}", printable_lines(&self.greeting(sandbox, &config, &commands)))?;
            apply::on_every_save(&config, &sandbox.connection).await
        })
        .await
    }

    fn create_data_folder(&self) -> std::io::Result<()> {
        if self.data.exists() {
            return Ok(());
        }
        fs::create_dir_all(&self.data)?;
        fs::write(self.data.join(".gitignore"), "*\n")
    }

    fn write_starter(&self) -> std::io::Result<PathBuf> {
        let file = self.data.join("example.toml");
        fs::write(&file, STARTER).map(|()| file)
    }

    fn greeting(
        &self,
        Sandbox { url, nodes, .. }: &Sandbox,
        config: &Path,
        commands: &str,
    ) -> String {
        let export = match self.port {
            DEFAULT_PORT => String::new(),
            _ => format!("  export NATS_URL={url}\n"),
        };
        format!(
            "weir is ready.\n\n  NATS    {url}\n  HTTP    {}\n  Nodes   {}\n  Config  {}\n  Data    {}\n\n\
             Try, in another terminal:\n\n{export}  {commands}\n\n\
             Saving the configuration applies it. Ctrl-C stops everything.",
            if self.http.eq_ignore_ascii_case("off") {
                "off".into()
            } else {
                format!("http://{}", self.http)
            },
            nodes.join(", "),
            config.display(),
            self.data.display(),
        )
    }
}

/// The commands to try first. This also checks the file, so that a mistake is reported once and
/// early.
fn first_commands(file: &Path) -> Result<String, Invalid> {
    let name = file.display().to_string();
    let config = config::read_text(file).and_then(|text| Config::parse(&text, &name));
    Ok(match config.map_err(Invalid::because)?.functions.first_key_value() {
        // `tail` cannot show the runs that go to workers.
        Some((name, function)) if function.policy.worker.is_some() => {
            format!("weir send --start {name} '{{}}'\n  weir list {name}")
        }
        Some((name, _)) => format!("weir tail &\n  weir send --start {name} '{{}}'"),
        None => "weir tail &\n  weir send some.event '{}'".into(),
    })
}
