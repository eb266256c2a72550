//! `weir demo`.

mod lane;
mod timeline;

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::Subscriber;
use clap::Args;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use self::lane::{Function, Lane, Start};
use self::timeline::Timeline;
use super::connection::Connection;
use super::output::{say, table};
use super::sandbox::Plan;
use super::shutdown;
use crate::client::{Client, Event, Route, Run};

const EMAIL: Function = Function { name: "email", per_second: 2, burst: 3 };
const SYNC: Function = Function { name: "sync", per_second: 10, burst: 1 };

const LANES: [Lane; 4] = [
    Lane { function: &EMAIL, user: "ann", events: 18, after: Duration::ZERO },
    Lane { function: &EMAIL, user: "bob", events: 9, after: Duration::ZERO },
    Lane { function: &EMAIL, user: "cat", events: 7, after: Duration::from_secs(4) },
    Lane { function: &SYNC, user: "ann", events: 80, after: Duration::ZERO },
];

/// With no run for this long, the rest count as lost.
const SILENCE: Duration = Duration::from_secs(30);

/// Flood a few keys on a private NATS server, and watch their runs start at the configured rates
#[derive(Args)]
pub struct Demo {}

#[derive(Serialize, Deserialize)]
struct Data<'a> {
    user: &'a str,
    n: u64,
}

impl Demo {
    pub async fn run(self) -> Result<()> {
        let stop = shutdown::on_signal()?;
        let config = [EMAIL.toml(), SYNC.toml()].join("\n");
        say!("Starting a private NATS server and a weir node with this weir.toml:\n\n{config}")?;
        let folder = tempfile::TempDir::with_prefix("weir-demo-")?;
        let file = folder.path().join("weir.toml");
        std::fs::write(&file, config)?;
        let plan = Plan {
            force: false,
            config: &file,
            data: folder.path(),
            port: 0,
            nodes: 1,
            http: "off",
            quiet: true,
        };
        plan.host(&stop, async |sandbox| perform(&sandbox.connection).await).await
    }
}

async fn perform(connection: &Connection) -> Result<()> {
    let runs = connection.client.subscribe(connection.names().runs("*")).await?;
    say!("Each user sends all their events at once; cat does so 4 seconds late.")?;
    say!("Each # is a run that a plain NATS subscriber received, beside its number.\n")?;

    let client = connection.weir();
    let floods = try_join_all(LANES.iter().map(|lane| flood(&client, lane)));
    let (_, starts) = tokio::try_join!(floods, chart(runs))?;

    let rows = LANES.iter().zip(&starts).map(|(lane, starts)| {
        let measured = lane.measured_rate(starts).map_or("-".into(), |rate| format!("{rate:.1}/s"));
        let limit = format!("{}/s", lane.function.per_second);
        [lane.label(), lane.events.to_string(), starts.len().to_string(), limit, measured]
    });
    say!("\n{}\n", table(["KEY", "SENT", "STARTED", "LIMIT", "AFTER THE BURST"], rows))?;
    for (lane, starts) in LANES.iter().zip(&starts) {
        lane.judge(starts).with_context(|| lane.label())?;
    }
    say!("Every run started once, in order, and none before its turn.")?;
    say!("Next: `weir dev` keeps such a server running for your own events.")
}

async fn flood(client: &Client, lane: &Lane) -> Result<()> {
    tokio::time::sleep(lane.after).await;
    let route = Route::event(&format!("{}.requested", lane.function.name))?;
    let mut receipts = Vec::new();
    for n in 1..=lane.events {
        let event = Event::json(&Data { user: lane.user, n })?;
        receipts.push(client.dispatch(&route, event).await?.stored());
    }
    try_join_all(receipts).await?;
    Ok(())
}

/// Draws the runs as they arrive, and returns those of each lane.
async fn chart(mut runs: Subscriber) -> Result<Vec<Vec<Start>>> {
    let mut timeline = Timeline::begin(&LANES)?;
    let mut starts = vec![Vec::new(); LANES.len()];
    for _ in 0..LANES.iter().map(|lane| lane.events).sum() {
        let Ok(Some(run)) = tokio::time::timeout(SILENCE, runs.next()).await else { break };
        let (lane, start) =
            recognise(&Run(run)).context("a run arrived that the demo did not send")?;
        timeline.add(lane, start)?;
        starts[lane].push(start);
    }
    timeline.end_row()?;
    Ok(starts)
}

fn recognise(run: &Run) -> Option<(usize, Start)> {
    let Data { user, n } = serde_json::from_slice(run.body()).ok()?;
    let function = run.0.subject.rsplit('.').next()?;
    let lane = LANES.iter().position(|lane| (lane.function.name, lane.user) == (function, user))?;
    Some((lane, Start { n, at: run.admitted_at()?.into() }))
}
