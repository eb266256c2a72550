//! Preparing a measurement on nodes that may be slow to answer.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{SHARDS, Testbed, Topology};
use crate::cli::bench::traffic::{KEY_PREFIX, Sender};
use crate::cluster::ShardId;
use crate::model::LineId;
use crate::protocol::Stream;

const SETUP_TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(100);
/// Shards that stay where they are for this long count as shared out.
const SETTLED: Duration = Duration::from_millis(500);

/// Starts nodes, and waits until no shard is moving, because a move would hold up its keys.
pub async fn start<'a>(suite: &'a Suite, config: &str, topology: Topology) -> Result<Testbed<'a>> {
    let testbed = Testbed::weir(suite, config, topology).await?;
    if topology.nodes == 1 {
        return Ok(testbed);
    }
    let (began, mut before) = (Instant::now(), Vec::new());
    loop {
        let reply = call(&testbed, "nodes", json!({})).await?;
        let nodes = reply["nodes"].as_array().into_iter().flatten();
        let shards = Vec::from_iter(nodes.map(|node| node["shards"].as_u64()));
        if reply["ready"] == true && shards == before {
            return Ok(testbed);
        }
        ensure!(began.elapsed() < SETUP_TIMEOUT, "shards still move after {SETUP_TIMEOUT:?}");
        before = shards;
        sleep(SETTLED).await;
    }
}

/// Calls a verb that is safe to repeat until it succeeds, since a busy node may refuse it.
pub async fn call(testbed: &Testbed<'_>, verb: &str, request: Value) -> Result<Value> {
    let began = Instant::now();
    loop {
        match testbed.call(verb, request.clone()).await {
            Err(_) if began.elapsed() < SETUP_TIMEOUT => sleep(POLL).await,
            outcome => return outcome,
        }
    }
}

/// Calls `pause` or `resume` for a whole function.
pub async fn control(testbed: &Testbed<'_>, verb: &str, function: &str) -> Result<()> {
    call(testbed, verb, json!({ "function": function })).await.map(drop)
}

/// Pauses the function, sends it `runs` more events, and waits until all their runs are in line.
pub async fn fill(
    testbed: &Testbed<'_>,
    function: &str,
    sender: &mut Sender,
    runs: u64,
) -> Result<()> {
    testbed.suite.step("filling", 0);
    control(testbed, "pause", function).await?;
    sender.send(runs).await?;
    let routing = async {
        let request = json!({ "function": function });
        while call(testbed, "status", request.clone()).await?["waiting"] != sender.sent {
            sleep(POLL).await;
        }
        Ok(())
    };
    timeout(SETUP_TIMEOUT, routing).await.with_context(|| {
        format!("the runs of {function} were not all waiting after {SETUP_TIMEOUT:?}")
    })?
}

/// Waits for that many dead letters, but no longer than `most`. Returns how many there are.
pub async fn dead_letters(testbed: &Testbed<'_>, expected: u64, most: Duration) -> Result<u64> {
    let began = Instant::now();
    loop {
        let stored = testbed.stream(Stream::Dead).await?.messages;
        if stored >= expected || began.elapsed() >= most {
            return Ok(stored);
        }
        sleep(POLL).await;
    }
}

/// Names a function whose first key is on the same shard as that of `function`, which is where
/// the two hinder each other most.
pub fn name_beside(function: &str) -> Result<String> {
    let shard = |name: &str| {
        let line =
            LineId { function: name.parse().ok()?, key: format!("{KEY_PREFIX}0")[..].into() };
        Some(ShardId::of(&line, SHARDS))
    };
    let mut names = (0..u16::MAX).map(|number| format!("neighbour-{number}"));
    names.find(|name| shard(name) == shard(function)).context("no function shares the shard")
}
