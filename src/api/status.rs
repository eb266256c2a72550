//! `status` of a function, a key or a label, and what it shares with `list` and `explain`.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::timeout;

use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::config::Function;
use crate::model::{Blocker, FunctionName, Key, LineId, Selector, Tag, Time, spell_duration};
use crate::node::Barrier;
use crate::protocol::reports::{
    FunctionStatus, FunctionSummary, KeyStatus, LabelStatus, Prospect, State, StatusReply,
    StatusRequest, Throttle,
};
use crate::protocol::shard::{Finding, GetStatus, Status};
use crate::throttle::{LineStatus, RunState, RunStatus, Selection};

const BUSIEST_KEYS: usize = 20;
/// A key's status waits only this long for its pool, so that it has one while the pool moves.
const POOL_PATIENCE: Duration = Duration::from_secs(1);

impl Api {
    pub(super) async fn status(&self, request: StatusRequest) -> Result<StatusReply> {
        use StatusReply::{Key, Label, Limit, Overview, Partition};
        // The configuration is read anew, so that an `apply` through another node shows at once.
        self.node.refresh_config().await?;
        if request.after.is_some() && (request.function.is_some() || request.limit.is_some()) {
            return Err(ApiError::invalid("only the overview has pages, and takes `after`"));
        }
        let StatusRequest { function, key, label, limit, partition, tier, after } = request;
        let refuse = |why| Err(ApiError::invalid(why));
        if let Some(label) = label {
            let (Some(function), None, None, None, None) = (function, key, limit, partition, tier)
            else {
                return refuse("a `label` needs its `function`, and goes with nothing else");
            };
            return self.label_status(self.function(&function).await?, label).await.map(Label);
        }
        match (function, key, limit, partition, tier) {
            (None, None, None, None, None) => self.overview(after.as_deref()).await.map(Overview),
            (None, Some(_), None, None, None) => refuse("a `key` needs its `function`"),
            (Some(function), key, None, None, None) => {
                let (function, barrier) =
                    (self.function(&function).await?, self.node.barrier().await);
                match key {
                    Some(key) => self.key_status(LineId { function, key }, &barrier).await.map(Key),
                    None => {
                        self.function_status(function, &barrier).await.map(StatusReply::Function)
                    }
                }
            }
            (None, None, Some(limit), None, None) => self.limit_report(&limit).await.map(Limit),
            (None, None, Some(limit), Some(partition), tier) => {
                self.partition_report(&limit, partition, tier).await.map(Partition)
            }
            (None, None, ..) => refuse("a `partition` needs its `limit`, and a `tier` both"),
            _ => refuse("give `function` or `limit`, but not both"),
        }
    }

    async fn function_status(
        &self,
        name: FunctionName,
        barrier: &Barrier,
    ) -> Result<FunctionStatus> {
        let shards = ShardId::all(self.node.shards);
        let census = self.node.census(shards, barrier, Some(&name), BUSIEST_KEYS);
        let (mut counted, problems) = tokio::join!(census, self.node.problems(Some(&name)));
        counted.silent.map_or(Ok(()), Err)?;
        let mut finding = counted.findings.remove(&name).unwrap_or_default();
        let busiest = std::mem::take(&mut finding.census.busiest).into_iter();
        let lines = busiest.map(|(_, key)| LineId { function: name.clone(), key });
        let keys = try_join_all(lines.map(|line| self.key_status(line, barrier))).await?;
        let summary = self.with_function(&name, |function| summary(&name, function, finding));
        Ok(FunctionStatus { at: self.node.now(), summary, keys, problems })
    }

    async fn label_status(&self, function: FunctionName, label: Key) -> Result<LabelStatus> {
        let (selector, barrier) =
            (Selector::Label(Tag::of(label.as_str())), self.node.barrier().await);
        let Selection { waiting, running, keys, last } =
            self.node.selection(&barrier, &function, selector).await?;
        let Prospect { eta, estimate, blockers, .. } =
            last.map(|it| self.prospect(&function, it)).unwrap_or_default();
        Ok(LabelStatus {
            at: self.node.now(),
            function,
            label,
            waiting,
            running,
            active_keys: keys,
            drained_at: eta,
            estimate,
            blockers,
        })
    }

    async fn key_status(&self, line: LineId, barrier: &Barrier) -> Result<KeyStatus> {
        let shard = ShardId::of(&line, self.node.shards);
        let Status { at, line: status, commit_ms, slowed_by_commits } =
            self.node.query_promptly(shard, barrier, GetStatus { line: line.clone() }).await?;
        let LineStatus {
            waiting,
            longest_line,
            running,
            mut remaining,
            mut next,
            drained_at,
            waiting_since,
            rate,
            failed,
        } = status;
        let (mut failed_run, mut reason) = (None, None);
        if let Some(failed) = failed {
            failed_run = Some(self.node.run_id(&line.function, &failed.run.info).await?);
            reason = failed.last_error.as_deref().map(Into::into);
        }
        // An empty line has not asked its limits. They are asked here about the demands that do not
        // depend on an event, since nothing else is known of the next run.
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
        let may_expire =
            self.with_function(&line.function, |it| it.policy.longest_wait().is_some());
        let next = self.prospect(&line.function, next);
        let past_limits =
            self.past_limits(&line.function, &next.blockers, longest_line.saturating_sub(1));
        Ok(KeyStatus {
            at,
            function: line.function,
            key: line.key,
            waiting,
            running,
            rate,
            remaining,
            blockers: next.blockers,
            next_at: next.eta,
            drained_at: drained_at.map(|at| at.max(past_limits)),
            estimate: next.estimate || may_expire && waiting > 1,
            waiting_since,
            commit_ms,
            slowed_by_commits,
            failed_run,
            reason,
        })
    }

    pub(super) fn prospect(&self, function: &FunctionName, status: RunStatus) -> Prospect {
        let RunStatus { run, position, ahead, eta, estimate, blockers, last_error } = status;
        let eta = eta.map(|eta| eta.max(self.past_limits(function, &blockers, ahead)));
        let (policy, may_be_overtaken) =
            self.with_function(function, |it| (it.policy, it.has_priorities()));
        let by_waiting = policy.max_wait.map(|wait| run.info.enqueued + wait);
        let by_waiting = by_waiting
            .filter(|&end| !run.has_started() && eta.is_none_or(|eta| estimate || eta >= end));
        let by_giving_up = policy.give_up_after().map(|life| run.info.enqueued + life);
        Prospect {
            state: match run.state {
                RunState::Running { .. } => State::Running,
                RunState::BackingOff { .. } | RunState::Suspect { .. } => State::BackingOff,
                RunState::Queued
                | RunState::Due
                | RunState::Failed
                | RunState::PassedOver { .. } => State::Waiting,
            },
            position,
            eta,
            estimate: estimate || may_be_overtaken,
            expires_at: match run.state {
                RunState::PassedOver { until } => Some(until),
                _ => by_waiting.into_iter().chain(by_giving_up).min(),
            },
            failures: run.history.failures,
            attempts: run.history.failures + u32::from(run.is_running()),
            last_error: last_error.as_deref().map(Into::into),
            blockers,
            first_blockers: run.info.first_blockers.iter().map(Blocker::from).collect(),
        }
    }

    /// Returns when the limits that block a line will have let `ahead` runs through, if nobody else
    /// uses them. Tiers and computed weights are left out, since a line does not know them.
    fn past_limits(&self, function: &FunctionName, blockers: &[Blocker], ahead: u64) -> Time {
        let live = self.node.config();
        let passed = |Blocker { name, retry_at, .. }: &Blocker| {
            let name = name.as_ref()?;
            let limit = live.config.limits.0.get(name).filter(|limit| limit.tiers.is_empty())?;
            let weight = live.config.functions.get(function)?.constant_weight(name).unwrap_or(1);
            Some((*retry_at)? + limit.spec.time_for(ahead, weight))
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

pub(super) fn summary(
    name: &FunctionName,
    function: &Function,
    finding: Finding,
) -> FunctionSummary {
    let Finding { census, holds, arrived, admitted, overrides, learned } = finding;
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
        overrides,
        learned,
        waiting_since,
        oldest_key,
        blockers: holds,
        arrived,
        admitted,
    }
}
