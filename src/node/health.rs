//! Whether JetStream still takes writes, and whether it is the only one that takes them.
//!
//! A server whose disk was full may go on answering reads, and take no write until it is restarted.
//! A node on it can start no run, so it must not look ready.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{Context, Halt, RetryingStore};
use crate::protocol::{Names, Stream};
use crate::store::{self, StoreError, disconnected};

/// Failures count once they have gone on for this long, which is also how often the node looks.
const INTERVAL: Duration = Duration::from_secs(3);
/// A failure that nothing has repeated for so long is over. An idle node writes every 5 s.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);

/// Each kind of call has its own record, since one may work while another fails.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Write,
    Check,
    Info,
}

#[derive(Default)]
pub struct Health(Mutex<BTreeMap<(Call, Stream), Failing>>);

struct Failing {
    first: Instant,
    last: Instant,
    error: StoreError,
}

impl Health {
    pub fn note<T>(&self, call: Call, stream: Stream, outcome: &store::Result<T>) {
        let (mut failing, last) = (self.0.lock().unwrap(), Instant::now());
        let earlier = failing.remove(&(call, stream)).filter(Failing::is_recent);
        match outcome {
            // A stream that answers again has a new leader, or its server has been restarted.
            Ok(_) if call == Call::Info && earlier.is_some() => {
                failing.retain(|key, _| key.1 != stream)
            }
            Ok(_) | Err(StoreError::Conflict) => {}
            // New events wait then, and the runs that are in the intake go on.
            Err(StoreError::Full(_)) if stream == Stream::Intake => {}
            Err(error) => {
                let first = earlier.map_or(last, |it| it.first);
                failing.insert((call, stream), Failing { first, last, error: error.clone() });
            }
        }
    }

    /// Why JetStream cannot be worked with, and what to do about it.
    pub fn fault(&self, names: &Names) -> Option<String> {
        let failing = self.0.lock().unwrap();
        let (&(_, stream), Failing { error, .. }) =
            failing.iter().find(|(_, it)| it.is_recent() && it.last - it.first >= INTERVAL)?;
        Some(match *error == disconnected() {
            true => error.to_string(),
            false => {
                format!("{} takes no writes: {error}. {}", names.stream(stream), fix_for(error))
            }
        })
    }
}

impl Failing {
    fn is_recent(&self) -> bool {
        self.last.elapsed() < FORGOTTEN_AFTER
    }
}

pub fn fix_for(error: &StoreError) -> &'static str {
    match error {
        StoreError::Full(_) => "Free storage in the account or on the server, or raise its limit.",
        _ => "See the servers' logs. If a disk was full, make room and then restart NATS.",
    }
}

/// Publishers' events can meet a full disk while the node is idle, so it asks about each stream.
pub async fn watch(context: Arc<Context>) -> Result<(), Halt> {
    let nats = &context.nats;
    loop {
        check_domain(nats).await?;
        // The check is a delete, which the KV bucket forbids. The node writes there anyway.
        let streams = Stream::ALL.into_iter().filter(|&stream| stream != Stream::Cluster);
        let check = async |stream| {
            nats.health().note(Call::Check, stream, &nats.once().check_writes(stream).await);
        };
        join_all(streams.map(check)).await;
        context.set_warning("writes", nats.health().fault(nats.names()));
        sleep(INTERVAL).await;
    }
}

/// A node that started while its leaf was cut off from the hub may have made a second set of streams.
pub async fn check_domain(nats: &RetryingStore) -> Result<(), Halt> {
    match nats.once().check_domain().await {
        Err(StoreError::Unusable(why)) => Err(Halt::Mismatch(why)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_failures_that_last_are_a_fault() {
        let (health, names) = (Health::default(), Names::new(Default::default()));
        let note = |stream, outcome: store::Result<()>| health.note(Call::Write, stream, &outcome);
        let full = || Err(StoreError::Full("no space".into()));
        for _ in 0..2 {
            assert_eq!(health.fault(&names), None);
            note(Stream::Journal, full());
            note(Stream::Intake, full());
            sleep(INTERVAL).await;
        }
        health.note(Call::Info, Stream::Journal, &Ok(()));
        assert!(health.fault(&names).unwrap().starts_with("WEIR_JOURNAL takes no writes"));
        note(Stream::Journal, Ok(()));
        assert_eq!(health.fault(&names), None);

        for _ in 0..2 {
            note(Stream::Cluster, Err(disconnected()));
            health.note::<()>(Call::Info, Stream::Cluster, &Err(disconnected()));
            sleep(INTERVAL).await;
        }
        assert_eq!(health.fault(&names).unwrap(), "there is no connection to NATS");
        health.note(Call::Info, Stream::Cluster, &Ok(()));
        assert_eq!(health.fault(&names), None);

        note(Stream::Cluster, full());
        sleep(FORGOTTEN_AFTER).await;
        note(Stream::Cluster, full());
        assert_eq!(health.fault(&names), None);
    }
}
