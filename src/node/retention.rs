//! Which admitted runs the runs stream keeps.
//!
//! JetStream's own limits pay no heed to consumers. So the stream refuses runs at its cap, and has
//! the age of dead letters while it has a durable consumer. The nodes remove the oldest runs, but
//! none from the first one on that such a consumer has not acknowledged.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::headroom::Headroom;
use super::{Context, Halt};
use crate::config::Storage;
use crate::protocol::Stream;
use crate::store::{self, Durable, Select, Store};

const INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// When less than this part of the cap is free, the oldest runs go.
const LEAST_FREE_PART: u64 = 8;
/// This part of the runs goes at a time.
const REMOVED_PART: u64 = 4;
/// Runs outstay their age by this part of it, so that many go at once.
const OVERDUE_PART: u32 = 64;

#[derive(Default)]
pub struct Retention {
    headroom: Headroom,
    /// False until it is known, since the wrong guess would remove runs.
    has_no_durable: AtomicBool,
    /// The size of the largest run that waits for room.
    refused_bytes: AtomicU64,
    is_full: AtomicBool,
    fullness_changed: Notify,
    needs_room: Notify,
}

impl Retention {
    /// What the streams themselves are told of that configuration.
    pub fn for_streams(&self, storage: Storage) -> Storage {
        match self.has_no_durable.load(Relaxed) {
            true => storage,
            false => {
                Storage { runs_max_age: storage.runs_max_age.max(storage.dead_max_age), ..storage }
            }
        }
    }

    /// Returns whether runs of that size are known to fit.
    pub fn spend(&self, bytes: u64) -> bool {
        let fits = self.headroom.spend(bytes);
        if !fits {
            self.needs_room.notify_one();
        }
        fits
    }

    pub fn note_refusal(&self, bytes: u64) {
        self.refused_bytes.fetch_max(bytes, Relaxed);
        self.needs_room.notify_one();
    }

    /// Whether runs must wait in their lines, because the stream has none that may go.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    /// Returns once [`Self::is_full`] differs from `known`.
    pub async fn fullness_changed(&self, known: bool) {
        let changed = self.fullness_changed.notified();
        if self.is_full() == known {
            changed.await;
        }
    }
}

pub async fn keep(context: Arc<Context>) -> Result<(), Halt> {
    loop {
        sleep(SHORTEST_INTERVAL).await;
        tokio::select! {
            biased;
            () = context.retention.needs_room.notified() => {}
            () = sleep(INTERVAL) => {}
        }
        look(&context).await;
    }
}

pub async fn look(context: &Context) {
    let retention = &context.retention;
    let refused_bytes = retention.refused_bytes.load(Relaxed);
    let obstacle = make_room(context, refused_bytes).await.unwrap_or_else(|error| {
        context.nats.note(&error);
        Some(format!("weir cannot make room in it ({error})"))
    });
    let obstacle = obstacle.filter(|_| refused_bytes > 0);
    if obstacle.is_none() {
        let _ = retention.refused_bytes.compare_exchange(refused_bytes, 0, Relaxed, Relaxed);
    }
    if retention.is_full.swap(obstacle.is_some(), Relaxed) != obstacle.is_some() {
        retention.fullness_changed.notify_waiters();
    }
    let runs = context.names().stream(Stream::Runs);
    let warning =
        obstacle.map(|why| format!("{runs} is full, so new runs wait in their lines: {why}"));
    context.set_warning("runs", warning);
}

/// Removes the runs that are too old or too many. Says why too little room is left, if it is.
async fn make_room(context: &Context, refused_bytes: u64) -> store::Result<Option<String>> {
    let (store, retention) = (context.nats.once(), &context.retention);
    let Storage { runs_max_age: age, runs_max_bytes, .. } = context.config().config.storage;
    let info = store.info(Stream::Runs).await?;
    let cap = runs_max_bytes.map(|cap| cap.max(store.max_payload() as u64));
    let cap = cap.into_iter().chain(info.max_bytes).min();
    let free = cap.map(|cap| cap.saturating_sub(info.bytes));
    retention.headroom.renew(free, context);
    let durables =
        if info.consumers > 0 { store.durables(Stream::Runs).await? } else { Vec::new() };
    retention.has_no_durable.store(durables.is_empty(), Relaxed);

    let lacks_room = free < cap.map(|cap| refused_bytes.max(cap / LEAST_FREE_PART));
    let is_overdue =
        !durables.is_empty() && info.first_at + age + age / OVERDUE_PART < context.now();
    if info.messages == 0 || !(lacks_room || is_overdue) {
        return Ok(None);
    }
    let needed = first_unacknowledged(store, &durables).await?;
    if let Some((_, name)) = needed.filter(|&(seq, _)| seq <= info.first_seq) {
        let why = format!(
            "the durable consumer {name} has not acknowledged the oldest. Start that consumer or \
             delete it, or raise `runs_max_bytes`."
        );
        return Ok(lacks_room.then_some(why));
    }
    let before = match lacks_room {
        true => info.first_seq + info.messages.div_ceil(REMOVED_PART),
        false => context.nats.first_since(Stream::Runs, context.now() - age).await,
    };
    let before = before.min(needed.map_or(info.last_seq + 1, |(seq, _)| seq));
    store.purge(Stream::Runs, None, before).await?;
    if lacks_room {
        retention.needs_room.notify_one();
    }
    Ok(None)
}

/// Its sequence, and the consumer that needs it.
async fn first_unacknowledged<'a>(
    store: &dyn Store,
    durables: &'a [Durable],
) -> store::Result<Option<(u64, &'a str)>> {
    let mut needed = Vec::new();
    for Durable { name, subjects, acknowledged } in durables {
        for subject in subjects {
            let next = store.get(Stream::Runs, Select::Next(subject, acknowledged + 1)).await?;
            needed.extend(next.map(|run| (run.seq, name.as_str())));
        }
    }
    Ok(needed.into_iter().min())
}
