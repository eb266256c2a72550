//! Real servers and nodes on loopback, and ways to judge what they do.
//!
//! Most tests start with [`Rig::start`]. Every process ends with its test, even if the test binary
//! is killed, and a failing test prints where its logs are.

mod hosted;
mod http;
mod nats;
mod process;
mod proxy;
mod rig;
mod runs;
mod terminal;

use std::time::{Duration, Instant};

pub(crate) use crate::harness::on_each_release;
pub use crate::harness::{Folder, Launch, Nats, Release, free_port};
pub use hosted::Hosted;
pub use http::{Http, Response};
pub use process::{Process, Weir};
pub use proxy::{Path, Proxy};
pub use rig::{Rig, numbered};
pub use runs::{Run, Watch, assert_never_too_fast, assert_once_in_order};

pub const STREAMS: [&str; 7] = [
    "WEIR_EVENTS",
    "WEIR_RUNS",
    "WEIR_DEAD",
    "WEIR_INTAKE",
    "WEIR_JOURNAL",
    "WEIR_AUDIT",
    "KV_WEIR_CLUSTER",
];

/// How long anything may take before a test gives up. A passing test never waits it out.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// How long one step of a probe may take. A server that restarts or has no leader drops requests
/// unanswered, and a lost one must leave time to ask again.
const STEP: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);

/// Asks until the answer is `Ok`, for a state that sends no signal. The last `Err` is the report.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> anyhow::Result<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(error) if Instant::now() > deadline => {
                panic!("waited in vain for {what}: {error:#}")
            }
            Err(_) => tokio::time::sleep(POLL).await,
        }
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
