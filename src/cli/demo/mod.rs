//! `weir demo`.

mod flood;
mod timeline;

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::Subscriber;
use clap::Args;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use self::flood::{Flood, Function, Start};
use self::timeline::Timeline;
use super::connection::Connection;
use super::output::{say, table};
use super::sandbox::Plan;
use super::shutdown;
use crate::client::{Client, Event, Route, Run};

const EMAIL: Function = Function { name: "email", per_second: 2, burst: 3 };
const SYNC: Function = Function { name: "sync", per_second: 10, burst: 1 };

const FLOODS: [Flood; 4] = [
    Flood { function: &EMAIL, user: "ann", events: 18, after: Duration::ZERO },
    Flood { function: &EMAIL, user: "bob", events: 9, after: Duration::ZERO },
    Flood { function: &EMAIL, user: "cat", events: 7, after: Duration::from_secs(4) },
    Flood { function: &SYNC, user: "ann", events: 80, after: Duration::ZERO },
];

/// With no run for this long, the rest count as lost.
const RUN_TIMEOUT: Duration = Duration::from_secs(30);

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
        let (data, http) = (folder.path().into(), "off".into());
        let plan = Plan {
            force: false,
            nodes: 1,
            data,
            port: 0,
            http,
            http_workers: Default::default(),
            quiet: true,
        };
        plan.run(&file, &stop, async |sandbox| run_floods(&sandbox.connection).await).await
    }
}

async fn run_floods(connection: &Connection) -> Result<()> {
    let runs = connection.client.subscribe(connection.names().runs("*")).await?;
    say!("Each user sends all their events at once; cat does so 4 seconds late.")?;
    say!("Each # is a run that a plain NATS subscriber received, beside its number.\n")?;

    let client = connection.weir();
    let sending = try_join_all(FLOODS.iter().map(|flood| send_all(&client, flood)));
    let (_, starts) = tokio::try_join!(sending, chart(runs))?;

    let rows = FLOODS.iter().zip(&starts).map(|(flood, starts)| {
        let measured =
            flood.measured_rate(starts).map_or("-".into(), |rate| format!("{rate:.1}/s"));
        let limit = format!("{}/s", flood.function.per_second);
        [flood.label(), flood.events.to_string(), starts.len().to_string(), limit, measured]
    });
    say!("\n{}\n", table(["KEY", "SENT", "STARTED", "LIMIT", "AFTER THE BURST"], rows))?;
    for (flood, starts) in FLOODS.iter().zip(&starts) {
        flood.judge(starts).with_context(|| flood.label())?;
    }
    say!("Every run started once, in order, and none before its turn.")?;
    say!("Next: `weir dev` keeps such a server running for your own events.")
}

async fn send_all(client: &Client, flood: &Flood) -> Result<()> {
    tokio::time::sleep(flood.after).await;
    let route = Route::event(&format!("{}.requested", flood.function.name))?;
    let mut receipts = Vec::new();
    for n in 1..=flood.events {
        let event = Event::json(&Data { user: flood.user, n })?;
        receipts.push(client.dispatch(&route, event).await?.stored());
    }
    try_join_all(receipts).await?;
    Ok(())
}

/// Draws the runs as they arrive, and returns each flood's starts.
async fn chart(mut runs: Subscriber) -> Result<Vec<Vec<Start>>> {
    let mut timeline = Timeline::begin(&FLOODS)?;
    let mut starts = vec![Vec::new(); FLOODS.len()];
    for _ in 0..FLOODS.iter().map(|flood| flood.events).sum() {
        let Ok(Some(run)) = tokio::time::timeout(RUN_TIMEOUT, runs.next()).await else { break };
        let (flood, start) =
            recognise(&Run(run)).context("a run arrived that the demo did not send")?;
        timeline.add(flood, start)?;
        starts[flood].push(start);
    }
    timeline.end_row()?;
    Ok(starts)
}

fn recognise(run: &Run) -> Option<(usize, Start)> {
    let Data { user, n } = serde_json::from_slice(run.body()).ok()?;
    let function = run.0.subject.rsplit('.').next()?;
    let flood =
        FLOODS.iter().position(|flood| (flood.function.name, flood.user) == (function, user))?;
    Some((flood, Start { n, at: run.admitted_at()?.into() }))
}
