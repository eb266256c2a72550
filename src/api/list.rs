//! `list`.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::page::{Room, page_size};
use super::{Api, Result};
use crate::cluster::ShardId;
use crate::model::{EventPosition, FunctionName, Key, LineId};
use crate::node::{Barrier, Urgency};
use crate::protocol::cursor::{Bookmark, Cursor};
use crate::protocol::reports::{ListReply, ListRequest, RunReport};
use crate::protocol::shard::{FoundRun, GetPage, Page, Part};
use crate::throttle::{After, RunStatus};

/// A page of 1,000 runs then takes about 60 round trips, and does not flood JetStream.
const READS_AT_ONCE: usize = 16;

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
        let Some(key) = request.key else {
            return self.list_function(&function, start, count, &barrier).await;
        };
        self.list_keys(&function, vec![start], &key, count, &barrier).await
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
        function: &FunctionName,
        start: Start,
        count: usize,
        barrier: &Barrier,
    ) -> Result<ListReply> {
        let mut range = self.node.keys(barrier, function, &start.key, count as u64).await?;
        // Most of the first key's runs may have been shown already, so they must not fill the
        // range.
        if let Some(following) =
            range.following.as_ref().filter(|_| range.keys.contains_key(&start.key))
        {
            let more =
                self.node.keys(&Barrier::default(), function, following, count as u64).await?;
            range.keys.extend(more.keys);
            range.following = more.following;
        }
        let start_of = |key| match key == start.key {
            true => start.clone(),
            false => Bookmark::behind(key, 0).into(),
        };
        let starts = range.keys.into_keys().map(start_of).collect();
        let implied = Key::empty();
        let listed = self.list_keys(function, starts, &implied, count, &Barrier::default()).await?;
        let following = range.following.map(|key| Bookmark::behind(key, 0).into_cursor(&implied));
        Ok(ListReply { waiting: range.waiting, next: listed.next.or(following), ..listed })
    }

    /// Lists one key after another, until the page is full. A plain position refers to `implied`.
    async fn list_keys(
        &self,
        function: &FunctionName,
        starts: Vec<Start>,
        implied: &Key,
        count: usize,
        barrier: &Barrier,
    ) -> Result<ListReply> {
        let read = |start: Start| async move {
            let Start { key, after, started_from } = start.clone();
            let line = LineId { function: function.clone(), key };
            let shard = ShardId::of(&line, self.node.shards);
            let query = GetPage { line, after, started_from, count };
            self.node.query_promptly(shard, barrier, query).await.map(|page| (start, page))
        };
        let mut pages = stream::iter(starts).map(read).buffered(READS_AT_ONCE);
        let mut listed = ListReply { at: self.node.now(), ..ListReply::default() };
        let mut waiting_room = Room::new(count, self.reply_room() / 2);
        let mut started_room = Room::new(count, self.reply_room() / 4);
        while let Some((start, page)) = pages.try_next().await? {
            let Page { at, waiting, mut runs, mut out_of_line } = page;
            let line = LineId { function: function.clone(), key: start.key };
            (listed.at, listed.waiting) = (at, listed.waiting + waiting);
            listed.runs.extend(self.reports(&line, &mut runs, &mut waiting_room).await?);
            listed.started.extend(self.reports(&line, &mut out_of_line, &mut started_room).await?);
            if runs.following.is_some() || out_of_line.following.is_some() {
                let position = match (runs.following, runs.items.last(), start.after) {
                    (Some(following), ..) => following.position.map_or(0, |it| it - 1),
                    (None, Some(last), _) => last.position.unwrap_or(0),
                    (None, None, After::Position(position)) => position,
                    (None, None, After::Run(_)) => waiting,
                };
                let started_from = out_of_line.following.map(|it| it.run.event());
                let bookmark = Bookmark { key: line.key, position, started_from };
                listed.next = Some(bookmark.into_cursor(implied));
                break;
            }
        }
        Ok(listed)
    }

    /// Reports as many of the runs as there is room for, and cuts the others from `part`.
    async fn reports(
        &self,
        LineId { function, key }: &LineId,
        part: &mut Part<RunStatus>,
        room: &mut Room,
    ) -> Result<Vec<RunReport>> {
        let report = |status: RunStatus| async move {
            let run = status.run.info;
            let run_id = self.node.run_id(function, &run).await?;
            let prospect = self.prospect(function, status);
            Result::Ok(RunReport { run_id, key: key.clone(), enqueued_at: run.enqueued, prospect })
        };
        let reports = stream::iter(part.items.clone()).map(report).buffered(READS_AT_ONCE);
        let reports: Vec<_> = reports.try_collect().await?;
        let fitting = Vec::from_iter(reports.into_iter().take_while(|it| room.take(it)));
        part.truncate(fitting.len());
        Ok(fitting)
    }
}
