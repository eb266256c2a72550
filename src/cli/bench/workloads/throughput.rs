//! Runs a second, against the relay's.

use std::time::Duration;

use anyhow::Result;

use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::lab::Lab;
use crate::cli::bench::stage::{Stage, Topology};
use crate::cli::bench::traffic::{self, FLOW, UNREACHED_LIMIT, function};
use crate::cli::bench::usage::Usage;

pub const EVENTS: u64 = 100_000;
/// Sent before the clock starts, so that it times a steady flow.
const WARM_UP_EVENTS: u64 = 5000;

/// Weir and the relay on the same events.
pub struct Race {
    /// It must define the function [`FLOW`].
    pub config: String,
    pub topology: Topology,
    pub keys: u64,
    pub to_workers: bool,
    pub least_percent: f64,
}

impl Default for Race {
    fn default() -> Self {
        Self {
            config: function(FLOW, UNREACHED_LIMIT),
            topology: Topology::SINGLE,
            keys: 1000,
            to_workers: false,
            least_percent: 75.0,
        }
    }
}

pub async fn plain(lab: &Lab) -> Result<Figures> {
    Race::default().run(lab).await
}

pub async fn new_keys(lab: &Lab) -> Result<Figures> {
    Race { keys: u64::MAX, least_percent: 50.0, ..Race::default() }.run(lab).await
}

pub async fn workers(lab: &Lab) -> Result<Figures> {
    let config = function(FLOW, UNREACHED_LIMIT) + "worker = {}\n";
    Race { config, to_workers: true, ..Race::default() }.run(lab).await
}

pub async fn three_nodes(lab: &Lab) -> Result<Figures> {
    let topology = Topology { nodes: 3, replicas: 1 };
    Race { topology, least_percent: 60.0, ..Race::default() }.run(lab).await
}

pub async fn three_replicas(lab: &Lab) -> Result<Figures> {
    let topology = Topology { nodes: 1, replicas: 3 };
    Race { topology, least_percent: 60.0, ..Race::default() }.run(lab).await
}

pub struct Lap {
    pub time: Duration,
    cpu: Option<Duration>,
    server_cpu: Option<Duration>,
}

impl Race {
    pub async fn run(&self, lab: &Lab) -> Result<Figures> {
        let events = lab.sized(EVENTS);
        let (mut relay, mut weir) = (Vec::new(), Vec::new());
        for _ in 0..lab.rounds {
            let stage = Stage::relay(lab, self.topology.replicas).await?;
            let subject = stage.connection.names().runs(FLOW);
            relay.push(self.lap(lab, "the relay", stage, subject).await?);

            let stage = Stage::weir(lab, &self.config, self.topology).await?;
            let names = stage.connection.names();
            let subject =
                if self.to_workers { names.work(&FLOW.parse()?) } else { names.runs(FLOW) };
            weir.push(self.lap(lab, "weir", stage, subject).await?);
        }

        let mut figures = Figures::default();
        figures.count("events", events);
        let rate = |laps: &[Lap]| {
            let times = Vec::from_iter(laps.iter().map(|lap| lap.time));
            events as f64 / quantile(&times, 0.5).as_secs_f64()
        };
        figures.add("weir", rate(&weir), "/s");
        figures.add("relay", rate(&relay), "/s");
        figures
            .percent("share of the relay", rate(&weir) / rate(&relay))
            .at_least(self.least_percent);
        let mut add_cost = |name, laps: &[Lap], cpu: fn(&Lap) -> Option<Duration>| {
            if let Some(costs) = laps.iter().map(cpu).collect::<Option<Vec<_>>>() {
                figures.add(name, quantile(&costs, 0.5).as_secs_f64() * 1e6 / events as f64, "µs");
            }
        };
        add_cost("CPU per run, weir", &weir, |lap| lap.cpu);
        add_cost("CPU per run, server under weir", &weir, |lap| lap.server_cpu);
        add_cost("CPU per run, relay", &relay, |lap| lap.cpu);
        add_cost("CPU per run, server under relay", &relay, |lap| lap.server_cpu);
        Ok(figures)
    }

    pub async fn lap(
        &self,
        lab: &Lab,
        of: &'static str,
        stage: Stage<'_>,
        runs: String,
    ) -> Result<Lap> {
        let (warm_up, events) = (lab.sized(WARM_UP_EVENTS), lab.sized(EVENTS));
        let mut sender = stage.sender(FLOW, self.keys).await?;
        let mut receiver = stage.receiver(runs, self.keys).await?;
        lab.step(of, warm_up + events);
        traffic::stream(&mut sender, &mut receiver, warm_up).await?;

        let before = (stage.usage(), stage.server_usage());
        let time = traffic::stream(&mut sender, &mut receiver, events).await?;
        let spent = |before: Option<Usage>, after: Option<Usage>| Some(after?.cpu - before?.cpu);
        let (cpu, server_cpu) =
            (spent(before.0, stage.usage()), spent(before.1, stage.server_usage()));
        receiver.finish().await?;
        Ok(Lap { time, cpu, server_cpu })
    }
}
