//! What a node finds out for operators, from all shards.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout, timeout_at};

use super::requests::Barrier;
use super::{Context, Halt, Unanswered, Urgency, shard};
use crate::cluster::{Role, ShardId};
use crate::model::{FunctionName, Key, RunId, Selector};
use crate::protocol::Entries;
use crate::protocol::peer::Request;
use crate::protocol::shard::{
    CountLines, FindRuns, Finding, Findings, FoundRun, GetSelection, ListKeys, LocateRun, Query,
};
use crate::shard::{KeyRange, LineIndex, Slice};
use crate::throttle::{RunInfo, Selection};

/// A shard that needs longer than this to take in its intake is flooded, and tells what it has so
/// far.
const CATCHING_UP: Duration = Duration::from_millis(500);
/// Time for the slices of several million keys. Shards that need longer are flooded, and are then
/// asked all at once, or the call would time out.
const TAKING_TURNS: Duration = Duration::from_millis(1500);

pub struct Counted {
    pub findings: Findings,
    /// A shard whose lines are missing from the findings.
    pub silent: Option<Unanswered>,
}

/// Past their first slices, shards are asked one at a time. All at once, they would fill every
/// thread of their node, and paced keys would wait.
struct Turns {
    turn: Mutex<()>,
    until: Instant,
}

impl Turns {
    fn new() -> Self {
        Self { turn: Mutex::new(()), until: Instant::now() + TAKING_TURNS }
    }

    async fn take(&self, from: LineIndex) -> Option<MutexGuard<'_, ()>> {
        if from == 0 { None } else { timeout_at(self.until, self.turn.lock()).await.ok() }
    }
}

impl Context {
    /// Like [`Self::query`], but it waits for its turn among the queries of reading calls, and it
    /// gives up the barrier if the shard is far behind it.
    pub async fn query_promptly<Q: Request<Family = Query>>(
        &self,
        shard: ShardId,
        barrier: &Barrier,
        query: Q,
    ) -> Result<Q::Reply, Unanswered> {
        self.ask_promptly(shard, barrier, query, Urgency::InTurn).await
    }

    async fn ask_promptly<Q: Request<Family = Query>>(
        &self,
        shard: ShardId,
        barrier: &Barrier,
        query: Q,
        urgency: Urgency,
    ) -> Result<Q::Reply, Unanswered> {
        let ask = async {
            match timeout(CATCHING_UP, self.query(shard, barrier, query.clone())).await {
                Ok(reply) => reply,
                Err(_) => self.query(shard, &Barrier::default(), query).await,
            }
        };
        self.reads.schedule(urgency, ask).await
    }

    /// Counts the lines of one function, or of all, and names the `top` busiest.
    pub async fn census(
        &self,
        shards: impl Iterator<Item = ShardId>,
        barrier: &Barrier,
        function: Option<&FunctionName>,
        top: usize,
    ) -> Counted {
        self.count_lines(shards, barrier, function, top, Urgency::InTurn).await
    }

    /// Counts the lines on this node for a scrape, which waits for no reading call.
    pub async fn census_of_own_shards(&self) -> Counted {
        let shards = self.served_shards().into_iter();
        self.count_lines(shards, &Barrier::default(), None, 0, Urgency::AtOnce).await
    }

    async fn count_lines(
        &self,
        shards: impl Iterator<Item = ShardId>,
        barrier: &Barrier,
        function: Option<&FunctionName>,
        top: usize,
        urgency: Urgency,
    ) -> Counted {
        let add = |total: &mut Findings, (name, finding): (FunctionName, Finding)| {
            total.entry(name).or_default().merge(finding, top);
        };
        let (turns, no_barrier) = (&Turns::new(), &Barrier::default());
        let count = |shard| async move {
            let (mut findings, mut barrier) = (Findings::new(), barrier);
            let (mut next, mut first) = (Some(0), None);
            while let Some(from) = next {
                let _turn = turns.take(from).await;
                let query = CountLines { function: function.cloned(), top, from, first };
                let slice = self.ask_promptly(shard, barrier, query, urgency).await?;
                // A shard that is behind would make every slice wait for it again.
                barrier = no_barrier;
                slice.found.items.into_iter().for_each(|item| add(&mut findings, item));
                first = slice.found.following.map(|(name, _)| name);
                next = if first.is_some() { next } else { slice.next };
            }
            Ok(findings)
        };
        let mut counted = Counted { findings: Findings::new(), silent: None };
        for answer in join_all(shards.map(count)).await {
            match answer {
                Ok(found) => found.into_iter().for_each(|item| add(&mut counted.findings, item)),
                Err(silent) => counted.silent = Some(silent),
            }
        }
        counted
    }

    /// The function's keys from `first` on: as many as hold `runs` unfinished runs.
    pub async fn keys(
        &self,
        barrier: &Barrier,
        function: &FunctionName,
        only: Option<Selector>,
        first: &Key,
        runs: u64,
    ) -> Result<KeyRange, Unanswered> {
        let add = |total: &mut KeyRange, more| {
            total.merge(more);
            total.shorten(runs, self.room_bytes());
        };
        let query =
            |from| ListKeys { function: function.clone(), only, first: first.clone(), runs, from };
        self.gather(barrier, query, add).await
    }

    /// How far the function's runs that a selector picks have come.
    pub async fn selection(
        &self,
        barrier: &Barrier,
        function: &FunctionName,
        selector: Selector,
    ) -> Result<Selection, Unanswered> {
        let query = |from| GetSelection { function: function.clone(), selector, from };
        self.gather(barrier, query, Selection::merge).await
    }

    /// Up to `count` unfinished runs that a selector picks, in the functions with `history`.
    pub async fn find_runs(
        &self,
        barrier: &Barrier,
        selector: Selector,
        count: usize,
    ) -> Result<Vec<(FoundRun, RunInfo)>, Unanswered> {
        let add = |total: &mut Vec<_>, more| {
            total.extend(more);
            total.truncate(count);
        };
        self.gather(barrier, |from| FindRuns { selector, from }, add).await
    }

    /// Asks every shard for all of its slices, and adds up what they hold.
    async fn gather<T: Default, Q: Request<Family = Query, Reply = Slice<T>>>(
        &self,
        barrier: &Barrier,
        query: impl Fn(LineIndex) -> Q,
        add: impl Fn(&mut T, T),
    ) -> Result<T, Unanswered> {
        let (turns, no_barrier, query, add) = (&Turns::new(), &Barrier::default(), &query, &add);
        let search = |shard| async move {
            let (mut found, mut next) = (T::default(), Some(0));
            while let Some(from) = next {
                let _turn = turns.take(from).await;
                let barrier = if from == 0 { barrier } else { no_barrier };
                let slice = self.query_promptly(shard, barrier, query(from)).await?;
                add(&mut found, slice.found);
                next = slice.next;
            }
            Ok(found)
        };
        let mut all = T::default();
        try_join_all(ShardId::all(self.shards).map(search))
            .await?
            .into_iter()
            .for_each(|found| add(&mut all, found));
        Ok(all)
    }

    pub async fn locate(
        &self,
        barrier: &Barrier,
        run: RunId,
        urgency: Urgency,
    ) -> Result<Option<FoundRun>, Unanswered> {
        let live = self.config();
        for function in Vec::from_iter(live.functions_of(run)) {
            if let Some(found) = self.locate_in(barrier, function, run, urgency).await? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// An id does not say which key its run has, so every shard looks for it.
    async fn locate_in(
        &self,
        barrier: &Barrier,
        function: &FunctionName,
        run: RunId,
        urgency: Urgency,
    ) -> Result<Option<FoundRun>, Unanswered> {
        let (turns, is_found) = (&Turns::new(), &AtomicBool::new(false));
        let search = |shard| async move {
            let mut slice = Slice { found: None, next: Some(0) };
            while let Some(from) = slice.next {
                let _turn = turns.take(from).await;
                if is_found.load(Relaxed) {
                    break;
                }
                let query = LocateRun { function: function.clone(), run, from };
                slice = self.reads.schedule(urgency, self.query(shard, barrier, query)).await?;
                // A shard knows a replay only by a hash of its id, which another run may share.
                if let Some(FoundRun { status: Some(status), .. }) = &slice.found
                    && let Ok(id) = self.run_id(function, &status.run.info).await
                    && id.event() != run.event()
                {
                    slice.found = None;
                }
                is_found.fetch_or(slice.found.is_some(), Relaxed);
            }
            Ok(slice.found)
        };
        let found = try_join_all(ShardId::all(self.shards).map(search)).await?;
        Ok(found.into_iter().flatten().next())
    }

    /// The id that the run will start with. A replay keeps its old id, which is stored with its
    /// body.
    pub async fn run_id(&self, function: &FunctionName, run: &RunInfo) -> Result<RunId, Halt> {
        if run.origin != 0
            && let Some(entries) = self.chunk_of(run).await?
        {
            return Ok(entries.get(run.body.index())?.run_id());
        }
        Ok(RunId::new(run.enqueued, run.event, function))
    }

    /// The entries of the chunk that holds a run's body. It is gone if the run has just ended, or
    /// if its body has just been copied.
    pub async fn chunk_of(&self, run: &RunInfo) -> Result<Option<Entries>, Halt> {
        let _permit = self.reads.turn_to_read_message().await;
        let chunk =
            shard::read_chunk(self.nats.clone(), run.body.chunk(), run.size as usize).await?;
        Ok(chunk.map(|chunk| chunk.entries))
    }

    /// Stored events that the router's last checkpoint does not cover.
    pub async fn router_lag(&self) -> Result<u64, Halt> {
        let routed = self.refresh_checkpoint().await?.routed;
        Ok(self.last_event().await.saturating_sub(routed))
    }

    pub fn served_shards(&self) -> Vec<ShardId> {
        ShardId::all(self.shards).filter(|&it| self.serves(Role::Shard(it))).collect()
    }
}
