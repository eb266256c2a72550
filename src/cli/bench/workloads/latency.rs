//! How long one event takes when nothing else is going on.

use std::time::Duration;

use anyhow::Result;

use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, Flow, UNREACHED_LIMIT, function};

const SAMPLES: u64 = 500;
/// Long enough for everything to go idle again.
pub const PAUSE: Duration = Duration::from_millis(5);

pub async fn idle(suite: &Suite) -> Result<Figures> {
    let relay = on_testbed(Testbed::relay(suite, Topology::SINGLE).await?).await?;
    let config = function(FLOW, UNREACHED_LIMIT);
    let weir = on_testbed(Testbed::weir(suite, &config, Topology::SINGLE).await?).await?;

    let mut figures = Figures::default();
    for (name, times) in [("weir", &weir), ("relay", &relay)] {
        figures.millis(format!("{name} p50"), quantile(times, 0.5));
        figures.millis(format!("{name} p99"), quantile(times, 0.99));
    }
    figures.add("p50 against the relay", ratio_of_medians(&weir, &relay), "×").at_most(3.0);
    Ok(figures)
}

async fn on_testbed(testbed: Testbed<'_>) -> Result<Vec<Duration>> {
    let mut flow = testbed.flow(FLOW, u64::MAX).await?;
    let times = sample(testbed.suite, &mut flow).await?;
    flow.receiver.finish().await.map(|()| times)
}

pub async fn sample(suite: &Suite, flow: &mut Flow) -> Result<Vec<Duration>> {
    // Fewer would make a poor median, and more add nothing.
    let samples = suite.sized(SAMPLES * 10).min(SAMPLES);
    suite.step("timing single events", samples);
    let mut times = Vec::new();
    for _ in 0..samples {
        tokio::time::sleep(PAUSE).await;
        times.push(flow.stream(1).await?);
    }
    Ok(times)
}

pub fn ratio_of_medians(times: &[Duration], baseline: &[Duration]) -> f64 {
    quantile(times, 0.5).div_duration_f64(quantile(baseline, 0.5))
}
