//! What waiting runs cost, and how soon a node that holds them is back after a crash.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::latency;
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, UNREACHED_LIMIT, function};
use crate::cli::bench::usage::Usage;

/// Admits a key's first run and, for as long as a benchmark lasts, no other.
pub const WEEKLY: &str = r#"limit = 1, period = "7d""#;

pub const PROBE: &str = "probe";
/// This many fresh keys reach every shard: the chance that one of 16 gets none is below 10^-13.
pub const PROBES: u64 = 512;
const EVENTS_PER_STEP: u64 = 50_000;
/// Time for the node to finish its compaction and give back spare memory.
const SETTLING: Duration = Duration::from_secs(6);
const IDLE_WATCH: Duration = Duration::from_secs(5);

pub async fn long_line(suite: &Suite) -> Result<Figures> {
    let mut waiting = WaitingRuns::open(suite, 1, "").await?;
    let idle = latency::sample(suite, &mut waiting.probe).await?;
    waiting.fill_and_measure(suite.sized(10_000_000), 43.0).await?;
    let fresh = latency::sample(suite, &mut waiting.probe).await?;
    waiting.figures.millis("fresh key p50", quantile(&fresh, 0.5));
    let slowdown = latency::ratio_of_medians(&fresh, &idle);
    waiting.figures.add("fresh key against idle", slowdown, "×").at_most(2.0);
    waiting.crash_and_close().await
}

pub async fn many_keys(suite: &Suite) -> Result<Figures> {
    let keys = suite.sized(1_000_000);
    let mut waiting = WaitingRuns::open(suite, keys, "").await?;
    waiting.fill_and_measure(keys, 500.0).await?;
    waiting.crash_and_close().await
}

pub async fn restart(suite: &Suite) -> Result<Figures> {
    let mut waiting = WaitingRuns::open(suite, 1000, "").await?;
    waiting.fill(suite.sized(1_000_000)).await?;
    waiting.crash_and_close().await
}

pub fn add_server_memory(testbed: &Testbed, figures: &mut Figures) {
    if let Some(server) = testbed.server_usage() {
        figures.megabytes("server memory", server.resident_bytes);
    }
}

/// A node with one function whose runs wait, and another whose runs show that it is serving.
pub struct WaitingRuns<'a> {
    flow: Flow,
    probe: Flow,
    waiting: u64,
    figures: Figures,
    /// The testbed is the last field, so that its server outlives the connections.
    pub testbed: Testbed<'a>,
}

impl<'a> WaitingRuns<'a> {
    pub async fn open(suite: &'a Suite, keys: u64, more_config: &str) -> Result<Self> {
        let config = function(FLOW, WEEKLY) + &function(PROBE, UNREACHED_LIMIT) + more_config;
        let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
        let flow = testbed.flow(FLOW, keys).await?;
        let mut probe = testbed.flow(PROBE, u64::MAX).await?;
        probe.receiver.progress = indicatif::ProgressBar::hidden();
        Ok(Self { flow, probe, waiting: 0, figures: Figures::default(), testbed })
    }

    /// Returns once every shard has dealt with all events so far.
    async fn catch_up(&mut self) -> Result<()> {
        self.probe.stream(PROBES).await.map(drop)
    }

    pub async fn fill(&mut self, waiting: u64) -> Result<()> {
        let (start, keys) = (Instant::now(), self.flow.sender.keys);
        self.testbed.suite.step("filling", keys + waiting);
        while self.flow.sender.sent < keys {
            self.flow.stream(EVENTS_PER_STEP.min(keys - self.flow.sender.sent)).await?;
        }
        while self.waiting < waiting {
            let count = EVENTS_PER_STEP.min(waiting - self.waiting);
            self.flow.sender.send(count).await?;
            self.catch_up().await?;
            self.waiting += count;
            self.testbed.suite.progress.inc(count);
        }
        self.figures.count("runs waiting", waiting);
        self.figures.seconds("time to fill", start.elapsed());
        let (node, server) = (self.testbed.usage(), self.testbed.server_usage());
        for (name, usage) in [("node CPU to fill", node), ("server CPU to fill", server)] {
            let Some(usage) = usage else { continue };
            self.figures.seconds(name, usage.cpu);
        }
        Ok(())
    }

    async fn fill_and_measure(&mut self, waiting: u64, most_bytes_each: f64) -> Result<()> {
        let empty = self.usage()?;
        self.fill(waiting).await?;
        self.testbed.suite.step("waiting", 0);
        // Very small sizes are for trying a workload out, and so wait less.
        let wait_factor = (self.testbed.suite.size * 100.0).min(1.0);
        tokio::time::sleep(SETTLING.mul_f64(wait_factor)).await;
        let (settled, watch) = (self.usage()?, IDLE_WATCH.mul_f64(wait_factor));
        tokio::time::sleep(watch).await;
        let full = self.usage()?;

        let grown = full.resident_bytes.saturating_sub(empty.resident_bytes);
        self.figures.megabytes("node memory", full.resident_bytes);
        let each = grown as f64 / waiting as f64;
        self.figures.add("node memory per waiting run", each, "B").at_most(most_bytes_each);
        let busy = (full.cpu - settled.cpu).div_duration_f64(watch);
        self.figures.percent("share of a core while they wait", busy).at_most(2.0);
        add_server_memory(&self.testbed, &mut self.figures);
        Ok(())
    }

    /// Times a new node from its start until every shard has admitted a run.
    async fn crash_and_close(mut self) -> Result<Figures> {
        self.testbed.suite.step("restarting", 0);
        self.testbed.processes.clear();
        let start = Instant::now();
        self.testbed.start_node(1)?;
        self.catch_up().await?;
        let restart = self.figures.seconds("admitting again after a crash", start.elapsed());
        // The target is for a million, and in proportion beyond.
        restart.at_most(3.0 * (self.waiting as f64 / 1e6).max(1.0));
        if let Some(usage) = self.testbed.usage() {
            self.figures.seconds("node CPU to recover", usage.cpu);
        }
        self.expect_waiting(json!({ "function": FLOW }), self.waiting).await?;
        tokio::try_join!(self.flow.receiver.finish(), self.probe.receiver.finish())?;
        Ok(self.figures)
    }

    pub async fn expect_waiting(&self, target: Value, expected: u64) -> Result<()> {
        let waiting = self.testbed.call("status", target).await?["waiting"].take();
        ensure!(waiting == expected, "{waiting} of {expected} runs still wait");
        Ok(())
    }

    fn usage(&self) -> Result<Usage> {
        self.testbed.usage().context("cannot read the node's memory, which needs Linux's /proc")
    }
}
