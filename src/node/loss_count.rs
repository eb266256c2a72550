//! Something that a node has gone on without: counted, logged at a bounded rate, and shown.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

const LOG_INTERVAL: Duration = Duration::from_secs(60);
const SHOWN_FOR: Duration = Duration::from_hours(1);

#[derive(Debug, Default)]
pub struct LossCount {
    count: AtomicU64,
    latest: Mutex<Option<(String, Instant)>>,
}

impl LossCount {
    pub fn add(&self, count: usize) {
        self.count.fetch_add(count as u64, Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Logs the warning and keeps it for `status`, unless the last one is less than a minute old.
    pub fn warn(&self, warning: impl FnOnce() -> String) {
        let mut latest = self.latest.lock().unwrap();
        if latest.as_ref().is_none_or(|(_, at)| at.elapsed() >= LOG_INTERVAL) {
            let (warning, _) = latest.insert((warning(), Instant::now()));
            tracing::warn!("{warning}");
        }
    }

    pub fn warning(&self) -> Option<String> {
        let latest = self.latest.lock().unwrap().clone();
        latest.filter(|(_, at)| at.elapsed() < SHOWN_FOR).map(|(warning, _)| warning)
    }
}
