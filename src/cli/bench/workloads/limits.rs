//! What named limits cost: for runs, and for callers of `reserve`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;

use super::throughput::{Comparison, EVENTS, median_rate};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::FLOW;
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
    let comparison = Comparison::default();
    let limited = format!("{}limits = {TAKEN:?}\n{LIMITS}", comparison.config);
    let (mut without, mut with) = (Vec::new(), Vec::new());
    for _ in 0..suite.rounds {
        for (of, config, times) in
            [("no limit", &comparison.config, &mut without), ("three limits", &limited, &mut with)]
        {
            let testbed = Testbed::weir(suite, config, Topology::SINGLE).await?;
            let subject = testbed.connection.names().runs(FLOW);
            times.push(comparison.trial(suite, of, testbed, subject).await?.time);
        }
    }
    let (mut figures, [with, without]) =
        (Figures::default(), [with, without].map(|it| median_rate(suite, it)));
    figures.add("under three limits", with, "/s");
    figures.add("under none", without, "/s");
    figures.percent("share of that", with / without).at_least(50.0);
    Ok(figures)
}

pub async fn reservations(suite: &Suite) -> Result<Figures> {
    let (mut relay, mut weir) = (Vec::new(), Vec::new());
    for _ in 0..suite.rounds {
        let testbed = Testbed::relay(suite, 1).await?;
        let subject = testbed.connection.names().runs(FLOW);
        relay.push(Comparison::default().trial(suite, "the relay", testbed, subject).await?.time);
        weir.push(reserve(suite, &Testbed::weir(suite, LIMITS, Topology::SINGLE).await?).await?);
    }
    let (mut figures, [weir, relay]) =
        (Figures::default(), [weir, relay].map(|it| median_rate(suite, it)));
    figures.add("weir", weir, "/s");
    figures.add("relay", relay, "/s");
    figures.percent("share of the relay", weir / relay).at_least(100.0);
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
