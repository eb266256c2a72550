//! Runs a second, against the relay's.

use std::time::Duration;

use anyhow::Result;

use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, UNREACHED_LIMIT, function};
use crate::cli::bench::usage::Usage;

pub const EVENTS: u64 = 100_000;
/// These events are sent before the clock starts, so that it times a steady flow.
pub const WARM_UP_EVENTS: u64 = 5000;

/// Weir and the relay on the same events.
pub struct Comparison {
    /// The configuration, which must define the function [`FLOW`].
    pub config: String,
    pub topology: Topology,
    pub keys: u64,
    pub to_workers: bool,
    /// Weir gets its events in bulk. The relay that it is held to does not.
    pub in_bulk: bool,
    pub least_percent: f64,
}

impl Default for Comparison {
    fn default() -> Self {
        Self {
            config: function(FLOW, UNREACHED_LIMIT),
            topology: Topology::SINGLE,
            keys: 1000,
            to_workers: false,
            in_bulk: false,
            least_percent: 75.0,
        }
    }
}

pub async fn plain(suite: &Suite) -> Result<Figures> {
    Comparison { least_percent: 90.0, ..Comparison::default() }.run(suite).await
}

pub async fn bulk(suite: &Suite) -> Result<Figures> {
    Comparison { in_bulk: true, least_percent: 125.0, ..Comparison::default() }.run(suite).await
}

pub async fn new_keys(suite: &Suite) -> Result<Figures> {
    Comparison { keys: u64::MAX, least_percent: 50.0, ..Comparison::default() }.run(suite).await
}

pub async fn workers(suite: &Suite) -> Result<Figures> {
    let config = function(FLOW, UNREACHED_LIMIT) + "worker = {}\n";
    Comparison { config, to_workers: true, ..Comparison::default() }.run(suite).await
}

pub async fn three_nodes(suite: &Suite) -> Result<Figures> {
    let topology = Topology { nodes: 3, ..Topology::SINGLE };
    Comparison { topology, least_percent: 60.0, ..Comparison::default() }.run(suite).await
}

pub async fn three_replicas(suite: &Suite) -> Result<Figures> {
    let topology = Topology { replicas: 3, ..Topology::SINGLE };
    Comparison { topology, least_percent: 60.0, ..Comparison::default() }.run(suite).await
}

pub struct Trial {
    pub time: Duration,
    cpu: Option<Duration>,
    server_cpu: Option<Duration>,
}

impl Comparison {
    pub async fn run(&self, suite: &Suite) -> Result<Figures> {
        let events = suite.sized(EVENTS);
        let (mut relay, mut weir, mut splitting) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..suite.rounds {
            relay.push(self.trial_of_relay(suite).await?);
            weir.push(self.trial_of_weir(suite, "weir").await?);
            if self.in_bulk {
                let testbed = Testbed::relay(suite, self.topology).await?;
                splitting.push(self.trial("a relay that splits", testbed).await?);
            }
        }

        let mut figures = Figures::default();
        figures.count("events", events);
        let rate = |trials: &[Trial]| median_rate(suite, trials.iter().map(|it| it.time).collect());
        against_the_relay(&mut figures, rate(&weir), rate(&relay), self.least_percent);
        if self.in_bulk {
            figures.percent("the same for a relay that splits", rate(&splitting) / rate(&relay));
        }
        let mut add_cost = |name, trials: &[Trial], cpu: fn(&Trial) -> Option<Duration>| {
            if let Some(costs) = trials.iter().map(cpu).collect::<Option<Vec<_>>>() {
                figures.add(name, quantile(&costs, 0.5).as_secs_f64() * 1e6 / events as f64, "µs");
            }
        };
        add_cost("CPU per run, weir", &weir, |trial| trial.cpu);
        add_cost("CPU per run, server under weir", &weir, |trial| trial.server_cpu);
        add_cost("CPU per run, relay", &relay, |trial| trial.cpu);
        add_cost("CPU per run, server under relay", &relay, |trial| trial.server_cpu);
        Ok(figures)
    }

    pub async fn trial_of_relay(&self, suite: &Suite) -> Result<Trial> {
        let plain = Self { keys: self.keys, ..Self::default() };
        plain.trial("the relay", Testbed::relay(suite, self.topology).await?).await
    }

    pub async fn trial_of_weir(&self, suite: &Suite, of: &'static str) -> Result<Trial> {
        let testbed = Testbed::weir(suite, &self.config, self.topology).await?;
        self.trial(of, testbed).await
    }

    async fn trial(&self, of: &'static str, testbed: Testbed<'_>) -> Result<Trial> {
        let (suite, names) = (testbed.suite, testbed.connection.names());
        let (warm_up, events) = (suite.sized(WARM_UP_EVENTS), suite.sized(EVENTS));
        let runs = if self.to_workers { names.work(&FLOW.parse()?) } else { names.runs(FLOW) };
        let mut flow = testbed.flow_to(runs, FLOW, self.keys).await?;
        if self.in_bulk {
            flow.sender.use_bulk(&names);
        }
        suite.step(of, warm_up + events);
        flow.stream(warm_up).await?;

        let before = (testbed.usage(), testbed.server_usage());
        let time = flow.stream(events).await?;
        let spent = |before: Option<Usage>, after: Option<Usage>| Some(after?.cpu - before?.cpu);
        let (cpu, server_cpu) =
            (spent(before.0, testbed.usage()), spent(before.1, testbed.server_usage()));
        flow.receiver.finish().await?;
        Ok(Trial { time, cpu, server_cpu })
    }
}

/// Events a second, by the median of the times that the trials took.
pub fn median_rate(suite: &Suite, times: Vec<Duration>) -> f64 {
    suite.sized(EVENTS) as f64 / quantile(&times, 0.5).as_secs_f64()
}

pub fn against_the_relay(figures: &mut Figures, weir: f64, relay: f64, least_percent: f64) {
    figures.add("weir", weir, "/s");
    figures.add("relay", relay, "/s");
    figures.percent("share of the relay", weir / relay).at_least(least_percent);
}

/// The plain relay's events a second, by the median of the rounds.
pub async fn relay_rate(suite: &Suite, topology: Topology) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..suite.rounds {
        times.push(
            Comparison { topology, ..Comparison::default() }.trial_of_relay(suite).await?.time,
        );
    }
    Ok(median_rate(suite, times))
}
