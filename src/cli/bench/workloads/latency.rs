//! How long one event takes when nothing else is going on.

use std::time::Duration;

use anyhow::Result;

use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::lab::Lab;
use crate::cli::bench::stage::{Stage, Topology};
use crate::cli::bench::traffic::{self, FLOW, Receiver, Sender, UNREACHED_LIMIT, function};

const SAMPLES: u64 = 500;
/// Long enough for everything to go idle again.
const PAUSE: Duration = Duration::from_millis(5);

pub async fn idle(lab: &Lab) -> Result<Figures> {
    let relay = on_stage(lab, Stage::relay(lab, 1).await?).await?;
    let config = function(FLOW, UNREACHED_LIMIT);
    let weir = on_stage(lab, Stage::weir(lab, &config, Topology::SINGLE).await?).await?;

    let mut figures = Figures::default();
    for (name, times) in [("weir", &weir), ("relay", &relay)] {
        figures.millis(format!("{name} p50"), quantile(times, 0.5));
        figures.millis(format!("{name} p99"), quantile(times, 0.99));
    }
    figures.add("p50 against the relay", ratio_of_medians(&weir, &relay), "×").at_most(3.0);
    Ok(figures)
}

async fn on_stage(lab: &Lab, stage: Stage<'_>) -> Result<Vec<Duration>> {
    let (mut sender, mut receiver) = stage.ends(FLOW, u64::MAX).await?;
    let times = sample(lab, &mut sender, &mut receiver).await?;
    receiver.finish().await.map(|()| times)
}

pub async fn sample(lab: &Lab, sender: &mut Sender, runs: &mut Receiver) -> Result<Vec<Duration>> {
    // Fewer would make a poor median, and more add nothing.
    let samples = lab.sized(SAMPLES * 10).min(SAMPLES);
    lab.step("timing single events", samples);
    let mut times = Vec::new();
    for _ in 0..samples {
        tokio::time::sleep(PAUSE).await;
        times.push(traffic::stream(sender, runs, 1).await?);
    }
    Ok(times)
}

pub fn ratio_of_medians(times: &[Duration], baseline: &[Duration]) -> f64 {
    quantile(times, 0.5).div_duration_f64(quantile(baseline, 0.5))
}
