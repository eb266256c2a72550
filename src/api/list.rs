//! `list`.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, TryStreamExt, stream};
use lru::LruCache;
use tokio::sync::OnceCell;

use super::page::{Room, page_size};
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::model::{EventPosition, FunctionName, Key, LineId, RunId, Selector, Tag};
use crate::node::{Barrier, Halt, Urgency};
use crate::protocol::cursor::{Bookmark, Cursor};
use crate::protocol::reports::{ListReply, ListRequest, RunReport};
use crate::protocol::shard::{FoundRun, GetPage, Page, Part};
use crate::protocol::{Entries, Entry};
use crate::throttle::{After, RunInfo, RunStatus};

/// A page of 1,000 runs then takes about 60 round trips, and does not flood JetStream.
const READS_AT_ONCE: usize = 16;

/// A run's event is read for its name and id, so a page of large runs ends after this much.
const MAX_READ_BYTES: usize = 8 << 20;

/// What one call lists.
struct Listing {
    function: FunctionName,
    only: Option<Selector>,
    count: usize,
    chunks: Chunks,
}

/// Where the listing of one key begins.
#[derive(Clone)]
struct Start {
    key: Key,
    after: After,
    /// The first of its started runs to show, or `None` if all of them have been shown.
    started_from: Option<EventPosition>,
}

impl From<Bookmark> for Start {
    fn from(Bookmark { key, position, started_from }: Bookmark) -> Self {
        Self { key, after: After::Position(position), started_from }
    }
}

impl Api {
    pub(super) async fn list(&self, request: ListRequest) -> Result<ListReply> {
        let function = self.function(&request.function).await?;
        let (count, barrier) = (page_size(request.count, 50)?, self.node.barrier().await);
        let start = self.start_of(&function, request.key.as_ref(), request.after).await?;
        let only = request.label.map(|label| Selector::Label(Tag::of(label.as_str())));
        let listing = &Listing { function, only, count, chunks: Chunks::default() };
        match request.key {
            Some(_) if only.is_some() => {
                Err(ApiError::invalid("give `key` or `label`, but not both"))
            }
            Some(key) => self.list_keys(listing, vec![start], &key, &barrier).await,
            None => self.list_function(listing, start, &barrier).await,
        }
    }

    /// If the request names no key, a position refers to the empty key, which sorts first.
    async fn start_of(
        &self,
        function: &FunctionName,
        only: Option<&Key>,
        after: Option<Cursor>,
    ) -> Result<Start> {
        let mut key = only.cloned().unwrap_or_else(Key::empty);
        Ok(match after.unwrap_or(Cursor::Position(0)) {
            Cursor::Position(position) => Bookmark::behind(key, position).into(),
            Cursor::Bookmark(mark) if only.is_some() => Bookmark { key, ..mark }.into(),
            Cursor::Bookmark(mark) => mark.into(),
            Cursor::Run(run) => {
                if only.is_none()
                    && let Some(FoundRun { line, .. }) =
                        self.node.locate(&Barrier::default(), run, Urgency::InTurn).await?
                    && line.function == *function
                {
                    key = line.key;
                }
                Start { key, after: After::Run(run.event()), started_from: None }
            }
        })
    }

    async fn list_function(
        &self,
        listing @ &Listing { ref function, only, count, .. }: &Listing,
        start: Start,
        barrier: &Barrier,
    ) -> Result<ListReply> {
        let mut range = self.node.keys(barrier, function, only, &start.key, count as u64).await?;
        // Most of the first key's runs may have been shown already, so they must not fill the
        // range.
        if let Some(following) =
            range.following.as_ref().filter(|_| range.keys.contains_key(&start.key))
        {
            let more = self
                .node
                .keys(&Barrier::default(), function, only, following, count as u64)
                .await?;
            range.keys.extend(more.keys);
            range.following = more.following;
        }
        let start_of = |key| match key == start.key {
            true => start.clone(),
            false => Bookmark::behind(key, 0).into(),
        };
        let starts = range.keys.into_keys().map(start_of).collect();
        let implied = Key::empty();
        let listed = self.list_keys(listing, starts, &implied, &Barrier::default()).await?;
        let following = range.following.map(|key| Bookmark::behind(key, 0).into_cursor(&implied));
        Ok(ListReply { waiting: range.waiting, next: listed.next.or(following), ..listed })
    }

    /// Lists one key after another, until the page is full. A plain position refers to `implied`.
    async fn list_keys(
        &self,
        listing @ &Listing { ref function, only, count, .. }: &Listing,
        starts: Vec<Start>,
        implied: &Key,
        barrier: &Barrier,
    ) -> Result<ListReply> {
        let read = |start: Start| async move {
            let Start { key, after, started_from } = start.clone();
            let line = LineId { function: function.clone(), key };
            let shard = ShardId::of(&line, self.node.shards);
            let query = GetPage { line, only, after, started_from, count };
            let mut page = self.node.query_promptly(shard, barrier, query).await?;
            let reports = tokio::try_join!(biased; self.reports(listing, &start.key, &mut page.runs), self.reports(listing, &start.key, &mut page.out_of_line))?;
            Result::Ok((start, page, reports))
        };
        let mut pages = stream::iter(starts).map(read).buffered(READS_AT_ONCE);
        let mut listed = ListReply { at: self.node.now(), ..ListReply::default() };
        let mut waiting_room = Room::new(count, self.reply_room() / 2);
        let mut started_room = Room::new(count, self.reply_room() / 4);
        let mut read_bytes = 0;
        while let Some((start, page, (in_line, started))) = pages.try_next().await? {
            let Page { at, waiting, mut runs, mut out_of_line } = page;
            if read_bytes > MAX_READ_BYTES {
                runs.truncate(0);
                out_of_line.truncate(0);
            }
            read_bytes += runs
                .items
                .iter()
                .chain(&out_of_line.items)
                .map(|it| it.run.info.size as usize)
                .sum::<usize>();
            (listed.at, listed.waiting) = (at, listed.waiting + waiting);
            listed.runs.extend(fitting(in_line, &mut runs, &mut waiting_room));
            listed.started.extend(fitting(started, &mut out_of_line, &mut started_room));
            if runs.following.is_some() || out_of_line.following.is_some() {
                let position = match (runs.following, runs.items.last(), start.after) {
                    (Some(following), ..) => following.position.map_or(0, |it| it - 1),
                    (None, Some(last), _) => last.position.unwrap_or(0),
                    (None, None, After::Position(position)) => position,
                    (None, None, After::Run(_)) => waiting,
                };
                let started_from = out_of_line.following.map(|it| it.run.event());
                let bookmark = Bookmark { key: start.key, position, started_from };
                listed.next = Some(bookmark.into_cursor(implied));
                break;
            }
        }
        Ok(listed)
    }

    /// Reads the runs' events, and cuts those from `part` that would be too much to read.
    async fn reports(
        &self,
        Listing { function, chunks, .. }: &Listing,
        key: &Key,
        part: &mut Part<RunStatus>,
    ) -> Result<Vec<RunReport>> {
        let mut bytes = 0;
        let is_read = |status: &&RunStatus| {
            let before = bytes;
            bytes += status.run.info.size as usize;
            before <= MAX_READ_BYTES
        };
        part.truncate(part.items.iter().take_while(is_read).count());
        let report = |status: RunStatus| async move {
            let run = status.run.info;
            let entry = chunks.entry(self, &run).await?;
            let entry = entry.as_ref();
            Result::Ok(RunReport {
                run_id: entry
                    .map_or_else(|| RunId::new(run.enqueued, run.event, function), Entry::run_id),
                key: key.clone(),
                enqueued_at: run.enqueued,
                event: entry.and_then(Entry::event_name).map(Into::into),
                event_id: entry.and_then(Entry::event_id).map(Into::into),
                label: entry.and_then(Entry::label),
                prospect: self.prospect(function, status),
            })
        };
        stream::iter(part.items.clone()).map(report).buffered(READS_AT_ONCE).try_collect().await
    }
}

/// Keeps as many of the reports as there is room for, and cuts the other runs from `part`.
fn fitting(reports: Vec<RunReport>, part: &mut Part<RunStatus>, room: &mut Room) -> Vec<RunReport> {
    let fitting =
        Vec::from_iter(reports.into_iter().take(part.items.len()).take_while(|it| room.take(it)));
    part.truncate(fitting.len());
    fitting
}

/// The chunks that one call has read last. Runs that follow each other mostly share a chunk.
struct Chunks(Mutex<LruCache<u64, Arc<OnceCell<Option<Entries>>>>>);

impl Default for Chunks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(NonZeroUsize::new(READS_AT_ONCE).expect("it is not 0"))))
    }
}

impl Chunks {
    async fn entry(&self, api: &Api, run: &RunInfo) -> std::result::Result<Option<Entry>, Halt> {
        let chunk = self.0.lock().unwrap().get_or_insert(run.body.chunk(), Arc::default).clone();
        let entries = chunk.get_or_try_init(|| api.node.chunk_of(run)).await?;
        Ok(entries.as_ref().map(|entries| entries.get(run.body.index())).transpose()?)
    }
}
