//! A new owner's search for the runs that the last one had cleared.
//!
//! A run that is not found may still be on its way from the last owner. If this owner sends it soon,
//! its message id makes that harmless. But a pause or a limit may hold the run for longer than the
//! server remembers ids. So the stream is searched once more, when no such write can be under way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::search::{search, trusts_ids};
use crate::model::{RunId, Time};
use crate::node::ShardContext;
use crate::node::retrying_store::SECOND_OPINION_AFTER;
use crate::protocol::Stream;
use crate::shard::{Record, Shard, Sought};

/// The last owner has sent nothing later than this after its last record.
const LAST_SEND: Duration = Duration::from_secs(1);

type Found = Vec<(RunId, Time)>;

#[derive(Default)]
pub struct Doubts(Option<Open>);

struct Open {
    sought: Sought,
    /// The runs were not in the stream up to this sequence.
    floor: u64,
    last_search: AbortOnDropHandle<Found>,
}

impl Doubts {
    /// Tells the shard which of its runs in doubt the stream holds. `last` is the last record.
    pub async fn resolve(
        context: Arc<ShardContext>,
        shard: &mut Shard,
        last: &Record,
        now: Time,
    ) -> Self {
        let mut sought = shard.take_doubts(now);
        // G5 holds if no write is on its way for longer than this.
        let longest_journey = context.config().config.storage.duplicate_window / 2;
        let last_arrival = last.at + LAST_SEND + longest_journey;
        let (mut floor, mut ids) =
            (last.marks.runs_floor, BTreeSet::from_iter(sought.keys().copied()));
        let mut found = search(&context.nats, Stream::Runs, &mut floor, &mut ids).await;
        if !ids.is_empty() && !trusts_ids(&context, last.at) {
            // A deposed JetStream leader may have answered.
            sleep(SECOND_OPINION_AFTER).await;
            found.extend(search(&context.nats, Stream::Runs, &mut floor, &mut ids).await);
        }
        report(found, &mut sought, shard);
        if sought.is_empty() || last_arrival <= now {
            sought.values().for_each(|(line, place)| shard.handle_not_found(line, *place));
            return Self(None);
        }
        let last_search = AbortOnDropHandle::new(tokio::spawn(async move {
            sleep(last_arrival.since(now).min(longest_journey)).await;
            search(&context.nats, Stream::Runs, &mut floor, &mut ids).await
        }));
        Self(Some(Open { sought, floor: last.marks.runs_floor, last_search }))
    }

    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Returns what the last search has found, which must go to [`settle`](Self::settle) at once.
    pub async fn last_search(&mut self) -> Found {
        match &mut self.0 {
            Some(open) => (&mut open.last_search).await.expect("a search does not panic"),
            None => std::future::pending().await,
        }
    }

    pub fn settle(&mut self, found: Found, shard: &mut Shard) {
        if let Some(mut open) = self.0.take() {
            report(found, &mut open.sought, shard);
            open.sought.values().for_each(|(line, place)| shard.handle_not_found(line, *place));
        }
    }

    /// While there is a doubt, records must tell the next owner to search from as far back.
    pub fn floor(&self) -> u64 {
        self.0.as_ref().map_or(u64::MAX, |open| open.floor)
    }

    /// After a commit. Usually all of the runs have been sent within moments.
    pub fn review(&mut self, shard: &Shard) {
        self.0.take_if(|open| {
            open.sought.retain(|_, (line, place)| shard.is_in_doubt(line, *place));
            open.sought.is_empty()
        });
    }
}

fn report(found: Found, sought: &mut Sought, shard: &mut Shard) {
    for (id, at) in found {
        sought.remove(&id).inspect(|(line, place)| shard.handle_found(line, *place, at));
    }
}
