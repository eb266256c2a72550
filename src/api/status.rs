//! `status` and `list`.

use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

use super::batch::fitting;
use super::{Api, ApiError, Result, limits, page_size};
use crate::cluster::ShardId;
use crate::config::{Function, spell_duration};
use crate::model::{Blocker, FunctionName, Key, LineId, Time};
use crate::node::{Barrier, Counted};
use crate::protocol::Stream;
use crate::protocol::inquiry::{Finding, Inquiry, Page};

use crate::protocol::reports::{
    Cursor, FunctionStatus, FunctionSummary, KeyStatus, ListReply, ListRequest, Overview, Prospect,
    RunReport, State, StatusReply, StatusRequest, Throttle,
};
use crate::throttle::{After, LineStatus, RunStatus, Stage};

const BUSIEST_KEYS: usize = 20;
const READS_AT_ONCE: usize = 16;
/// While its pool is away, a key still has a status.
const POOL_PATIENCE: Duration = Duration::from_secs(1);

impl Api {
    pub(super) async fn status(&self, request: StatusRequest) -> Result<StatusReply> {
        // So that an `apply` through another node shows at once.
        self.node.refresh_config().await?;
        match (request.limit, request.partition, request.tier) {
            (None, None, None) => {}
            _ if request.function.is_some() || request.key.is_some() => {
                return Err(ApiError::invalid("give `function` or `limit`, but not both"));
            }
            (Some(limit), None, None) => {
                return self.limit_report(&limit).await.map(StatusReply::Limit);
            }
            (Some(limit), Some(partition), tier) => {
                return self
                    .partition_report(&limit, partition, tier)
                    .await
                    .map(StatusReply::Partition);
            }
            _ => {
                return Err(ApiError::invalid(
                    "a `partition` needs its `limit`, and a `tier` both",
                ));
            }
        }
        let Some(function) = request.function else {
            if request.key.is_some() {
                return Err(ApiError::invalid("a `key` needs its `function`"));
            }
            return self.overview().await.map(StatusReply::Overview);
        };
        let (function, barrier) = (self.function(&function).await?, self.node.barrier().await);
        match request.key {
            Some(key) => {
                self.key_status(LineId { function, key }, &barrier).await.map(StatusReply::Key)
            }
            None => self.function_status(function, &barrier).await.map(StatusReply::Function),
        }
    }

    async fn overview(&self) -> Result<Overview> {
        let (node, live) = (&self.node, self.node.config());
        let stored = node.nats.info(Stream::Events).await.last_seq;
        let (barrier, router_lag) = match node.barrier_after(stored).await {
            Ok(barrier) => (barrier, 0),
            Err(_) => (Barrier::default(), node.router_lag().await?),
        };
        let Counted { mut findings, silent } =
            node.census(ShardId::all(node.shards), &barrier, None, 0).await;
        let functions = live.config.functions.iter().map(|(name, function)| {
            summary(name, function, findings.remove(name).unwrap_or_default())
        });
        Ok(Overview {
            at: node.now(),
            revision: live.stored.revision,
            complete: silent.is_none(),
            router_lag,
            functions: functions.collect(),
            limits: live
                .config
                .limits
                .0
                .iter()
                .map(|(name, it)| limits::summary(&live.config, name, it))
                .collect(),
        })
    }

    async fn function_status(
        &self,
        name: FunctionName,
        barrier: &Barrier,
    ) -> Result<FunctionStatus> {
        let shards = ShardId::all(self.node.shards);
        let mut counted = self.node.census(shards, barrier, Some(&name), BUSIEST_KEYS).await;
        counted.silent.map_or(Ok(()), Err)?;
        let mut finding = counted.findings.remove(&name).unwrap_or_default();
        let busiest = std::mem::take(&mut finding.census.busiest).into_iter();
        let lines = busiest.map(|(_, key)| LineId { function: name.clone(), key });
        let keys = try_join_all(lines.map(|line| self.key_status(line, barrier))).await?;
        let summary = self.with_function(&name, |function| summary(&name, function, finding));
        Ok(FunctionStatus { at: self.node.now(), summary, keys })
    }

    async fn key_status(&self, line: LineId, barrier: &Barrier) -> Result<KeyStatus> {
        let shard = ShardId::of(&line, self.node.shards);
        let (at, status) = self.node.inquire(shard, barrier, Inquiry::Status(line.clone())).await?;
        let LineStatus { waiting, running, mut remaining, mut next, drained_at, waiting_since } =
            status;
        // An empty line has not asked its limits, and of a run to come only fixed demands are known.
        if let Some(demands) = self.with_function(&line.function, Function::fixed_demands)
            && waiting == 0
            && let Ok(Ok(Some(evaluated))) =
                timeout(POOL_PATIENCE, self.evaluate(&demands, 0)).await
        {
            next.blocked_by(evaluated.blockers);
            let runs = evaluated.strictest.and_then(|gauge| {
                let demand = demands.iter().find(|demand| demand.bucket.limit == gauge.name)?;
                gauge.remaining.checked_div(demand.weight)
            });
            remaining = remaining.into_iter().chain(runs).min();
        }
        if next.blockers.iter().any(|blocker| blocker.name.is_some()) {
            remaining = Some(0);
        }
        let may_expire = self.with_function(&line.function, |it| it.policy.max_wait.is_some());
        let next = self.prospect(&line.function, next);
        let past_limits =
            self.past_limits(&line.function, &next.blockers, waiting.saturating_sub(1));
        Ok(KeyStatus {
            at,
            function: line.function,
            key: line.key,
            waiting,
            running,
            remaining,
            blockers: next.blockers,
            next_at: next.eta,
            drained_at: drained_at.map(|at| at.max(past_limits)),
            estimate: next.estimate || may_expire && waiting > 1,
            waiting_since,
        })
    }

    pub(super) async fn list(&self, request: ListRequest) -> Result<ListReply> {
        let (function, count) =
            (self.function(&request.function).await?, page_size(request.count, 50)?);
        let line =
            LineId { function: function.clone(), key: request.key.unwrap_or_else(Key::empty) };
        let after = match request.after.unwrap_or(Cursor::Position(0)) {
            Cursor::Position(position) => After::Position(position),
            Cursor::Run(run) => After::Run(run.event_seq()),
        };
        let (shard, barrier) = (ShardId::of(&line, self.node.shards), self.node.barrier().await);
        let inquiry = Inquiry::Page { line, after, count: count + 1 };
        let Page { at, waiting, mut runs, mut out_of_line } =
            self.node.inquire(shard, &barrier, inquiry).await?;
        let more = runs.split_off(count.min(runs.len()));
        out_of_line.truncate(if matches!(after, After::Position(0)) { count } else { 0 });
        let mut runs = self.reports(&function, runs).await?;
        let mut started = self.reports(&function, out_of_line).await?;
        started.truncate(fitting(started.iter(), self.reply_room() / 4));
        let cut = runs.split_off(fitting(runs.iter(), self.reply_room() / 4 * 3));
        let further = cut.iter().map(|run| run.prospect.position);
        let further = further.chain(more.iter().map(|run| run.position)).next().flatten();
        Ok(ListReply { at, waiting, runs, started, next: further.map(|position| position - 1) })
    }

    async fn reports(
        &self,
        function: &FunctionName,
        runs: Vec<RunStatus>,
    ) -> Result<Vec<RunReport>> {
        let report = |status: RunStatus| async move {
            let run = status.ticket.run;
            let run_id = self.node.run_id(function, &run).await?;
            Ok(RunReport {
                run_id,
                enqueued_at: run.enqueued,
                prospect: self.prospect(function, status),
            })
        };
        stream::iter(runs).map(report).buffered(READS_AT_ONCE).try_collect().await
    }

    pub(super) fn prospect(&self, function: &FunctionName, status: RunStatus) -> Prospect {
        let RunStatus { ticket, position, eta, estimate, blockers } = status;
        let ahead = position.map_or(0, |position| position - 1);
        let eta = eta.map(|eta| eta.max(self.past_limits(function, &blockers, ahead)));
        let (max_wait, may_be_overtaken) =
            self.with_function(function, |it| (it.policy.max_wait, it.has_priorities()));
        let expiry = |wait| -> Option<Time> {
            let end = ticket.run.enqueued + wait;
            (ticket.progress.is_none() && eta.is_none_or(|eta| estimate || eta >= end))
                .then_some(end)
        };
        Prospect {
            state: match ticket.stage() {
                Some(Stage::Running { .. }) => State::Running,
                Some(Stage::BackingOff { .. }) => State::BackingOff,
                Some(Stage::Due) | None => State::Waiting,
            },
            position,
            eta,
            estimate: estimate || may_be_overtaken,
            expires_at: max_wait.and_then(expiry),
            failures: ticket.failures(),
            blockers,
            first_blockers: ticket.run.first_blockers.iter().map(Blocker::from).collect(),
        }
    }

    /// When the limits that block a line's head have let `ahead` runs through, if nobody else takes
    /// any. A line knows neither its runs' tiers nor their computed weights.
    fn past_limits(&self, function: &FunctionName, blockers: &[Blocker], ahead: u64) -> Time {
        let live = self.node.config();
        let passed = |Blocker { name, retry_at, .. }: &Blocker| {
            let name = name.as_ref()?;
            let limit = live.config.limits.0.get(name).filter(|limit| limit.tiers.is_empty())?;
            let weight = live.config.functions.get(function)?.constant_weight(name).unwrap_or(1);
            Some((*retry_at)? + limit.quota.time_for(ahead, weight))
        };
        blockers.iter().filter_map(passed).max().unwrap_or(Time::ZERO)
    }

    /// A function that was removed a moment ago reads as one with no settings.
    pub(super) fn with_function<T>(
        &self,
        name: &FunctionName,
        read: impl FnOnce(&Function) -> T,
    ) -> T {
        read(self.node.config().config.functions.get(name).unwrap_or(&Function::default()))
    }
}

fn summary(name: &FunctionName, function: &Function, finding: Finding) -> FunctionSummary {
    let Finding { census, holds, arrived, admitted } = finding;
    let (waiting_since, oldest_key) = census.oldest.unzip();
    FunctionSummary {
        function: name.clone(),
        throttle: function.policy.rate.map(|rate| Throttle {
            limit: rate.limit,
            period: spell_duration(rate.period),
            burst: rate.burst,
        }),
        worker: function.policy.worker.is_some(),
        waiting: census.waiting,
        running: census.running,
        active_keys: census.keys,
        waiting_since,
        oldest_key,
        blockers: holds,
        arrived,
        admitted,
    }
}
