//! A paced key, while another function or an operator keeps the node busy.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::time::{sleep, sleep_until, timeout};

use super::paced::Plan;
use super::{LOOPBACK_AND_TEN, distances, setup, span};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{Sender, UNREACHED_LIMIT, function};
use crate::cli::verb;
use crate::protocol::Stream;

const PACED: &str = "paced";
const PACED_PER_SECOND: u32 = 100;
const KEYS: u64 = 1000;
const FLOOD_EVENTS: u64 = 300_000;
const DRAINED_RUNS: u64 = 100_000;
const DYING_RUNS: u64 = 20_000;
const CALLS: u64 = 10_000;
/// The runs that wait while the calls ask about them.
const RUNS_ASKED_ABOUT: u64 = 10_000;
const MAX_WAIT: Duration = Duration::from_secs(2);
/// The measurement begins this long before the disturbance, so that it holds the first gap.
const LEAD: Duration = Duration::from_millis(100);
/// A disturbance that is not over by then is measured no further. Commands wait as long by default.
const LONGEST: Duration = Duration::from_secs(10);
const ROOMY_LIMIT: &str = "limits = [\"roomy\"]\n\
    [limits.roomy]\nlimit = 100000000\nperiod = \"1s\"\nburst = 100000000\n";

#[derive(Clone, Copy)]
enum Disturbance {
    Flood,
    Drain,
    Cancel,
    Expiry,
    Calls(&'static str),
}

/// Each with its name, and the name of the count that shows how much of it took place.
const DISTURBANCES: [(Disturbance, &str, &str); 7] = [
    (Disturbance::Flood, "flood", "other runs"),
    (Disturbance::Drain, "drain", "other runs"),
    (Disturbance::Cancel, "cancel", "dead letters"),
    (Disturbance::Expiry, "expiry", "dead letters"),
    (Disturbance::Calls("status"), "status", "calls answered"),
    (Disturbance::Calls("list"), "list", "calls answered"),
    (Disturbance::Calls("explain"), "explain", "calls answered"),
];

pub async fn paced_key(suite: &Suite) -> Result<Figures> {
    let mut figures = Figures::default();
    for distance in distances(suite, LOOPBACK_AND_TEN) {
        for disturbance in DISTURBANCES {
            measure(suite, distance, disturbance, &mut figures).await?;
        }
    }
    Ok(figures)
}

/// Each disturbance has a new node, so that what is left of one does not count against the next.
async fn measure(
    suite: &Suite,
    distance: Distance,
    (disturbance, name, counted): (Disturbance, &'static str, &str),
    figures: &mut Figures,
) -> Result<()> {
    let neighbour = setup::name_beside(PACED)?;
    let config = function(PACED, &format!("limit = {PACED_PER_SECOND}, period = \"1s\""))
        + &function(&neighbour, UNREACHED_LIMIT)
        + &disturbance.config();
    let testbed = &setup::start(suite, &config, Topology::at(distance)).await?;
    let sender = testbed.sender(&neighbour, KEYS).await?;
    let mut neighbour = Neighbour { testbed, function: neighbour, sender, disturbance };
    let request = neighbour.prepare().await?;

    let plan =
        Plan { function: PACED.into(), per_second: PACED_PER_SECOND, keys: 1, to_workers: false };
    let mut paced = plan.fill(testbed, (span(suite) + LONGEST) * 3).await?;
    suite.step(name, 0);
    sleep_until((paced.release(testbed).await? + span(suite) / 4).into()).await;
    neighbour.await_expiry().await?;

    let start = Instant::now();
    sleep(LEAD).await;
    let count = neighbour.disturb(&request).await?;
    let pace = paced.pace(start..Instant::now().max(start + span(suite))).await?;

    figures.percent(format!("{distance}, {name}, share"), pace.share).at_least(99.5);
    figures.millis(format!("{distance}, {name}, longest gap"), pace.longest_gap).at_most(100.0);
    figures.millis(format!("{distance}, {name}, earliness"), pace.earliness);
    figures.count(&format!("{distance}, {name}, {counted}"), count);
    Ok(())
}

impl Disturbance {
    fn config(self) -> String {
        match self {
            Self::Drain => ROOMY_LIMIT.into(),
            Self::Expiry => format!("max_wait = \"{}s\"\n", MAX_WAIT.as_secs()),
            Self::Flood | Self::Cancel | Self::Calls(_) => String::new(),
        }
    }
}

struct Neighbour<'a> {
    testbed: &'a Testbed<'a>,
    function: String,
    sender: Sender,
    disturbance: Disturbance,
}

impl Neighbour<'_> {
    /// Builds the neighbour's backlog. Returns the request, if the disturbance is a verb.
    async fn prepare(&mut self) -> Result<Value> {
        let (testbed, whole) = (self.testbed, json!({ "function": self.function }));
        match self.disturbance {
            Disturbance::Flood => {}
            Disturbance::Drain => self.fill(DRAINED_RUNS).await?,
            Disturbance::Cancel => {
                self.send_dying_runs().await?;
                setup::fill(testbed, &self.function, &mut self.sender, 0).await?;
            }
            Disturbance::Expiry => setup::control(testbed, "pause", &self.function).await?,
            Disturbance::Calls(_) => self.fill(RUNS_ASKED_ABOUT).await?,
        }
        if let Disturbance::Calls("explain") = self.disturbance {
            let listed = setup::call(testbed, "list", whole).await?;
            return Ok(json!({ "run_id": listed["runs"][0]["run_id"] }));
        }
        Ok(whole)
    }

    async fn fill(&mut self, standard: u64) -> Result<()> {
        let runs = self.testbed.suite.sized(standard);
        setup::fill(self.testbed, &self.function, &mut self.sender, runs).await
    }

    /// Half of the runs wait on the paced key's shard, and the others on all shards, because one
    /// long line and many short ones burden a node in different ways.
    async fn send_dying_runs(&mut self) -> Result<()> {
        setup::control(self.testbed, "pause", &self.function).await?;
        for keys in [1, KEYS] {
            self.sender.keys = keys;
            self.sender.send(self.testbed.suite.sized(DYING_RUNS / 2)).await?;
        }
        Ok(())
    }

    /// If the disturbance is an expiry, sends the runs and waits until the first is about to expire.
    async fn await_expiry(&mut self) -> Result<()> {
        if let Disturbance::Expiry = self.disturbance {
            let due = Instant::now() + MAX_WAIT - LEAD;
            self.send_dying_runs().await?;
            sleep_until(due.into()).await;
        }
        Ok(())
    }

    /// Returns once the disturbance is over or has had its time, with the count for the report.
    async fn disturb(&mut self, request: &Value) -> Result<u64> {
        let (testbed, suite) = (self.testbed, self.testbed.suite);
        let end = Instant::now() + span(suite);
        match self.disturbance {
            Disturbance::Flood => {
                let sending = timeout(span(suite), self.sender.send(suite.sized(FLOOD_EVENTS)));
                sending.await.unwrap_or(Ok(()))?;
                self.runs_stored_by(end).await
            }
            Disturbance::Drain => {
                setup::control(testbed, "resume", &self.function).await?;
                self.runs_stored_by(end).await
            }
            Disturbance::Cancel => {
                // The letters show what a cancel has done, even if its answer is an error.
                let cancelling = self.call("cancel", request);
                tokio::join!(cancelling, setup::dead_letters(testbed, self.sender.sent, LONGEST)).1
            }
            Disturbance::Expiry => setup::dead_letters(testbed, self.sender.sent, LONGEST).await,
            Disturbance::Calls(verb) => {
                let calls = (0..suite.sized(CALLS)).map(|_| self.call(verb, request));
                let answers = FuturesUnordered::from_iter(calls);
                Ok(answers.fold(0, async |count, is_ok| count + u64::from(is_ok)).await)
            }
        }
    }

    /// Returns whether the verb succeeded in time.
    async fn call(&self, verb: &str, request: &Value) -> bool {
        verb::call::<IgnoredAny>(&self.testbed.connection, verb, request, LONGEST).await.is_ok()
    }

    async fn runs_stored_by(&self, end: Instant) -> Result<u64> {
        sleep_until(end.into()).await;
        let Testbed { connection, .. } = self.testbed;
        let names = connection.names();
        let stream = connection.jetstream().get_stream_no_info(names.stream(Stream::Runs)).await?;
        let mut subjects = stream.info_with_subjects(names.admitted(&self.function)).await?;
        Ok(subjects.next().await.transpose()?.map_or(0, |(_, runs)| runs as u64))
    }
}
