//! A function that works off a backlog, and the pace at which its runs arrive.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::mpsc::{self, Receiver};
use tokio::time::timeout_at;
use tokio_util::task::AbortOnDropHandle;

use super::setup;
use crate::cli::bench::testbed::Testbed;
use crate::cli::bench::traffic::Flow;
use crate::cli::bench::workloads::pacing::slack_used;

/// How long to wait for the first run, and for the run that ends a measurement.
const RUN_TIMEOUT: Duration = Duration::from_secs(5);

/// What is to be paced.
pub struct Plan {
    pub function: String,
    pub per_second: u32,
    pub keys: u64,
    pub to_workers: bool,
}

impl Plan {
    /// Pauses the function, and gives it runs for that long at its full rate.
    pub async fn fill(&self, testbed: &Testbed<'_>, lasting: Duration) -> Result<Paced> {
        let (names, function) = (testbed.connection.names(), self.function.as_str());
        let subject =
            if self.to_workers { names.work(&function.parse()?) } else { names.runs(function) };
        let Flow { mut sender, mut receiver } =
            testbed.flow_to(subject, function, self.keys).await?;
        // Two more for each key, so that no key is empty before the last run has been timed.
        let runs = (lasting.as_secs_f64() * f64::from(self.per_second)) as u64 + 2 * self.keys;
        setup::fill(testbed, function, &mut sender, runs).await?;

        // The runs are timed in a task of their own, so that the benchmark's other work delays none.
        let (times, arrivals) = mpsc::channel(runs as usize);
        let receiving = tokio::spawn(async move {
            for _ in 0..runs {
                let arrival = receiver.next().await.map(|_| Instant::now());
                let has_failed = arrival.is_err();
                if times.send(arrival).await.is_err() || has_failed {
                    break;
                }
            }
        });
        let interval = Duration::from_secs(1) / self.per_second;
        let _receiving = AbortOnDropHandle::new(receiving);
        Ok(Paced { function: function.into(), interval, arrivals, _receiving })
    }
}

pub struct Paced {
    function: String,
    interval: Duration,
    arrivals: Receiver<Result<Instant>>,
    _receiving: AbortOnDropHandle<()>,
}

pub struct Pace {
    pub share: f64,
    pub longest_gap: Duration,
    /// How far the earliest run arrived ahead of what GCRA with a burst of 1 allows.
    pub earliness: Duration,
}

impl Paced {
    /// Resumes the function, and returns when its first run arrived.
    pub async fn release(&mut self, testbed: &Testbed<'_>) -> Result<Instant> {
        setup::control(testbed, "resume", &self.function).await?;
        let first = self.next(Instant::now() + RUN_TIMEOUT).await?;
        Ok(first.unwrap_or_else(Instant::now))
    }

    /// Waits until the window has passed, and gives the pace within it.
    pub async fn pace(&mut self, window: Range<Instant>) -> Result<Pace> {
        let (mut arrivals, deadline) = (Vec::new(), window.end + RUN_TIMEOUT);
        while arrivals.last().is_none_or(|&last| last < window.end) {
            let Some(arrival) = self.next(deadline).await? else { break };
            arrivals.extend(arrival.ge(&window.start).then_some(arrival));
        }
        Ok(Pace::of(&arrivals, &window, Instant::now(), self.interval))
    }

    async fn next(&mut self, deadline: Instant) -> Result<Option<Instant>> {
        timeout_at(deadline.into(), self.arrivals.recv()).await.ok().flatten().transpose()
    }
}

impl Pace {
    /// The measurement goes from the first run in the window to the first run after it, so that it
    /// holds only whole gaps. If no run came after the window, the last gap lasts until `now`.
    fn of(arrivals: &[Instant], window: &Range<Instant>, now: Instant, interval: Duration) -> Self {
        let mut times = Vec::from_iter(arrivals.iter().map(|&time| time - window.start));
        let earliness = slack_used(&times, interval);
        if arrivals.last().is_none_or(|&last| last < window.end) {
            times.push(now.max(window.end) - window.start);
        }
        let (first, last) = (times[0], times[times.len() - 1]);
        let gaps = times.windows(2).map(|pair| pair[1] - pair[0]);
        let share = match gaps.len() as u32 {
            0 => 0.0,
            count => (interval * count).div_duration_f64(last - first),
        };
        Self { share, longest_gap: gaps.fold(first, Duration::max), earliness }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_counts_though_it_outlasts_the_window() {
        let start = Instant::now();
        let at = |millis: &u64| start + Duration::from_millis(*millis);
        let pace = |arrivals: &[u64]| {
            let (arrivals, interval) = (Vec::from_iter(arrivals.iter().map(at)), at(&10) - start);
            let pace = Pace::of(&arrivals, &(start..at(&30)), at(&200), interval);
            ((pace.share * 100.0).round(), pace.longest_gap.as_millis(), pace.earliness.as_millis())
        };
        assert_eq!(pace(&[5, 15, 25, 35]), (100.0, 10, 0));
        assert_eq!(pace(&[0, 20, 20, 30]), (100.0, 20, 10));
        assert_eq!(pace(&[0, 10, 100]), (20.0, 90, 0));
        assert_eq!(pace(&[0, 10]), (10.0, 190, 0));
        assert_eq!(pace(&[]), (0.0, 200, 0));
    }
}
