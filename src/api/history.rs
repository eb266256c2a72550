//! Finding how runs have ended, for `explain` and `submit`.

use std::collections::VecDeque;

use super::{Api, ApiError, Result};
use crate::model::{FunctionName, RunId};
use crate::node::Scan;
use crate::protocol::{EndedRun, Storable, Stream, header};
use crate::store::{Select, Stored};

/// A bucket with more entries than this is read by a consumer, which takes a few round trips in
/// all. A million runs put about 15 in each.
const SINGLE_READS: usize = 32;
/// A search by run id ends after so many entries or bytes, well within a call's time.
const MAX_SEARCHED: usize = 200_000;
const MAX_SEARCHED_BYTES: usize = 64 << 20;
/// What a search keeps of the runs that it has found. Older ones make way.
const MAX_FOUND_BYTES: usize = 4 << 20;

/// The latest entries that a search has found, the oldest first.
#[derive(Default)]
pub struct Latest {
    pub runs: VecDeque<EndedRun>,
    /// Older ones were left out.
    pub is_partial: bool,
    bytes: usize,
}

impl Latest {
    fn add(&mut self, run: EndedRun) {
        self.bytes += run.size_hint();
        self.runs.push_back(run);
        while self.bytes > MAX_FOUND_BYTES
            && let Some(oldest) = self.runs.pop_front()
        {
            (self.bytes, self.is_partial) = (self.bytes - oldest.size_hint(), true);
        }
    }
}

impl Api {
    /// The ended runs of the events with that id.
    pub(super) async fn history_of_event(&self, id: &str) -> Result<Latest> {
        let id = header::defuse(id);
        self.read_bucket(EndedRun::bucket_of(&id), |run| run.event_id.as_deref() == Some(&id)).await
    }

    /// The last end of a run, which has had several if it was replayed. The search is quick if the
    /// run's event has no id, or if `event_id` gives it.
    pub(super) async fn history_of(
        &self,
        id: RunId,
        function: &FunctionName,
        event_id: Option<&str>,
    ) -> Result<Option<EndedRun>> {
        if self.with_function(function, |it| it.policy.history.is_none()) {
            return Ok(None);
        }
        let bucket = EndedRun::bucket_of(event_id.unwrap_or(&id.to_string()));
        let found = self.read_bucket(bucket, |run| run.run_id == id).await?.runs.pop_back();
        if found.is_some() || event_id.is_some() {
            return Ok(found);
        }
        match self.search_from_start_of(id).await?.and_then(|first| first.event_id) {
            Some(event_id) => Ok(self
                .read_bucket(EndedRun::bucket_of(&event_id), |run| run.run_id == id)
                .await?
                .runs
                .pop_back()),
            None => Ok(None),
        }
    }

    /// Most runs end soon after their event, so this reads the entries from then on.
    async fn search_from_start_of(&self, id: RunId) -> Result<Option<EndedRun>> {
        let (nats, _permit) = (&self.node.nats, self.node.reads.turn_to_search().await);
        let (first, info) = tokio::join!(biased; nats.first_since(Stream::History, id.enqueued()), nats.info(Stream::History));
        let through = info.last_seq.min(first + MAX_SEARCHED as u64);
        let (mut scan, mut bytes) =
            (Scan::new(nats, Stream::History, None, first - 1, through).eager(), 0);
        while bytes < MAX_SEARCHED_BYTES
            && let Some(entries) = scan.next().await
        {
            for stored in entries {
                bytes += stored.body.len();
                if let Some(run) = Some(decode(&stored)?).filter(|run| run.run_id == id) {
                    return Ok(Some(run));
                }
            }
        }
        Ok(None)
    }

    async fn read_bucket(
        &self,
        bucket: u16,
        is_wanted: impl Fn(&EndedRun) -> bool,
    ) -> Result<Latest> {
        let (nats, subject) = (&self.node.nats, self.node.names().history(bucket));
        let (mut latest, mut seen) = (Latest::default(), 0);
        let mut take = |stored: Stored| {
            let run = decode(&stored)?;
            // The stream keeps every entry as long as the longest `history` asks.
            let kept_for = self.with_function(&run.function, |it| it.policy.history);
            if is_wanted(&run) && kept_for.is_some_and(|age| self.node.now() < stored.at + age) {
                latest.add(run);
            }
            Result::Ok(stored.seq)
        };
        let _permit = self.node.reads.turn_to_read_message().await;
        let Some(last) = nats.get(Stream::History, Select::Last(&subject)).await else {
            return Ok(Latest::default());
        };
        for _ in 0..SINGLE_READS {
            match nats.get(Stream::History, Select::Next(&subject, seen + 1)).await {
                Some(stored) => seen = take(stored)?,
                None => seen = last.seq,
            }
            if seen >= last.seq {
                return Ok(latest);
            }
        }
        let mut scan = Scan::new(nats, Stream::History, Some(subject), seen, last.seq).eager();
        while let Some(entries) = scan.next().await {
            entries.into_iter().try_for_each(|stored| take(stored).map(drop))?;
        }
        Ok(latest)
    }
}

pub fn decode(stored: &Stored) -> Result<EndedRun> {
    let unreadable = |error| {
        ApiError::new(500, format!("cannot read entry {} of the history: {error}", stored.seq))
    };
    EndedRun::decode(&stored.body).map_err(unreadable)
}
