//! The router's part in replays, which [`replay`] describes.

use std::ops::Range;

use futures_util::future::try_join_all;
use tokio::time::sleep;

use crate::model::Time;
use crate::node::{Context, Halt, RetryingStore, Scan, documents};
use crate::protocol::{Checkpoint, Names, Stream, Upgrade, replay};
use crate::store::{self, Select, Store, Stored};

/// These calls share the node's connection with commits, and take the server about 2 ms together.
/// With NATS 10 ms away, they check about 3,000 replays a second.
const LETTERS_AT_ONCE: usize = 64;
/// The letters that are read at once are no larger than one of the default largest size.
const BYTES_AT_ONCE: usize = 1 << 20;

/// Deletes the dead letters whose replays the events stream holds in this range of sequences. Once
/// this has returned, those replays may be removed.
pub async fn delete_dead_letters(
    nats: &RetryingStore,
    after: u64,
    through: u64,
) -> store::Result<()> {
    let (store, pattern) = (nats.once(), nats.names().replay("*"));
    // The server finds the last replay in its index, but may read every event to find the next.
    let last = store.get(Stream::Events, Select::Last(&pattern)).await?;
    let Some(last) = last.filter(|last| last.seq > after) else { return Ok(()) };
    let first = store.get(Stream::Events, Select::Next(&pattern, after + 1)).await?;
    if first.is_none_or(|first| first.seq > through) {
        return Ok(());
    }

    let mut scan = Scan::new(nats, Stream::Events, Some(pattern), after, through.min(last.seq));
    let mut gone = 0..0;
    while let Some(replays) = scan.next().await {
        delete_letters_of(store, &replays, &mut gone).await?;
    }
    sleep(replay::OUTLASTS_DEAD_LETTER).await;
    Ok(())
}

/// `gone` has sequences that are known to hold no dead letter. Most are replayed in order and
/// deleted by their replayer, so one look at the stream serves for many replays.
async fn delete_letters_of(
    store: &dyn Store,
    replays: &[Stored],
    gone: &mut Range<u64>,
) -> store::Result<()> {
    let names = store.names();
    let sequence_of = |stored: &Stored| replay::letter_sequence(names, &stored.subject);
    let replays = Vec::from_iter(replays.iter().filter_map(|it| Some((sequence_of(it)?, it))));
    let mut replays = replays.into_iter().peekable();
    while let Some(&(first, _)) = replays.peek() {
        if !gone.contains(&first) {
            let next = store.get(Stream::Dead, Select::Next(&names.all_dead(), first)).await?;
            *gone = first..next.map_or(u64::MAX, |letter| letter.seq);
        }
        // After a replay with a filter, other letters stand between those that are gone.
        let (mut deletions, mut bytes) = (Vec::new(), 0);
        while deletions.len() < LETTERS_AT_ONCE
            && bytes < BYTES_AT_ONCE
            && let Some((sequence, stored)) = replays.next()
        {
            if !gone.contains(&sequence) {
                bytes += stored.size_bytes();
                deletions.push(delete_letter(store, sequence, stored));
            }
        }
        try_join_all(deletions).await?;
    }
    Ok(())
}

/// Deletes the letter at that sequence, if that is its replay.
async fn delete_letter(store: &dyn Store, sequence: u64, stored: &Stored) -> store::Result<()> {
    let letter = store.get_sized(Stream::Dead, sequence, stored.size_bytes()).await?;
    if letter.is_some_and(|it| replay::subject(store.names(), it.seq, it.at) == stored.subject) {
        store.delete(Stream::Dead, sequence).await?;
    }
    Ok(())
}

/// When the namespace left format 2. The first router to ask stores the answer, so it must ask
/// before it writes a checkpoint.
pub async fn upgraded_at(context: &Context) -> Result<Time, Halt> {
    let nats = &context.nats;
    loop {
        if let Some(upgrade) = documents::load::<Upgrade>(nats).await? {
            return Ok(upgrade.value.at);
        }
        let has_routed = documents::load::<Checkpoint>(nats).await?.is_some();
        let at = if has_routed { context.now() } else { Time::ZERO };
        match documents::replace(nats, 0, Upgrade { at }).await {
            Err(Halt::Replaced) => {}
            outcome => return outcome.map(|_| at),
        }
    }
}

/// Gives the present form to a replay that was stored before the upgrade.
pub fn migrate(event: &mut Stored, upgraded_at: Time, names: &Names) {
    if event.at < upgraded_at
        && let Some(today) = replay::from_format_2(names, &event.subject, &event.headers)
    {
        (event.subject, event.headers) = today;
    }
}
