//! Which admitted runs the runs stream keeps.
//!
//! JetStream's own limits remove messages whether or not consumers have acknowledged them. So the
//! stream refuses runs at its cap, and while it has a durable consumer it keeps runs as long as
//! dead letters. The nodes then remove the oldest runs, but none that such a consumer still needs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::headroom::Headroom;
use super::unacknowledged::Needs;
use super::{Halt, RetryingStore, ShardContext};
use crate::config::Storage;
use crate::protocol::Stream;
use crate::store::{self, Select, StreamInfo};

/// The stream is measured once a second, and up to 50 times a second while runs need room.
const INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// The oldest runs are removed when less than an eighth of the cap is free.
const LEAST_FREE_PART: u64 = 8;
/// One purge removes a quarter of the runs, so purges are rare and most of the cap stays in use.
const REMOVED_PART: u64 = 4;
/// Runs may outstay their age by a 64th, which is 22 minutes of a day, so that many go in one
/// purge.
const OVERDUE_PART: u32 = 64;
/// The servers of a cluster tell each other every 1.5 s what an account has stored, so a purge shows
/// only after that.
const ACCOUNT_INTERVAL: Duration = Duration::from_secs(2);
/// An account is full without room for the largest message on five replicas.
const FULL_BELOW_MESSAGES: usize = 5;
/// A full account gains little from a smaller stream, and a shard in doubt looks for the latest runs (G5).
const WORTH_TRIMMING_BYTES: u64 = 3 << 20;

#[derive(Default)]
pub struct Retention {
    headroom: Headroom,
    /// False until the consumers have been listed, since a wrong `true` would remove runs.
    has_no_durable: AtomicBool,
    /// The size of the largest run that waits for room.
    refused_bytes: AtomicU64,
    /// The stream's share of the account, if the router is on this node. Otherwise 0.
    share_bytes: AtomicU64,
    /// The last purge left no run before this sequence, except those that consumers need.
    checked_before: AtomicU64,
    is_full: AtomicBool,
    fullness_changed: Notify,
    needs_room: Notify,
}

impl Retention {
    /// The settings to give to JetStream. While a durable consumer exists, the runs stream gets the
    /// longer age, so that JetStream removes no run that the consumer still needs.
    pub fn for_streams(&self, storage: Storage) -> Storage {
        match self.has_no_durable.load(Relaxed) {
            true => storage,
            false => Storage { runs_max_age: storage.unacknowledged_max_age(), ..storage },
        }
    }

    /// The stream's cap comes down to its share only after runs have been removed.
    pub fn set_share(&self, bytes: Option<u64>) {
        self.share_bytes.store(bytes.unwrap_or(0), Relaxed);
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

    /// Whether runs must wait in their lines, because the stream is full of runs that are needed.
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

pub async fn keep(context: Arc<ShardContext>) -> Result<(), Halt> {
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

pub async fn look(context: &ShardContext) {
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

/// Removes the runs that are too old or too many. If too little room remains, says why.
async fn make_room(context: &ShardContext, refused_bytes: u64) -> store::Result<Option<String>> {
    let (store, retention) = (context.nats.once(), &context.retention);
    let Storage { runs_max_age: age, runs_max_bytes, .. } = context.config().config.storage;
    let info = store.info(Stream::Runs).await?;
    let cap = runs_max_bytes.map(|cap| cap.max(store.max_payload() as u64));
    let share = Some(retention.share_bytes.load(Relaxed)).filter(|&bytes| bytes > 0);
    let cap = cap.or(share).into_iter().chain(info.max_bytes).min();
    let free = cap.map(|cap| cap.saturating_sub(info.bytes));
    retention.headroom.renew(free, context);
    let durables =
        if info.consumers > 0 { store.durables(Stream::Runs).await? } else { Vec::new() };
    retention.has_no_durable.store(durables.is_empty(), Relaxed);

    let lacks_room = free < cap.map(|cap| refused_bytes.max(cap / LEAST_FREE_PART));
    let end = info.last_seq + 1;
    let checked_before = Some(retention.checked_before.load(Relaxed)).filter(|&seq| seq <= end);
    let from = info.first_seq.max(checked_before.unwrap_or(0));
    let is_overdue = |at| at + age + age / OVERDUE_PART < context.now();
    let before = match lacks_room {
        _ if info.messages == 0 => return Ok(None),
        true => from + (end - from).div_ceil(REMOVED_PART),
        // Without durable consumers, JetStream removes old runs by itself.
        false if durables.is_empty() || !is_overdue(info.first_at) => return Ok(None),
        // A consumer may need the oldest run, so the first unchecked run tells whether any are due.
        false => match store.get(Stream::Runs, Select::Next(">", from)).await? {
            Some(run) if !is_overdue(run.at) => from,
            _ => context.nats.first_since(Stream::Runs, context.now() - age).await,
        },
    };

    let needs = Needs::read(store, &durables).await?;
    let first_kept = needs.first_kept(before);
    if first_kept > info.first_seq {
        store.purge(Stream::Runs, None, first_kept).await?;
    }
    match needs.oldest().filter(|need| need.seq < before) {
        None => retention.checked_before.store(0, Relaxed),
        Some(_) if !lacks_room && before <= from => {}
        // A needed run stopped the purge, so the later runs of other functions go by subject.
        Some(need) => {
            let spare = needs.spare_runs(store, info.last_seq).await?;
            for runs in spare.iter().filter(|runs| runs.first < before) {
                store.purge(Stream::Runs, Some(&runs.subject), runs.end.min(before)).await?;
            }
            retention.checked_before.store(before, Relaxed);
            if lacks_room && spare.is_empty() && need.seq <= info.first_seq {
                return Ok(Some(format!(
                    "the durable consumer {} has not acknowledged the oldest. Start that consumer \
                     or delete it, or raise `runs_max_bytes`.",
                    need.consumer
                )));
            }
        }
    }
    if lacks_room {
        retention.needs_room.notify_one();
    }
    Ok(None)
}

/// Removes old runs when the account refuses this node's writes, as it does once other streams have
/// used what Weir's caps had left to them. The journal can then go on.
pub async fn free_full_account(nats: RetryingStore) -> Result<(), Halt> {
    let store = nats.once();
    let free = async || {
        let full_below = (FULL_BELOW_MESSAGES * store.max_payload()) as u64;
        if store.account_room().await?.is_none_or(|free| free >= full_below) {
            return Ok(());
        }
        let StreamInfo { first_seq, last_seq, bytes, .. } = store.info(Stream::Runs).await?;
        if bytes < WORTH_TRIMMING_BYTES {
            return Ok(());
        }
        let before = first_seq + (last_seq + 1).saturating_sub(first_seq).div_ceil(REMOVED_PART);
        let needs = Needs::read(store, &store.durables(Stream::Runs).await?).await?;
        if needs.first_kept(before) > first_seq {
            tracing::warn!("the account's storage is full, so the oldest runs are removed early");
            store.purge(Stream::Runs, None, needs.first_kept(before)).await?;
        }
        Ok(())
    };
    loop {
        sleep(ACCOUNT_INTERVAL).await;
        if nats.is_full()
            && let Err(error) = free().await
        {
            nats.note(&error);
        }
    }
}

/// How many of a stream's runs would be removed under that cap, if they are all of one size.
pub fn removed_under(cap: u64, StreamInfo { messages, bytes, .. }: StreamInfo) -> u64 {
    let (mut kept, each) = (messages, bytes.div_ceil(messages.max(1)));
    while kept * each > cap - cap / LEAST_FREE_PART {
        kept -= kept.div_ceil(REMOVED_PART);
    }
    messages - kept
}
