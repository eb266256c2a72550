//! How many stored messages a shorter age or a lower cap removes at once.
//!
//! The counts take messages to be of one size, and gaps in a stream to be evenly spread.

use std::time::Duration;

use crate::config::Storage;
use crate::model::Time;
use crate::node::unacknowledged::Needs;
use crate::node::{RetryingStore, retention};
use crate::protocol::Stream;
use crate::store::StreamInfo;

pub async fn letters(nats: &RetryingStore, old: Storage, new: Storage, now: Time) -> u64 {
    let age = lowered(old.dead_max_age, new.dead_max_age);
    let cap = lowered_cap(old.dead_max_bytes, new.dead_max_bytes);
    oldest(nats, Stream::Dead, age, cap, now).await
}

/// The stream stays as it is when no function has `history` any more, so that erases nothing.
/// The next `history` then applies to all that it still holds.
pub async fn history(nats: &RetryingStore, old: Storage, new: Storage, now: Time) -> u64 {
    let Some(new_age) = new.history_max_age else { return 0 };
    let (age, cap) = match old.history_max_age {
        Some(old_age) => {
            (lowered(old_age, new_age), lowered_cap(old.history_max_bytes, new.history_max_bytes))
        }
        None => (Some(new_age), new.history_max_bytes),
    };
    if age.is_none() && cap.is_none() || nats.once().info(Stream::History).await.is_err() {
        return 0;
    }
    oldest(nats, Stream::History, age, cap, now).await
}

/// For a stream from which JetStream itself removes the oldest messages.
async fn oldest(
    nats: &RetryingStore,
    stream: Stream,
    age: Option<Duration>,
    cap: Option<u64>,
    now: Time,
) -> u64 {
    if age.is_none() && cap.is_none() {
        return 0;
    }
    let info = nats.info(stream).await;
    let too_many =
        cap.map_or(0, |cap| share(info.messages, info.bytes.saturating_sub(cap), info.bytes));
    too_many.max(count_before(first_kept(nats, stream, age, now).await, info))
}

pub async fn runs(nats: &RetryingStore, old: Storage, new: Storage, now: Time) -> u64 {
    let age = lowered(old.runs_max_age, new.runs_max_age);
    let age_if_needed = lowered(old.unacknowledged_max_age(), new.unacknowledged_max_age());
    let cap = lowered_cap(old.runs_max_bytes, new.runs_max_bytes);
    if age.is_none() && age_if_needed.is_none() && cap.is_none() {
        return 0;
    }
    let info = nats.info(Stream::Runs).await;
    let too_many = cap.map_or(0, |cap| retention::removed_under(cap, info));
    let before = first_kept(nats, Stream::Runs, age, now).await;
    let before = before.max(info.first_seq + share(span(info), too_many, info.messages));
    let unneeded_before = nats.retry(|| async {
        let store = nats.once();
        let needs = Needs::read(store, &store.durables(Stream::Runs).await?).await?;
        let spare = needs.spare_runs(store, before).await?;
        Ok(spare.iter().map(|runs| runs.end).fold(needs.first_kept(before), u64::max))
    });
    let all_before = first_kept(nats, Stream::Runs, age_if_needed, now).await;
    count_before(unneeded_before.await.max(all_before), info)
}

fn lowered<T: Ord>(old: T, new: T) -> Option<T> {
    (new < old).then_some(new)
}

fn lowered_cap(old: Option<u64>, new: Option<u64>) -> Option<u64> {
    lowered(old.unwrap_or(u64::MAX), new?)
}

async fn first_kept(nats: &RetryingStore, stream: Stream, age: Option<Duration>, now: Time) -> u64 {
    match age {
        Some(age) => nats.first_since(stream, now - age).await,
        None => 0,
    }
}

fn count_before(seq: u64, info: StreamInfo) -> u64 {
    share(info.messages, seq.saturating_sub(info.first_seq), span(info))
}

fn span(info: StreamInfo) -> u64 {
    (info.last_seq + 1).saturating_sub(info.first_seq)
}

/// That part of `amount`, rounded up.
fn share(amount: u64, part: u64, whole: u64) -> u64 {
    (u128::from(amount) * u128::from(part.min(whole))).div_ceil(whole.max(1).into()) as u64
}
