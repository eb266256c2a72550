//! The share of its rate that a key or a named limit with a backlog gets.

use anyhow::Result;
use futures_util::future::try_join_all;

use super::paced::Plan;
use super::{LOOPBACK_AND_TEN, NEAR_TO_FAR, distances, setup, span};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{UNREACHED_LIMIT, function};

/// Three keys for each of the 16 shards on average, so that every node has some.
const KEYS_OF_A_LIMIT: u64 = 48;
/// Enough for 10,000 runs a second whose answers take 10 s, so that it never holds up a run.
const WORKER: &str = "worker = { max_in_flight = 100000 }\n";

/// What is paced, and at how many runs a second.
#[derive(Clone, Copy)]
enum Case {
    Subscribers(u32),
    Workers(u32),
    Limit(u32),
}

pub async fn keys(suite: &Suite) -> Result<Figures> {
    use Case::{Subscribers, Workers};
    // The cases of one turn run at once. The fastest run alone, since each needs much of a core.
    let turns: [&[Case]; 4] = [
        &[Subscribers(10), Workers(10), Subscribers(100), Workers(100)],
        &[Subscribers(2000), Workers(2000)],
        &[Subscribers(10_000)],
        &[Workers(10_000)],
    ];
    let mut report = Report { suite, least_percent: 99.5, figures: Figures::default() };
    for distance in distances(suite, NEAR_TO_FAR) {
        report.add(&distance.to_string(), Topology::at(distance), &turns).await?;
    }
    Ok(report.figures)
}

pub async fn limits(suite: &Suite) -> Result<Figures> {
    let turns: [&[Case]; 2] = [&[Case::Limit(100)], &[Case::Limit(2000)]];
    let mut report = Report { suite, least_percent: 99.0, figures: Figures::default() };
    for distance in distances(suite, NEAR_TO_FAR) {
        let topology = Topology { nodes: 3, ..Topology::at(distance) };
        report.add(&distance.to_string(), topology, &turns).await?;
    }
    Ok(report.figures)
}

pub async fn settings(suite: &Suite) -> Result<Figures> {
    let mut settings = Vec::new();
    for distance in distances(suite, &[10]).into_iter().filter(|it| *it != Distance::LOOPBACK) {
        let varying = Distance { jitter: distance.round_trip / 2, ..distance };
        settings.push(("varying", Topology::at(varying)));
    }
    for topology in distances(suite, LOOPBACK_AND_TEN).into_iter().map(Topology::at) {
        settings.push(("three replicas", Topology { replicas: 3, ..topology }));
        settings.push(("sync always", Topology { syncs_always: true, ..topology }));
    }
    let mut report = Report { suite, least_percent: 99.0, figures: Figures::default() };
    for (name, topology) in settings {
        let (label, topology) =
            (format!("{}, {name}", topology.distance), Topology { nodes: 3, ..topology });
        report.add(&label, topology, &[&[Case::Subscribers(100), Case::Limit(100)]]).await?;
    }
    Ok(report.figures)
}

struct Report<'a> {
    suite: &'a Suite,
    least_percent: f64,
    figures: Figures,
}

impl Report<'_> {
    /// Measures the turns one after another, on the same nodes.
    async fn add(&mut self, label: &str, topology: Topology, turns: &[&[Case]]) -> Result<()> {
        let config = String::from_iter(turns.iter().copied().flatten().map(|case| case.config()));
        let testbed = setup::start(self.suite, &config, topology).await?;
        for cases in turns {
            self.add_turn(label, &testbed, cases).await?;
        }
        Ok(())
    }

    async fn add_turn(&mut self, label: &str, testbed: &Testbed<'_>, cases: &[Case]) -> Result<()> {
        // The first fifth of the time is left out, because only the steady rate is promised.
        let (warm_up, span) = (span(self.suite) / 4, span(self.suite));
        let plans = Vec::from_iter(cases.iter().map(|case| case.plan()));
        let lasting = (warm_up + span).mul_f64(1.2);
        let mut backlogs = try_join_all(plans.iter().map(|it| it.fill(testbed, lasting))).await?;

        self.suite.step("pacing", 0);
        let measuring = backlogs.iter_mut().map(async |backlog| {
            let start = backlog.release(testbed).await? + warm_up;
            backlog.pace(start..start + span).await
        });
        let paces = try_join_all(measuring).await?;
        // What is left of a backlog must not disturb the next turn.
        try_join_all(plans.iter().map(|it| setup::control(testbed, "pause", &it.function))).await?;

        for (case, pace) in cases.iter().zip(paces) {
            let name = format!("{label}, {}", case.label());
            self.figures.percent(format!("{name}, share"), pace.share).at_least(self.least_percent);
            self.figures.millis(format!("{name}, earliness"), pace.earliness);
        }
        Ok(())
    }
}

impl Case {
    fn label(self) -> String {
        match self {
            Self::Subscribers(per_second) => format!("key at {per_second} to subscribers"),
            Self::Workers(per_second) => format!("key at {per_second} to workers"),
            Self::Limit(per_second) => format!("limit at {per_second}"),
        }
    }

    fn plan(self) -> Plan {
        let (Self::Subscribers(per_second) | Self::Workers(per_second) | Self::Limit(per_second)) =
            self;
        Plan {
            function: self.label().replace(' ', "-"),
            per_second,
            keys: if matches!(self, Self::Limit(_)) { KEYS_OF_A_LIMIT } else { 1 },
            to_workers: matches!(self, Self::Workers(_)),
        }
    }

    fn config(self) -> String {
        let Plan { function: name, per_second, .. } = self.plan();
        let rate = format!("limit = {per_second}, period = \"1s\", burst = 1");
        match self {
            Self::Subscribers(_) => function(&name, &rate),
            Self::Workers(_) => function(&name, &rate) + WORKER,
            Self::Limit(_) => {
                let limit = format!("[limits.{name}]\n{}\n", rate.replace(", ", "\n"));
                function(&name, UNREACHED_LIMIT) + &format!("limits = [\"{name}\"]\n") + &limit
            }
        }
    }
}
