//! How many bytes of runs can be sent without meeting a limit of storage.
//!
//! Storage that is nearly full refuses a large run and takes the small one behind it. So the runs
//! of a key are sent without waiting for each other only while they are known to fit.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::{Halt, ShardContext};

/// A measurement costs one call, and the reserve has to last only until the next one.
const INTERVAL: Duration = Duration::from_secs(1);
/// Room for what the account's other users store between two measurements, at up to 64 MiB a
/// second.
const ACCOUNT_RESERVE_BYTES: u64 = 64 << 20;
/// An account pays for each replica of a message, and JetStream allows five.
const MOST_REPLICAS: u64 = 5;

/// This node's part of what was free at the last measurement, less what it has sent since.
#[derive(Default)]
pub struct Headroom(AtomicU64);

impl Headroom {
    /// Gives this node its part of the free bytes. `free` is `None` where there is no limit.
    pub fn renew(&self, free: Option<u64>, context: &ShardContext) {
        // A node may spend two parts before another one's measurement shows the first.
        let parts = 2 * context.roster.borrow().value.members().len().max(1) as u64;
        self.0.store(free.map_or(u64::MAX, |free| free / parts), Relaxed);
    }

    /// Returns whether so many bytes remained.
    pub fn spend(&self, bytes: u64) -> bool {
        self.0.update(Relaxed, Relaxed, |remaining| remaining.saturating_sub(bytes)) >= bytes
    }
}

pub async fn measure_account(context: &ShardContext) {
    let warning = match context.nats.once().account_room().await {
        Ok(free) => {
            let usable =
                free.map(|free| free.saturating_sub(ACCOUNT_RESERVE_BYTES) / MOST_REPLICAS);
            context.account.renew(usable, context);
            let cause = "the NATS account has less than 64 MiB of storage left";
            (usable == Some(0)).then(|| (cause.into(), "Raise its limit if keys fall short."))
        }
        Err(error) => {
            context.nats.note(&error);
            let cause = format!("$JS.API.INFO does not tell the account's storage ({error})");
            (!context.account.spend(1)).then_some((cause, "Let the nodes publish on that subject."))
        }
    };
    let consequence = "so the runs of a key are stored one at a time, which is slower";
    let warning = warning.map(|(cause, fix)| format!("{cause}, {consequence}. {fix}"));
    context.set_warning("account", warning);
}

pub async fn keep(context: Arc<ShardContext>) -> Result<(), Halt> {
    loop {
        sleep(INTERVAL).await;
        measure_account(&context).await;
    }
}
