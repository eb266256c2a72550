//! Publishers that are faster than the node.

use std::cell::Cell;

use anyhow::Result;

use super::pacing::Backlog;
use super::steady::Peaks;
use crate::cli::bench::figures::Figures;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, UNREACHED_LIMIT, function};

const EVENTS: u64 = 200_000;
const KEYS: u64 = 1000;
const STEPS: u64 = 100;
/// A second run for each event, so that the node falls behind on any machine.
const ECHO: &str = "[functions.echo]\non = \"flow\"\n";
const PACED_PER_SECOND: u32 = 100;

pub async fn flood(suite: &Suite) -> Result<Figures> {
    let per_step = suite.sized(EVENTS / STEPS);
    let config = function(FLOW, UNREACHED_LIMIT) + ECHO + &Backlog::config(PACED_PER_SECOND);
    let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
    let Flow { mut sender, mut receiver } = testbed.flow(FLOW, KEYS).await?;
    // The paced backlog outlasts the flood unless the node does fewer than 1,000 events a second.
    let paced_runs = (per_step * STEPS / 10).max(1000);
    let mut backlog = Backlog::release(&testbed, PACED_PER_SECOND, paced_runs).await?;
    backlog.receive(1).await?;

    suite.step("flooding", per_step * STEPS);
    let (received, mut behind, mut memory) = (Cell::new(0), 0, Peaks::default());
    let sending = async {
        sender.send(per_step * STEPS).await?;
        behind = per_step * STEPS - received.get();
        anyhow::Ok(())
    };
    let receiving = async {
        for step in 0..STEPS {
            receiver.receive(per_step).await?;
            received.set(received.get() + per_step);
            memory.note(step, STEPS, testbed.usage().map(|usage| usage.resident_bytes));
        }
        Ok(())
    };
    let pacing = async {
        for _ in 1..paced_runs {
            backlog.receive(1).await?;
            if received.get() == per_step * STEPS {
                break;
            }
        }
        Ok(())
    };
    tokio::try_join!(sending, receiving, pacing)?;
    receiver.finish().await?;

    let (mut figures, pace) = (Figures::default(), backlog.pace()?);
    figures.count("events", per_step * STEPS);
    figures.count("events behind when publishing ends", behind);
    figures.percent("paced key, share of its rate", pace.share).at_least(99.5);
    figures.millis("paced key, gap error p99", pace.gap_error);
    memory.report("node memory", &mut figures);
    super::waiting::add_server_memory(&testbed, &mut figures);
    Ok(figures)
}
