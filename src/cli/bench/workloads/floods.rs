//! Floods of events: how soon they are in their lines, and what they do to other keys.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::pacing::Backlog;
use super::throughput::relay_rate;
use super::waiting::{PROBE, PROBES, WEEKLY};
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, UNREACHED_LIMIT, function};

const KEYS: u64 = 1000;
const BULK_EVENTS: u64 = 1_000_000;
const SINGLE_EVENTS: u64 = 500_000;
const RANKED_RUNS: u64 = 200_000;
const TEN_A_SECOND: &str = r#"limit = 10, period = "1s""#;
/// Scatters the runs of each of 1,000 priorities over the whole line.
const PRIORITIES: &str = "priority = 'event.data.n * 617 % 1000'\n";

const PACED_PER_SECOND: u32 = 100;
/// The paced key's backlog outlasts a flood of ten minutes.
const PACED_RUNS: u64 = 60_000;

#[derive(Clone, Copy)]
enum Flood {
    /// In bulk, until all runs have reached a subscriber.
    BulkThrough,
    /// In bulk, on so many keys, until all runs wait in their lines.
    BulkWaiting(u64),
    /// Single events under that throttle. What is timed is the wait of a new key behind them.
    Single(&'static str),
    /// A paused line is resumed, and its runs have this further setting.
    Drain(&'static str),
}

pub async fn bulk_waiting(suite: &Suite) -> Result<Figures> {
    let (mut figures, relay) = (Figures::default(), relay_rate(suite, topology(suite)).await?);
    figures.count("events", suite.sized(BULK_EVENTS));
    figures.add("relay", relay, "/s");
    for (name, keys, least_percent) in [("many keys", KEYS, 500.0), ("one key", 1, 400.0)] {
        let time = Flood::BulkWaiting(keys).median_time(suite).await?;
        let rate = suite.sized(BULK_EVENTS) as f64 / time.as_secs_f64();
        figures.add(name, rate, "/s");
        figures
            .percent(format!("{name}, share of the relay"), rate / relay)
            .at_least(least_percent);
    }
    Ok(figures)
}

pub async fn fresh_key(suite: &Suite) -> Result<Figures> {
    let (mut figures, events) = (Figures::default(), suite.sized(SINGLE_EVENTS));
    let relay_seconds = events as f64 / relay_rate(suite, topology(suite)).await?;
    figures.count("events", events);
    figures.add("the relay's time for them", relay_seconds, "s");
    let throttles =
        [("waiting", WEEKLY), ("at 10 a second", TEN_A_SECOND), ("free", UNREACHED_LIMIT)];
    for (name, throttle) in throttles {
        let alone = Flood::Single(throttle).median_time(suite).await?;
        figures.seconds(&format!("flood {name}"), alone).at_most(relay_seconds / 10.0);
        let (beside, share) = Flood::Single(throttle).medians_beside_paced_key(suite).await?;
        figures
            .seconds(&format!("flood {name}, with a paced key"), beside)
            .at_most(relay_seconds / 10.0);
        figures.percent(format!("flood {name}, the paced key's rate"), share).at_least(99.5);
    }
    Ok(figures)
}

pub async fn priorities(suite: &Suite) -> Result<Figures> {
    let one = Flood::Drain("").median_time(suite).await?;
    let many = Flood::Drain(PRIORITIES).median_time(suite).await?;
    let mut figures = Figures::default();
    figures.count("runs", suite.sized(RANKED_RUNS));
    figures.seconds("one priority", one);
    figures.seconds("many priorities", many);
    figures.add("many against one", many.div_duration_f64(one), "×").at_most(2.0);
    Ok(figures)
}

pub async fn paced_key(suite: &Suite) -> Result<Figures> {
    let mut figures = Figures::default();
    for (name, flood) in [
        ("bulk", Flood::BulkThrough),
        ("waiting on many keys", Flood::BulkWaiting(KEYS)),
        ("waiting on one key", Flood::BulkWaiting(1)),
        ("priorities", Flood::Drain(PRIORITIES)),
    ] {
        let (time, share) = flood.medians_beside_paced_key(suite).await?;
        figures.seconds(&format!("{name}, the flood's time"), time);
        figures.percent(format!("{name}, the paced key's rate"), share).at_least(99.5);
    }
    Ok(figures)
}

impl Flood {
    async fn median_time(self, suite: &Suite) -> Result<Duration> {
        let mut times = Vec::new();
        for _ in 0..suite.rounds {
            let (testbed, mut flow, mut probe) = self.set_up(suite).await?;
            times.push(self.run(&testbed, &mut flow, &mut probe).await?);
        }
        Ok(quantile(&times, 0.5))
    }

    /// The time, and the share of its rate that the key gets from the flood's start to its end.
    async fn medians_beside_paced_key(self, suite: &Suite) -> Result<(Duration, f64)> {
        let (mut times, mut shares) = (Vec::new(), Vec::new());
        for _ in 0..suite.rounds {
            let (testbed, mut flow, mut probe) = self.set_up(suite).await?;
            let runs = suite.sized(PACED_RUNS).max(1000);
            let mut backlog = Backlog::release(&testbed, PACED_PER_SECOND, runs).await?;
            times.push(backlog.beside(self.run(&testbed, &mut flow, &mut probe)).await?);
            shares.push(backlog.pace()?.share);
        }
        shares.sort_by(f64::total_cmp);
        Ok((quantile(&times, 0.5), shares[(shares.len() - 1) / 2]))
    }

    /// Gives the flood's flow, and that of a function whose keys are all new.
    async fn set_up(self, suite: &Suite) -> Result<(Testbed<'_>, Flow, Flow)> {
        let (config, keys) = match self {
            Self::BulkThrough => (function(FLOW, UNREACHED_LIMIT), KEYS),
            Self::BulkWaiting(keys) => (function(FLOW, WEEKLY), keys),
            Self::Single(throttle) => (function(FLOW, throttle), KEYS),
            Self::Drain(setting) => (function(FLOW, UNREACHED_LIMIT) + setting, 1),
        };
        let others = function(PROBE, UNREACHED_LIMIT) + &Backlog::config(PACED_PER_SECOND);
        let testbed = Testbed::weir(suite, &(config + &others), topology(suite)).await?;
        let (mut flow, mut probe) =
            (testbed.flow(FLOW, keys).await?, testbed.flow(PROBE, u64::MAX).await?);
        if !matches!(self, Self::Single(_)) {
            flow.sender.use_bulk(&testbed.connection.names());
        }
        if let Self::Drain(_) = self {
            testbed.call("pause", json!({ "function": FLOW })).await?;
            flow.sender.send(suite.sized(RANKED_RUNS)).await?;
        }
        probe.stream(PROBES).await?;
        suite.step("flooding", 0);
        Ok((testbed, flow, probe))
    }

    async fn run(
        self,
        testbed: &Testbed<'_>,
        flow: &mut Flow,
        probe: &mut Flow,
    ) -> Result<Duration> {
        let (suite, start) = (testbed.suite, Instant::now());
        match self {
            Self::BulkThrough => flow.stream(suite.sized(SINGLE_EVENTS)).await,
            Self::BulkWaiting(keys) => {
                let events = suite.sized(BULK_EVENTS).max(keys);
                flow.sender.send(events).await?;
                probe.stream(PROBES).await?;
                let time = start.elapsed();
                // Each key's first run starts at once.
                flow.receiver.receive(keys).await?;
                let status = testbed.call("status", json!({ "function": FLOW })).await?;
                let (waiting, expected) = (&status["waiting"], events - keys);
                ensure!(*waiting == expected, "{waiting} of {expected} runs wait");
                Ok(time)
            }
            Self::Single(_) => {
                let fresh = async {
                    flow.sender.send(suite.sized(SINGLE_EVENTS)).await?;
                    probe.stream(1).await
                };
                tokio::select! {
                    wait = fresh => wait,
                    Err(error) = flow.receiver.receive(u64::MAX) => Err(error),
                }
            }
            Self::Drain(setting) => {
                let runs = suite.sized(RANKED_RUNS);
                testbed.call("resume", json!({ "function": FLOW })).await?;
                match setting {
                    PRIORITIES => flow.receiver.receive_ranked(runs, priority).await?,
                    _ => flow.receiver.receive(runs).await?,
                }
                Ok(start.elapsed())
            }
        }
    }
}

/// What [`PRIORITIES`] gives a run.
fn priority(n: u32) -> u64 {
    u64::from(n) * 617 % 1000
}

/// On loopback, or as far away as the first of `--round-trips`.
fn topology(suite: &Suite) -> Topology {
    Topology::at(Distance::millis(suite.round_trips.first().copied().unwrap_or(0)))
}
