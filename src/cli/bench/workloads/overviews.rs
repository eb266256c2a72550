//! How soon an operator has answers about very many keys, and what that costs a paced key.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;

use super::pacing::Backlog;
use super::waiting::Room;
use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::lab::Lab;
use crate::cli::bench::traffic::{FLOW, KEY_PREFIX};

const PACED_PER_SECOND: u32 = 100;
const PACED_RUNS: u64 = 1000;
const POLL: Duration = Duration::from_millis(500);

pub async fn many_keys(lab: &Lab) -> Result<Figures> {
    let (keys, runs) = (lab.sized(1_000_000), lab.sized(PACED_RUNS));
    let mut room = Room::open_with(lab, keys, &Backlog::config(PACED_PER_SECOND)).await?;
    room.fill(keys).await?;

    let key = format!("{KEY_PREFIX}0");
    let (function, line) = (json!({ "function": FLOW }), json!({ "function": FLOW, "key": key }));
    room.expect_waiting(function.clone(), keys).await?;
    room.expect_waiting(line.clone(), 1).await?;
    let questions = [
        ("status", "status", json!({})),
        ("status of the function", "status", function),
        ("status of a key", "status", line),
        ("explain", "explain", json!({ "function": FLOW, "data": { "user": key } })),
    ];
    let mut times = questions.each_ref().map(|_| Vec::new());
    let mut backlog = Backlog::release(&room.stage, PACED_PER_SECOND, runs).await?;
    lab.step("asking", runs);
    let is_pacing = Cell::new(true);
    let asking = async {
        loop {
            for ((_, verb, request), times) in questions.iter().zip(&mut times) {
                let start = Instant::now();
                room.stage.call(verb, request.clone()).await?;
                times.push(start.elapsed());
            }
            if !is_pacing.get() {
                return anyhow::Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    };
    let pacing = async {
        for _ in 0..runs {
            backlog.receive().await?;
        }
        is_pacing.set(false);
        Ok(())
    };
    tokio::try_join!(asking, pacing)?;

    let (mut figures, pace) = (Figures::default(), backlog.pace()?);
    figures.count("keys with a waiting run", keys);
    for ((name, ..), times) in questions.iter().zip(&times) {
        figures.millis(format!("{name} p50"), quantile(times, 0.5));
    }
    figures.percent("paced key, share of its rate", pace.share).at_least(99.5);
    figures.millis("paced key, gap error p99", pace.gap_error);
    Ok(figures)
}
