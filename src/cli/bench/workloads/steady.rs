//! What a long, steady flow leaves behind.

use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::waiting::{WEEKLY, add_server_memory};
use crate::cli::bench::figures::Figures;
use crate::cli::bench::suite::Suite;
use crate::cli::bench::testbed::{Testbed, Topology};
use crate::cli::bench::traffic::{FLOW, UNREACHED_LIMIT, function};
use crate::protocol::Stream;

const EVENTS: u64 = 1_000_000;
const STEPS: u64 = 200;
const SLOW: &str = "slow";
/// The shortest window that is allowed, so that a flow of a minute spans several.
const DUPLICATE_WINDOW: &str = "[storage]\nduplicate_window = \"10s\"\n";
/// What the journals and the intake may hold whatever waits.
const CONSTANT_BYTES: u64 = 64_000_000;

pub async fn churn(suite: &Suite) -> Result<Figures> {
    let config = function(FLOW, r#"limit = 1, period = "1s""#);
    let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
    let mut flow = testbed.flow(FLOW, u64::MAX).await?;
    let (per_step, mut memory) = (suite.sized(EVENTS / STEPS), Peaks::default());
    suite.step("using keys", per_step * STEPS);
    for step in 0..STEPS {
        flow.stream(per_step).await?;
        memory.note(step, STEPS, testbed.usage().map(|usage| usage.resident_bytes));
    }
    flow.receiver.finish().await?;

    let mut figures = Figures::default();
    figures.count("keys", per_step * STEPS);
    memory.report("node memory", &mut figures);
    add_server_memory(&testbed, &mut figures);
    Ok(figures)
}

pub async fn storage(suite: &Suite) -> Result<Figures> {
    let config = function(FLOW, UNREACHED_LIMIT) + &function(SLOW, WEEKLY) + DUPLICATE_WINDOW;
    let testbed = Testbed::weir(suite, &config, Topology::SINGLE).await?;
    let mut flow = testbed.flow(FLOW, 1000).await?;
    // Enough keys to reach every shard. Each admits its first run, and all later ones wait.
    let slow_keys = 100;
    let mut slow = testbed.flow(SLOW, slow_keys).await?;
    slow.stream(slow_keys).await?;

    let waiting = suite.sized(EVENTS / 1000);
    let (mut internal, mut oldest_event) = (Peaks::default(), Duration::ZERO);
    suite.step("flowing", waiting * 1000);
    for step in 0..waiting {
        tokio::try_join!(slow.sender.send(1), flow.stream(999))?;
        let mut bytes = 0;
        for stream in [Stream::Intake, Stream::Journal, Stream::Cluster] {
            bytes += testbed.stream(stream).await?.bytes;
        }
        internal.note(step, waiting, Some(bytes));
        let since = SystemTime::from(testbed.stream(Stream::Events).await?.first_timestamp);
        oldest_event = oldest_event.max(since.elapsed().unwrap_or_default());
    }
    tokio::try_join!(flow.receiver.finish(), slow.receiver.finish())?;

    let (mut figures, waiting_bytes) = (Figures::default(), waiting * suite.body_bytes as u64);
    figures.count("events", waiting * 1000);
    figures.megabytes("waiting bodies", waiting_bytes);
    let [first_half, second_half] = internal.0.map(Option::unwrap_or_default);
    figures.megabytes("internal storage, first half", first_half);
    let allowed = (3 * waiting_bytes + CONSTANT_BYTES) as f64 / 1e6;
    figures.megabytes("internal storage, second half", second_half).at_most(allowed);
    figures.seconds("oldest event, in a window of 10 s", oldest_event);
    add_server_memory(&testbed, &mut figures);
    Ok(figures)
}

/// The most bytes seen in each half of a workload.
#[derive(Default)]
pub struct Peaks([Option<u64>; 2]);

impl Peaks {
    pub fn note(&mut self, step: u64, steps: u64, bytes: Option<u64>) {
        let peak = &mut self.0[usize::from(step >= steps / 2)];
        *peak = bytes.max(*peak);
    }

    /// Reports both peaks, for a size that should have stopped growing in the first half.
    pub fn report(&self, name: &str, figures: &mut Figures) {
        let [Some(first), Some(second)] = self.0 else { return };
        figures.megabytes(&format!("{name}, first half"), first);
        figures.megabytes(&format!("{name}, second half"), second);
        figures.percent("growth", second as f64 / first as f64 - 1.0).at_most(20.0);
    }
}
