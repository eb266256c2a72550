//! How soon a large cancel answers, and how long it holds up the runs that follow it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::timeout;

use super::{LOOPBACK_AND_TEN, distances, setup};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, KEY_PREFIX, UNREACHED_LIMIT, body, function};
use crate::protocol::Stream;

const SHORT_LINE: u64 = 5000;
const LONG_LINE: u64 = 150_000;
/// The key's next turn is never more than 10 ms away.
const RATE: &str = r#"limit = 100, period = "1s""#;
/// A run starts at its turn if it is no later than the longest gap that a paced key may have.
const LONGEST_GAP: Duration = Duration::from_millis(100);
/// An idle run may take the relay's round trip, and three more.
const IDLE_ROUND_TRIPS: u32 = 4;
/// A run that has not come by then is reported with this delay.
const LONGEST_DELAY: Duration = Duration::from_secs(30);

pub async fn large(suite: &Suite) -> Result<Figures> {
    let mut figures = Figures::default();
    for distance in distances(suite, &[10]) {
        time_the_answer(suite, distance, &mut figures).await?;
    }
    for distance in distances(suite, LOOPBACK_AND_TEN) {
        time_the_next_runs(suite, distance, &mut figures).await?;
    }
    Ok(figures)
}

async fn time_the_answer(suite: &Suite, distance: Distance, figures: &mut Figures) -> Result<()> {
    let testbed = setup::start(suite, &function(FLOW, RATE), Topology::at(distance)).await?;
    let runs = suite.sized(SHORT_LINE);
    setup::fill(&testbed, FLOW, &mut testbed.sender(FLOW, 1).await?, runs).await?;
    let (time, cancelled) = cancel(&testbed).await;
    figures.seconds(&format!("{distance}, short line, answer"), time).at_most(1.0);
    figures.count(&format!("{distance}, short line, cancelled"), cancelled).at_least(runs as f64);
    Ok(())
}

async fn time_the_next_runs(
    suite: &Suite,
    distance: Distance,
    figures: &mut Figures,
) -> Result<()> {
    let neighbour = setup::name_beside(FLOW)?;
    let config = function(FLOW, RATE) + &function(&neighbour, UNREACHED_LIMIT);
    let testbed = setup::start(suite, &config, Topology::at(distance)).await?;
    let (mut own, mut other) = (testbed.flow(FLOW, 1).await?, testbed.flow(&neighbour, 1).await?);
    setup::fill(&testbed, FLOW, &mut own.sender, suite.sized(LONG_LINE)).await?;
    // The key resumes before the cancel, because a later `resume` might wait for the dead letters
    // and so hide the delay.
    setup::control(&testbed, "resume", FLOW).await?;

    let (time, cancelled) = cancel(&testbed).await;
    let (own, other) = tokio::try_join!(delay(&mut own), delay(&mut other))?;
    let letters = testbed.stream(Stream::Dead).await?.messages;

    let name = |figure| format!("{distance}, long line, {figure}");
    figures.seconds(&name("answer"), time);
    figures.count(&name("cancelled"), cancelled);
    let most = (LONGEST_GAP + distance.round_trip * IDLE_ROUND_TRIPS).as_millis() as f64;
    figures.millis(name("new run on the key"), own).at_most(most);
    figures.millis(name("run of another function"), other).at_most(most);
    figures.count(&name("dead letters by then"), letters);
    Ok(())
}

/// Returns how long the answer took, and its count of runs, which is 0 if the answer is an error.
async fn cancel(testbed: &Testbed<'_>) -> (Duration, u64) {
    testbed.suite.step("cancelling", 0);
    let (start, line) =
        (Instant::now(), json!({ "function": FLOW, "key": format!("{KEY_PREFIX}0") }));
    let reply = testbed.call("cancel", line).await;
    (start.elapsed(), reply.ok().and_then(|it| it["cancelled"].as_u64()).unwrap_or(0))
}

/// Sends one event, and times its run. Runs that started before the cancel are passed over.
async fn delay(Flow { sender, receiver }: &mut Flow) -> Result<Duration> {
    let (start, awaited) = (Instant::now(), body(0, sender.sent, sender.body_bytes));
    sender.send(1).await?;
    let receiving = async {
        while receiver.runs.next().await.context("NATS is gone")?.payload != awaited {}
        Ok(start.elapsed())
    };
    timeout(LONGEST_DELAY, receiving).await.unwrap_or(Ok(LONGEST_DELAY))
}
