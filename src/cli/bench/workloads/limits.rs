//! What named limits cost: for runs, and for callers of `reserve`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;

use super::throughput::{EVENTS, Race};
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::lab::Lab;
use crate::cli::bench::stage::{Stage, Topology};
use crate::cli::bench::traffic::FLOW;
use crate::cli::verb;

const TAKEN: [&str; 3] = ["rate", "window", "daily"];
/// None of them bites.
const LIMITS: &str = r#"
[limits]
rate = { limit = 100000000, period = "1s", burst = 100000000 }
window = { algorithm = "sliding-window", limit = 1000000000, period = "1m" }
daily = { algorithm = "fixed-window", align = "first-use", limit = 1000000000, period = "1d" }
"#;
const BATCH: u64 = 250;
const BATCHES_AT_ONCE: usize = 4;

pub async fn runs(lab: &Lab) -> Result<Figures> {
    let race = Race::default();
    let limited = format!("{}limits = {TAKEN:?}\n{LIMITS}", race.config);
    let (mut without, mut with) = (Vec::new(), Vec::new());
    for _ in 0..lab.rounds {
        for (of, config, times) in
            [("no limit", &race.config, &mut without), ("three limits", &limited, &mut with)]
        {
            let stage = Stage::weir(lab, config, Topology::SINGLE).await?;
            let subject = stage.connection.names().runs(FLOW);
            times.push(race.lap(lab, of, stage, subject).await?.time);
        }
    }
    let (mut figures, [with, without]) =
        (Figures::default(), [with, without].map(|it| rate(lab, &it)));
    figures.add("under three limits", with, "/s");
    figures.add("under none", without, "/s");
    figures.percent("share of that", with / without).at_least(50.0);
    Ok(figures)
}

pub async fn reservations(lab: &Lab) -> Result<Figures> {
    let (mut relay, mut weir) = (Vec::new(), Vec::new());
    for _ in 0..lab.rounds {
        let stage = Stage::relay(lab, 1).await?;
        let subject = stage.connection.names().runs(FLOW);
        relay.push(Race::default().lap(lab, "the relay", stage, subject).await?.time);
        weir.push(reserve(lab, &Stage::weir(lab, LIMITS, Topology::SINGLE).await?).await?);
    }
    let (mut figures, [weir, relay]) = (Figures::default(), [weir, relay].map(|it| rate(lab, &it)));
    figures.add("weir", weir, "/s");
    figures.add("relay", relay, "/s");
    figures.percent("share of the relay", weir / relay).at_least(100.0);
    Ok(figures)
}

/// Each reservation takes all three limits.
async fn reserve(lab: &Lab, stage: &Stage<'_>) -> Result<Duration> {
    #[derive(Deserialize)]
    struct Reply {
        allowed: bool,
    }
    let (total, request) =
        (lab.sized(EVENTS), json!({ "requirements": TAKEN.map(|name| json!({ "name": name })) }));
    let used = async || {
        let status = stage.call("status", json!({ "limit": "daily", "partition": "" })).await?;
        anyhow::Ok(status["used"].clone())
    };
    ensure!(used().await? == 0, "the limits are in use");
    lab.step("weir", total);
    let send = async |first: u64| {
        let batch = vec![&request; BATCH.min(total - first) as usize];
        let replies: Vec<Reply> =
            verb::call(&stage.connection, "reserve", &batch, Duration::from_secs(30)).await?;
        ensure!(replies.iter().all(|reply| reply.allowed), "a reservation was denied");
        lab.progress.inc(replies.len() as u64);
        Ok(())
    };
    let (began, batches) = (Instant::now(), stream::iter((0..total).step_by(BATCH as usize)));
    batches.map(Ok).try_for_each_concurrent(BATCHES_AT_ONCE, send).await?;
    let (time, used) = (began.elapsed(), used().await?);
    ensure!(used == total, "{total} reservations were charged as {used}");
    Ok(time)
}

fn rate(lab: &Lab, times: &[Duration]) -> f64 {
    lab.sized(EVENTS) as f64 / quantile(times, 0.5).as_secs_f64()
}
