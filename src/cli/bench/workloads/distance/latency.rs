//! How many round trips an idle run takes beyond the relay's.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{NEAR_TO_FAR, distances, span};
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, UNREACHED_LIMIT, function};
use crate::cli::bench::workloads::latency::PAUSE;

const FEWEST_SAMPLES: usize = 3;
/// A node still writes after it has sent a run, and is idle again within this many round trips.
const ROUND_TRIPS_TO_IDLE: u32 = 3;

pub async fn idle(suite: &Suite) -> Result<Figures> {
    let (mut figures, config) = (Figures::default(), function(FLOW, UNREACHED_LIMIT));
    for distance in distances(suite, NEAR_TO_FAR) {
        let (topology, span) = (Topology::at(distance), span(suite));
        // The relay's times vary less, so fewer of them give as good a median.
        let relay = median(Testbed::relay(suite, topology).await?, distance, span / 4).await?;
        let weir = median(Testbed::weir(suite, &config, topology).await?, distance, span).await?;

        figures.millis(format!("{distance}, weir p50"), weir);
        figures.millis(format!("{distance}, relay p50"), relay);
        if distance != Distance::LOOPBACK {
            let more = weir.saturating_sub(relay).div_duration_f64(distance.round_trip);
            figures.add(format!("{distance}, round trips more"), more, "").at_most(3.0);
        }
    }
    Ok(figures)
}

/// Sends one event at a time for the span, each with a new key.
async fn median(testbed: Testbed<'_>, distance: Distance, span: Duration) -> Result<Duration> {
    let mut flow = testbed.flow(FLOW, u64::MAX).await?;
    testbed.suite.step("timing single events", 0);
    let (start, mut times) = (Instant::now(), Vec::new());
    while times.len() < FEWEST_SAMPLES || start.elapsed() < span {
        tokio::time::sleep(PAUSE + distance.round_trip * ROUND_TRIPS_TO_IDLE).await;
        times.push(flow.stream(1).await?);
    }
    flow.receiver.finish().await.map(|()| quantile(&times, 0.5))
}
