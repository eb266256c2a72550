//! How long paced keys stand still when nodes come and go.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::Signal;
use serde_json::json;
use tokio::time::sleep;

use crate::cli::bench::figures::Figures;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, function};
use crate::client::Run;

const NODES: usize = 3;
/// Three keys for each of the 16 shards on average, so that every node has some.
const KEYS: u64 = 48;
const PER_SECOND: u32 = 20;
const WAITING: u64 = 100_000;
/// Each key's runs for 15 s, three times the longest target, so that no key runs dry in a change.
const FEWEST_WAITING: u64 = 15 * PER_SECOND as u64 * KEYS;
/// Ten turns of a key pass before and after each change, so that a pause belongs to one change only.
const CALM: Duration = Duration::from_millis(500);
/// A node that leaves has no worker to wait for here, and is killed after this long.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Nothing,
    Kill,
    Join,
    Freeze,
    Leave,
}

/// In the order in which they happen to a node, with their names and their targets in seconds.
const CHANGES: [(Change, &str, Option<f64>); 5] = [
    (Change::Nothing, "no change", None),
    (Change::Kill, "a node is killed", Some(1.0)),
    (Change::Join, "a node joins", Some(0.3)),
    (Change::Freeze, "a node freezes", Some(5.0)),
    (Change::Leave, "a node leaves", Some(0.3)),
];

pub async fn pauses(suite: &Suite) -> Result<Figures> {
    let config = function(FLOW, &format!("limit = {PER_SECOND}, period = \"1s\""));
    let mut testbed =
        Testbed::weir(suite, &config, Topology { nodes: NODES, ..Topology::SINGLE }).await?;
    let Flow { mut sender, mut receiver } = testbed.flow(FLOW, KEYS).await?;
    let waiting = suite.sized(WAITING).max(FEWEST_WAITING);
    suite.step("changing nodes", waiting);

    let (received, ended_at) = (Cell::new(0), Cell::new(None));
    let changing = async {
        let mut spans = Vec::new();
        for node in 1..=NODES.min((NODES as f64 * suite.size).ceil() as usize) {
            for (change, ..) in CHANGES {
                sender.send(waiting + received.get() - sender.sent).await?;
                // A verb is answered after all events that came before it, so this waits for them.
                testbed.call("resume", json!({ "function": FLOW })).await?;
                sleep(CALM).await;
                let start = Instant::now();
                make(change, node, &mut testbed).await?;
                sleep(CALM).await;
                spans.push((change, start..Instant::now()));
            }
            make(Change::Join, node, &mut testbed).await?;
        }
        ended_at.set(Some(Instant::now()));
        anyhow::Ok(spans)
    };
    let receiving = async {
        let (mut latest, mut gaps) = (HashMap::new(), Vec::new());
        // A key's pause is known only once its next run has come.
        while ended_at.get().is_none_or(|end| latest.values().any(|&arrival| arrival < end)) {
            let (run, now) = (Run(receiver.next().await?), Instant::now());
            received.set(received.get() + 1);
            gaps.extend(latest.insert(run.key().into_owned(), now).map(|last| last..now));
        }
        Ok(gaps)
    };
    let (spans, gaps) = tokio::try_join!(changing, receiving)?;

    let mut figures = Figures::default();
    figures.count("runs waiting", waiting);
    for (change, name, target) in CHANGES {
        let own = spans.iter().filter(|(it, _)| *it == change);
        let pause = own.map(|(_, span)| longest_pause(&gaps, span)).max().unwrap_or_default();
        let figure = figures.seconds(&format!("longest pause, {name}"), pause);
        target.into_iter().for_each(|most| figure.at_most(most));
    }
    Ok(figures)
}

/// Returns once the nodes that then run have shared out the shards.
async fn make(change: Change, node: usize, testbed: &mut Testbed<'_>) -> Result<()> {
    let mut take = || testbed.processes.remove(&node).context("the node is not running");
    match change {
        Change::Nothing => {}
        Change::Kill => drop(take()?),
        Change::Join => testbed.start_node(node)?,
        Change::Leave => _ = take()?.interrupt(LEAVE_TIMEOUT).await,
        Change::Freeze => {
            let frozen = take()?;
            frozen.signal(Signal::STOP)?;
            testbed.until_shards_are_served().await?;
            frozen.signal(Signal::CONT)?;
            testbed.processes.insert(node, frozen);
        }
    }
    testbed.until_shards_are_served().await
}

/// How long a key stood still past its turn, in the longest gap between runs that overlaps `span`.
fn longest_pause(gaps: &[Range<Instant>], span: &Range<Instant>) -> Duration {
    let overlapping = gaps.iter().filter(|gap| gap.start < span.end && gap.end > span.start);
    let longest = overlapping.map(|gap| gap.end - gap.start).max().unwrap_or_default();
    longest.saturating_sub(Duration::from_secs(1) / PER_SECOND)
}
