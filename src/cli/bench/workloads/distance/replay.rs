//! The rate of `weir dead replay`, against the relay's at the same distance.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{LOOPBACK_AND_TEN, distances, setup};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::Topology;
use crate::cli::bench::traffic::FLOW;
use crate::cli::bench::workloads::throughput::{Comparison, median_rate};
use crate::local::ChildProcess;
use crate::protocol::Stream;

const LETTERS: u64 = 50_000;
/// The replay begins after this long, with as many letters as are written by then.
const LETTERS_TIMEOUT: Duration = Duration::from_secs(30);
/// A replay that takes longer is ended, and its rate until then is reported.
const LONGEST_REPLAY: Duration = Duration::from_secs(10);
const EXIT_POLL: Duration = Duration::from_millis(5);

pub async fn against_the_relay(suite: &Suite) -> Result<Figures> {
    let mut figures = Figures::default();
    for distance in distances(suite, LOOPBACK_AND_TEN) {
        let comparison = Comparison { topology: Topology::at(distance), ..Comparison::default() };
        let relay = median_rate(suite, vec![comparison.trial_of_relay(suite).await?.time]);
        let (letters, time) = replay(suite, &comparison).await?;
        let rate = letters as f64 / time.as_secs_f64();

        figures.count(&format!("{distance}, letters replayed"), letters);
        figures.add(format!("{distance}, replay"), rate, "/s");
        figures.add(format!("{distance}, relay"), relay, "/s");
        let least = if distance == Distance::LOOPBACK { 100.0 / 3.0 } else { 100.0 / 6.0 };
        figures.percent(format!("{distance}, share of the relay"), rate / relay).at_least(least);
    }
    Ok(figures)
}

/// Returns how many letters the command has replayed, and in what time.
async fn replay(suite: &Suite, comparison: &Comparison) -> Result<(u64, Duration)> {
    // The letters are written on loopback, where that takes the least time.
    let mut testbed = setup::start(suite, &comparison.config, Topology::SINGLE).await?;
    let (mut sender, letters) =
        (testbed.sender(FLOW, comparison.keys).await?, suite.sized(LETTERS));
    setup::fill(&testbed, FLOW, &mut sender, letters).await?;
    // A cancel that answers with an error may still go on, so only its letters are checked.
    let cancelling = testbed.call("cancel", json!({ "function": FLOW }));
    let (_, stored) =
        tokio::join!(cancelling, setup::dead_letters(&testbed, letters, LETTERS_TIMEOUT));
    ensure!(stored? > 0, "cancelled runs left no dead letter within {LETTERS_TIMEOUT:?}");
    testbed.move_nodes(comparison.topology.distance).await?;
    setup::control(&testbed, "resume", FLOW).await?;

    suite.step("replaying", 0);
    // Each replayed letter is one more message in the events stream.
    let before = testbed.stream(Stream::Events).await?.last_sequence;
    let mut command = testbed.command(&["dead", "replay"])?;
    command.arg("--all").stdout(Stdio::null());
    let start = Instant::now();
    let mut process = ChildProcess::spawn(&mut command).context("cannot start a process")?;
    let exiting = async {
        loop {
            match process.child.try_wait()? {
                Some(status) => return anyhow::Ok(status),
                None => sleep(EXIT_POLL).await,
            }
        }
    };
    if let Ok(status) = timeout(LONGEST_REPLAY, exiting).await {
        let status = status?;
        ensure!(status.success(), "`weir dead replay` failed ({status})");
    }
    let time = start.elapsed();
    drop(process);
    Ok((testbed.stream(Stream::Events).await?.last_sequence - before, time))
}
