//! Whether a window of replays is known to fit the events stream and the account.
//!
//! Storage that is nearly full refuses a large replay and takes the small one behind it, which
//! would reorder a key's runs. So replays are sent together only while they are known to fit.

use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::Stream;
use crate::store::{Result, Store};

/// A measurement costs a round trip, and the reserve has to last only until the next one.
const INTERVAL: Duration = Duration::from_secs(1);
/// NATS does not answer a user who lacks the right to ask. Waiting 2 s for that once in 30 s costs
/// such a user little, and a replay that merely met an election is soon fast again.
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// Room for what others store between two measurements, at up to 64 MiB a second.
const RESERVE_BYTES: u64 = 64 << 20;
/// An account pays for each replica of a message, and JetStream allows five.
const MOST_REPLICAS: u64 = 5;

#[derive(Default)]
pub struct Room {
    /// What was free at the last measurement, less what has been spent since.
    free_bytes: u64,
    next_measurement: Option<Instant>,
}

impl Room {
    pub async fn measure_if_due(&mut self, store: &dyn Store) {
        if self.next_measurement.is_some_and(|due| Instant::now() < due) {
            return;
        }
        let (free_bytes, interval) = match measure(store).await {
            Ok(free_bytes) => (free_bytes, INTERVAL),
            Err(error) => {
                tracing::warn!(
                    "cannot tell how much storage is free ({error}), so letters are replayed one \
                     at a time; `weir doctor --role operator` checks this user's rights"
                );
                (0, INTERVAL_AFTER_FAILURE)
            }
        };
        *self = Self { free_bytes, next_measurement: Some(Instant::now() + interval) };
    }

    /// Returns whether so many bytes remained.
    pub fn spend(&mut self, bytes: u64) -> bool {
        let remaining = self.free_bytes.checked_sub(bytes);
        self.free_bytes = remaining.unwrap_or(0);
        remaining.is_some()
    }
}

async fn measure(store: &dyn Store) -> Result<u64> {
    let (events, account) =
        tokio::try_join!(biased; store.info(Stream::Events), store.account_room())?;
    // A small stream keeps half of its cap in reserve, or it would never have room.
    let in_stream = |cap: u64| cap.saturating_sub(events.bytes + RESERVE_BYTES.min(cap / 2));
    let in_account = |free: u64| free.saturating_sub(RESERVE_BYTES) / MOST_REPLICAS;
    Ok(events.max_bytes.map_or(u64::MAX, in_stream).min(account.map_or(u64::MAX, in_account)))
}
