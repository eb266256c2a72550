//! How soon an operator has answers about very many keys, and what that costs a paced key.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;

use super::pacing::Backlog;
use super::waiting::WaitingRuns;
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::suite::Suite;
use crate::cli::bench::traffic::{FLOW, KEY_PREFIX};

const PACED_PER_SECOND: u32 = 100;
const PACED_RUNS: u64 = 1000;
const POLL: Duration = Duration::from_millis(500);

pub async fn many_keys(suite: &Suite) -> Result<Figures> {
    let (keys, runs) = (suite.sized(1_000_000), suite.sized(PACED_RUNS));
    let mut waiting = WaitingRuns::open(suite, keys, &Backlog::config(PACED_PER_SECOND)).await?;
    waiting.fill(keys).await?;

    let key = format!("{KEY_PREFIX}0");
    let (function, line) = (json!({ "function": FLOW }), json!({ "function": FLOW, "key": key }));
    waiting.expect_waiting(function.clone(), keys).await?;
    waiting.expect_waiting(line.clone(), 1).await?;
    let requests = [
        ("status", "status", json!({})),
        ("status of the function", "status", function),
        ("status of a key", "status", line),
        ("explain", "explain", json!({ "function": FLOW, "data": { "user": key } })),
    ];
    let mut times = requests.each_ref().map(|_| Vec::new());
    let mut backlog = Backlog::release(&waiting.testbed, PACED_PER_SECOND, runs).await?;
    suite.step("asking", runs);
    let is_pacing = Cell::new(true);
    let requesting = async {
        loop {
            for ((_, verb, request), times) in requests.iter().zip(&mut times) {
                let start = Instant::now();
                waiting.testbed.call(verb, request.clone()).await?;
                times.push(start.elapsed());
            }
            if !is_pacing.get() {
                return anyhow::Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    };
    let pacing = async { backlog.receive(runs).await.map(|()| is_pacing.set(false)) };
    tokio::try_join!(requesting, pacing)?;

    let (mut figures, pace) = (Figures::default(), backlog.pace()?);
    figures.count("keys with a waiting run", keys);
    for ((name, ..), times) in requests.iter().zip(&times) {
        figures.millis(format!("{name} p50"), quantile(times, 0.5));
    }
    figures.percent("paced key, share of its rate", pace.share).at_least(99.5);
    figures.millis("paced key, gap error p99", pace.gap_error);
    Ok(figures)
}
