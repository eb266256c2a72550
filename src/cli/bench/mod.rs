//! `weir bench`.
//!
//! A workload sets up a `testbed` (servers, and either nodes or the bare `relay`) at the size that
//! the `suite` gives, sends `traffic` through it, and returns `figures`. A `link` can put the servers
//! at a distance.

mod endpoint;
mod figures;
mod kernels;
mod link;
mod pipeline;
mod relay;
mod suite;
mod testbed;
mod traffic;
mod usage;
mod workloads;

use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::FalseyValueParser;
use clap::{Args, value_parser};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

pub use self::kernels::kernels;
pub use self::relay::Relay;
use self::suite::{Servers, Suite};
use self::workloads::Workload;
use super::connection::ConnectionArgs;
use super::output::{printable, say};
use super::shutdown;

const PROGRESS_LINE: &str = "{spinner} {prefix}: {msg} {wide_bar} {human_pos}/{human_len}";
const PROGRESS_TICK: Duration = Duration::from_millis(250);

/// Measure throughput, latency, pacing and memory, beside a bare relay on the same NATS
///
/// It starts private NATS servers unless --nats or --context names yours. There it works in
/// namespaces of its own, and removes their streams afterwards. It fails if a run is lost, repeated,
/// out of order or too early; a missed target is only reported.
#[derive(Args)]
pub struct Bench {
    /// What to measure: workloads, or groups of them
    #[arg(value_name = "WORKLOAD", default_value = "quick", ignore_case = true)]
    #[arg(value_parser = workloads::choices())]
    workloads: Vec<String>,

    /// Multiplies each workload's standard size
    #[arg(long, env = "WEIR_SIZE", value_name = "FACTOR", default_value_t = 1.0)]
    #[arg(value_parser = parse_size)]
    size: f64,

    /// How often weir and the relay take turns at a throughput; the medians are reported
    #[arg(long, env = "WEIR_ROUNDS", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// The size of each event's JSON
    #[arg(long, env = "WEIR_BODY_BYTES", value_name = "N", default_value_t = 200)]
    #[arg(value_parser = value_parser!(u32).range(64..=1_000_000))]
    body_bytes: u32,

    /// The round trips to NATS for the group `distance`, in milliseconds; 0 is plain loopback. The group `floods` takes the first, except for `bulk`
    #[arg(long, env = "WEIR_ROUND_TRIPS", value_name = "MS,...", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u16).range(0..=200))]
    round_trips: Vec<u16>,

    /// Print one JSON document at the end
    #[arg(long, env = "WEIR_JSON", value_parser = FalseyValueParser::new())]
    json: bool,

    /// Start private servers even if NATS_URL or NATS_CONTEXT is set
    #[arg(long, env = "WEIR_PRIVATE", value_parser = FalseyValueParser::new())]
    private: bool,

    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Bench {
    pub async fn run(self) -> Result<()> {
        let stop = shutdown::on_signal()?;
        if cfg!(debug_assertions) {
            tracing::warn!("this is a debug build, which is many times slower than a release");
        }
        let is_private = self.private || !self.connection.names_a_server();
        let workloads = workloads::chosen(&self.workloads, is_private)?;
        let servers = if is_private {
            Servers::private().await?
        } else {
            Servers::shared(self.connection.connect().await?)
        };
        let progress = ProgressBar::new(0).with_style(ProgressStyle::with_template(PROGRESS_LINE)?);
        progress.enable_steady_tick(PROGRESS_TICK);
        let (size, rounds, body_bytes) = (self.size, self.rounds, self.body_bytes as usize);
        let (round_trips, server) = (self.round_trips.clone(), Default::default());
        let suite = Suite { servers, size, rounds, body_bytes, round_trips, progress, server };

        let outcome = stop.run_until_cancelled(self.measure(&suite, &workloads)).await;
        suite.progress.finish_and_clear();
        let cleaned = suite.servers.clean_up().await;
        outcome.context("interrupted")?.and(cleaned)
    }

    async fn measure(&self, suite: &Suite, workloads: &[&Workload]) -> Result<()> {
        let mut results = Vec::new();
        for Workload { name, about, run, .. } in workloads {
            suite.progress.set_prefix(*name);
            let figures =
                run(suite).await.with_context(|| format!("the workload {name} failed"))?;
            let server = suite.server.take();
            if self.json {
                results.push(json!({ "name": name, "nats": server, "figures": figures }));
            } else {
                let server = printable(&server);
                suite.progress.suspend(|| say!("{name}: {about} (NATS {server})\n{figures}"))?;
            }
        }
        if !self.json {
            return Ok(());
        }
        let report = json!({
            "weir": env!("CARGO_PKG_VERSION"),
            "cores": std::thread::available_parallelism().ok(),
            "size": self.size,
            "rounds": self.rounds,
            "body_bytes": self.body_bytes,
            "workloads": results,
        });
        suite.progress.suspend(|| say!("{report:#}"))
    }
}

fn parse_size(text: &str) -> Result<f64, &'static str> {
    let size = text.trim().parse().ok().filter(|size| (0.0001..=100.0).contains(size));
    size.ok_or("give a number from 0.0001 to 100, such as 0.1 for a tenth")
}
