//! What named limits cost: for runs, and for callers of `reserve`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;

use super::throughput::{Comparison, EVENTS, against_the_relay, median_rate};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::verb;

const TAKEN: [&str; 3] = ["rate", "window", "daily"];
/// These limits are too high to hold up any run.
const LIMITS: &str = r#"
[limits]
rate = { limit = 100000000, period = "1s", burst = 100000000 }
window = { algorithm = "sliding-window", limit = 1000000000, period = "1m" }
daily = { algorithm = "fixed-window", align = "first-use", limit = 1000000000, period = "1d" }
"#;
const BATCH: u64 = 250;
const BATCHES_AT_ONCE: usize = 4;

pub async fn runs(suite: &Suite) -> Result<Figures> {
    let (plain, mut limited) = (Comparison::default(), Comparison::default());
    limited.config += &format!("limits = {TAKEN:?}\n{LIMITS}");
    let (mut without, mut with) = (Vec::new(), Vec::new());
    for _ in 0..suite.rounds {
        without.push(plain.trial_of_weir(suite, "no limit").await?.time);
        with.push(limited.trial_of_weir(suite, "three limits").await?.time);
    }
    let [with, without] = [with, without].map(|times| median_rate(suite, times));
    let mut figures = Figures::default();
    figures.add("under three limits", with, "/s");
    figures.add("under none", without, "/s");
    figures.percent("share of that", with / without).at_least(50.0);
    Ok(figures)
}

pub async fn reservations(suite: &Suite) -> Result<Figures> {
    let (mut relay, mut weir) = (Vec::new(), Vec::new());
    for _ in 0..suite.rounds {
        relay.push(Comparison::default().trial_of_relay(suite).await?.time);
        weir.push(reserve(suite, &Testbed::weir(suite, LIMITS, Topology::SINGLE).await?).await?);
    }
    let mut figures = Figures::default();
    against_the_relay(&mut figures, median_rate(suite, weir), median_rate(suite, relay), 100.0);
    Ok(figures)
}

/// Each reservation takes all three limits.
async fn reserve(suite: &Suite, testbed: &Testbed<'_>) -> Result<Duration> {
    #[derive(Deserialize)]
    struct Reply {
        allowed: bool,
    }
    let (total, request) =
        (suite.sized(EVENTS), json!({ "requirements": TAKEN.map(|name| json!({ "name": name })) }));
    let used = async || {
        let status = testbed.call("status", json!({ "limit": "daily", "partition": "" })).await?;
        anyhow::Ok(status["used"].clone())
    };
    ensure!(used().await? == 0, "the limits are in use");
    suite.step("weir", total);
    let send = async |first: u64| {
        let batch = vec![&request; BATCH.min(total - first) as usize];
        let replies: Vec<Reply> =
            verb::call(&testbed.connection, "reserve", &batch, Duration::from_secs(30)).await?;
        ensure!(replies.iter().all(|reply| reply.allowed), "a reservation was denied");
        suite.progress.inc(replies.len() as u64);
        Ok(())
    };
    let (began, batches) = (Instant::now(), stream::iter((0..total).step_by(BATCH as usize)));
    batches.map(Ok).try_for_each_concurrent(BATCHES_AT_ONCE, send).await?;
    let (time, used) = (began.elapsed(), used().await?);
    ensure!(used == total, "{total} reservations were charged as {used}");
    Ok(time)
}
