//! Holds a cluster that has come through its faults to G3, at the distance of its seed.

use std::time::Duration;

use tokio::time::sleep;

use super::judge::{Breach, Promise};
use super::plan::Plan;
use super::story::Story;
use crate::node::tests::cluster::{SECOND, names};
use crate::protocol::Stream;

/// After a refused write, runs are stored one at a time for 5 s.
const CALM: Duration = Duration::from_secs(6);
const BACKLOG_SECONDS: u32 = 3;

/// G3 needs room in storage, and round trips that vary by less than the slack.
pub fn can_be_judged(plan: &Plan) -> bool {
    !plan.is_cramped && plan.latency_ms.end() - plan.latency_ms.start() < 10
}

/// Gives the function `probe` a backlog, and times all of it but the first third.
pub async fn judge(Story { cluster, plan, .. }: &Story) -> Result<(), Breach> {
    cluster.settle().await;
    sleep(CALM).await;
    let count = (BACKLOG_SECONDS * plan.probe_rate) as usize;
    cluster.send("probe", "", 0..count).await;
    sleep((BACKLOG_SECONDS + 2) * SECOND).await;

    let (runs, subject) = (cluster.nats.contents(Stream::Runs), names().admitted("probe"));
    let times = Vec::from_iter(runs.iter().filter(|it| it.subject == subject).map(|it| it.at));
    if times.len() != count {
        return Err(Promise::NeverTooSlow.breach(format!("{} of {count} runs came", times.len())));
    }
    let steady = &times[count / 3..];
    let jitter = Duration::from_millis(plan.latency_ms.end() - plan.latency_ms.start());
    let took = steady[steady.len() - 1].since(steady[0]) - jitter;
    let share = (steady.len() - 1) as f64 / took.as_secs_f64() / f64::from(plan.probe_rate);
    match share >= if plan.is_limited { 0.99 } else { 0.995 } {
        true => Ok(()),
        false => Err(Promise::NeverTooSlow.breach(format!("`probe` got {share:.3} of its rate"))),
    }
}
