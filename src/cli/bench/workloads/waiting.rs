//! What waiting runs cost, and how soon a node that holds them is back after a crash.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::latency;
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::lab::Lab;
use crate::cli::bench::stage::{Stage, Topology};
use crate::cli::bench::traffic::{self, FLOW, Receiver, Sender, UNREACHED_LIMIT, function};
use crate::cli::bench::usage::Usage;

/// Admits a key's first run and, for as long as a benchmark lasts, no other.
pub const WEEKLY: &str = r#"limit = 1, period = "7d""#;

const PROBE: &str = "probe";
/// So many fresh keys reach every shard.
const PROBES: u64 = 512;
const EVENTS_PER_STEP: u64 = 50_000;
/// For the node to finish its bookkeeping and give back spare memory.
const SETTLING: Duration = Duration::from_secs(6);
const IDLE_WATCH: Duration = Duration::from_secs(5);

pub async fn long_line(lab: &Lab) -> Result<Figures> {
    let mut room = Room::open(lab, 1).await?;
    let idle = latency::sample(lab, &mut room.probe, &mut room.probed).await?;
    room.fill_and_weigh(lab.sized(10_000_000), 64.0).await?;
    let fresh = latency::sample(lab, &mut room.probe, &mut room.probed).await?;
    room.figures.millis("fresh key p50", quantile(&fresh, 0.5));
    let slowdown = latency::ratio_of_medians(&fresh, &idle);
    room.figures.add("fresh key against idle", slowdown, "×").at_most(2.0);
    room.crash_and_close().await
}

pub async fn many_keys(lab: &Lab) -> Result<Figures> {
    let keys = lab.sized(1_000_000);
    let mut room = Room::open(lab, keys).await?;
    room.fill_and_weigh(keys, 500.0).await?;
    room.crash_and_close().await
}

pub async fn restart(lab: &Lab) -> Result<Figures> {
    let mut room = Room::open(lab, 1000).await?;
    room.fill(lab.sized(1_000_000)).await?;
    room.crash_and_close().await
}

pub fn add_server_memory(stage: &Stage, figures: &mut Figures) {
    if let Some(server) = stage.server_usage() {
        figures.megabytes("server memory", server.resident_bytes);
    }
}

/// A node with one function whose runs wait, and another whose runs show that it is serving.
pub struct Room<'a> {
    lab: &'a Lab,
    sender: Sender,
    receiver: Receiver,
    probe: Sender,
    probed: Receiver,
    waiting: u64,
    figures: Figures,
    /// Last, so that its server outlives the connections.
    pub stage: Stage<'a>,
}

impl<'a> Room<'a> {
    async fn open(lab: &'a Lab, keys: u64) -> Result<Self> {
        Self::open_with(lab, keys, "").await
    }

    pub async fn open_with(lab: &'a Lab, keys: u64, more_config: &str) -> Result<Self> {
        let config = function(FLOW, WEEKLY) + &function(PROBE, UNREACHED_LIMIT) + more_config;
        let stage = Stage::weir(lab, &config, Topology::SINGLE).await?;
        let (sender, receiver) = stage.ends(FLOW, keys).await?;
        let (probe, mut probed) = stage.ends(PROBE, u64::MAX).await?;
        probed.progress = indicatif::ProgressBar::hidden();
        let figures = Figures::default();
        Ok(Self { lab, stage, sender, receiver, probe, probed, waiting: 0, figures })
    }

    /// Returns once every shard has dealt with all events so far.
    async fn catch_up(&mut self) -> Result<()> {
        traffic::stream(&mut self.probe, &mut self.probed, PROBES).await.map(drop)
    }

    pub async fn fill(&mut self, waiting: u64) -> Result<()> {
        let (start, keys) = (Instant::now(), self.sender.keys);
        self.lab.step("filling", keys + waiting);
        while self.sender.sent < keys {
            let count = EVENTS_PER_STEP.min(keys - self.sender.sent);
            traffic::stream(&mut self.sender, &mut self.receiver, count).await?;
        }
        while self.waiting < waiting {
            let count = EVENTS_PER_STEP.min(waiting - self.waiting);
            self.sender.send(count).await?;
            self.catch_up().await?;
            self.waiting += count;
            self.lab.progress.inc(count);
        }
        self.figures.count("runs waiting", waiting);
        self.figures.seconds("time to fill", start.elapsed());
        for (name, usage) in [("node", self.stage.usage()), ("server", self.stage.server_usage())] {
            if let Some(usage) = usage {
                self.figures.seconds(&format!("{name} CPU to fill"), usage.cpu);
            }
        }
        Ok(())
    }

    async fn fill_and_weigh(&mut self, waiting: u64, most_bytes_each: f64) -> Result<()> {
        let empty = self.usage()?;
        self.fill(waiting).await?;
        self.lab.step("waiting", 0);
        tokio::time::sleep(SETTLING.mul_f64(self.patience())).await;
        let (settled, watch) = (self.usage()?, IDLE_WATCH.mul_f64(self.patience()));
        tokio::time::sleep(watch).await;
        let full = self.usage()?;

        let grown = full.resident_bytes.saturating_sub(empty.resident_bytes);
        self.figures.megabytes("node memory", full.resident_bytes);
        let each = grown as f64 / waiting as f64;
        self.figures.add("node memory per waiting run", each, "B").at_most(most_bytes_each);
        let busy = (full.cpu - settled.cpu).div_duration_f64(watch);
        self.figures.percent("share of a core while they wait", busy).at_most(2.0);
        add_server_memory(&self.stage, &mut self.figures);
        Ok(())
    }

    /// Times a new node from its start until every shard has admitted a run.
    async fn crash_and_close(mut self) -> Result<Figures> {
        self.lab.step("restarting", 0);
        self.stage.processes.clear();
        let start = Instant::now();
        self.stage.start_node(1)?;
        self.catch_up().await?;
        let restart = self.figures.seconds("admitting again after a crash", start.elapsed());
        // The target is for a million, and in proportion beyond.
        restart.at_most(3.0 * (self.waiting as f64 / 1e6).max(1.0));
        if let Some(usage) = self.stage.usage() {
            self.figures.seconds("node CPU to recover", usage.cpu);
        }
        self.expect_waiting(json!({ "function": FLOW }), self.waiting).await?;
        tokio::try_join!(self.receiver.finish(), self.probed.finish())?;
        Ok(self.figures)
    }

    pub async fn expect_waiting(&self, target: Value, expected: u64) -> Result<()> {
        let waiting = self.stage.call("status", target).await?["waiting"].take();
        ensure!(waiting == expected, "{waiting} of {expected} runs still wait");
        Ok(())
    }

    /// Very small sizes are for trying a workload out, and so wait less.
    fn patience(&self) -> f64 {
        (self.lab.size * 100.0).min(1.0)
    }

    fn usage(&self) -> Result<Usage> {
        self.stage.usage().context("cannot read the node's memory, which needs Linux's /proc")
    }
}
