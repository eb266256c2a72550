//! How closely one key with a backlog keeps to its rate.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::cli::bench::figures::{Figures, quantile};
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{Flow, Receiver, function};
use crate::client::Run;
use crate::model::Time;

const SECONDS: u64 = 10;
/// What the promise "never too fast" allows.
const SLACK: Duration = Duration::from_millis(25);
const SETTLING_RUNS: u64 = 20;
const PACED: &str = "paced";

pub async fn one_key(suite: &Suite) -> Result<Figures> {
    let mut figures = Figures::default();
    for per_second in [100, 2000, 10_000] {
        let testbed = Testbed::weir(suite, &Backlog::config(per_second), Topology::SINGLE).await?;
        let runs = suite.sized(SECONDS * u64::from(per_second));
        let mut backlog = Backlog::release(&testbed, per_second, runs).await?;
        suite.step("pacing", runs);
        backlog.receive(runs).await?;
        let pace = backlog.pace()?;
        backlog.receiver.finish().await?;

        figures.percent(format!("at {per_second}, share of the rate"), pace.share).at_least(99.5);
        let gap_error = figures.millis(format!("at {per_second}, gap error p99"), pace.gap_error);
        if per_second == 100 {
            gap_error.at_most(3.0);
        }
        figures.millis(format!("at {per_second}, slack used on arrival"), pace.slack_used);
    }
    Ok(figures)
}

/// One key that works off the runs which it gathered while it was paused.
pub struct Backlog {
    receiver: Receiver,
    interval: Duration,
    released: Instant,
    arrived: Vec<Duration>,
    admitted: Vec<Duration>,
}

pub struct Pace {
    pub share: f64,
    pub gap_error: Duration,
    /// The slack by the times of arrival, which includes the jitter of delivery.
    pub slack_used: Duration,
}

impl Backlog {
    pub fn config(per_second: u32) -> String {
        function(PACED, &format!("limit = {per_second}, period = \"1s\""))
    }

    pub async fn release(testbed: &Testbed<'_>, per_second: u32, runs: u64) -> Result<Self> {
        let Flow { mut sender, receiver } = testbed.flow(PACED, 1).await?;
        testbed.call("pause", json!({ "function": PACED })).await?;
        sender.send(runs).await?;
        // A verb is answered after all events that came before it, so this waits for the backlog.
        testbed.call("pause", json!({ "function": PACED })).await?;
        testbed.call("resume", json!({ "function": PACED })).await?;
        let interval = Duration::from_secs(1) / per_second;
        Ok(Self { receiver, interval, released: Instant::now(), arrived: vec![], admitted: vec![] })
    }

    pub async fn receive(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            let run = Run(self.receiver.next().await?);
            self.arrived.push(self.released.elapsed());
            let admitted = run.admitted_at().context("a run does not say when it was admitted")?;
            self.admitted.push(Time::from(admitted).since(Time::ZERO));
        }
        Ok(())
    }

    /// Receives runs from just before `work` until just after it.
    pub async fn beside<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        // The first runs after a resume are not evenly spaced yet.
        self.receive(SETTLING_RUNS).await?;
        (self.arrived, self.admitted) = Default::default();
        self.receive(1).await?;
        let outcome = tokio::select! {
            outcome = work => outcome?,
            Err(error) = self.receive(u64::MAX) => return Err(error),
        };
        // The last run is timed when nothing keeps this process from seeing it at once.
        let end = self.released.elapsed() + 2 * SLACK;
        while self.arrived.last() < Some(&end) {
            self.receive(1).await?;
        }
        Ok(outcome)
    }

    /// Fails if the runs so far were admitted too fast.
    pub fn pace(&self) -> Result<Pace> {
        let lead = slack_used(&self.admitted, self.interval);
        ensure!(lead <= SLACK, "runs were admitted {lead:?} ahead of their rate");
        Pace::of(&self.arrived, self.interval)
    }
}

impl Pace {
    /// Of runs that arrived at these times, and should have come one in each `interval`.
    pub fn of(arrived: &[Duration], interval: Duration) -> Result<Self> {
        let [first, .., last] = arrived[..] else { anyhow::bail!("too few runs to time") };
        let gaps = arrived.windows(2).map(|pair| pair[1] - pair[0]);
        let errors = Vec::from_iter(gaps.map(|gap| gap.abs_diff(interval)));
        Ok(Self {
            share: (interval * errors.len() as u32).div_duration_f64(last - first),
            gap_error: quantile(&errors, 0.99),
            slack_used: slack_used(arrived, interval),
        })
    }
}

/// The least slack with which a throttle with a burst of 1 allows starts at these times.
pub fn slack_used(starts: &[Duration], interval: Duration) -> Duration {
    let (mut due, mut most) = (Duration::ZERO, Duration::ZERO);
    for &start in starts {
        most = most.max(due.saturating_sub(start));
        due = due.max(start) + interval;
    }
    most
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn making_up_for_a_stall_uses_slack() {
        let used = |starts: &[u64]| {
            let starts = Vec::from_iter(starts.iter().copied().map(Duration::from_millis));
            slack_used(&starts, Duration::from_millis(10)).as_millis()
        };
        assert_eq!(used(&[0, 10, 20, 50, 60]), 0);
        assert_eq!(used(&[0, 13, 20, 30]), 3);
        assert_eq!(used(&[0, 40, 40, 40, 40, 50]), 30);
    }
}
