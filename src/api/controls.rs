//! `pause`, `resume`, `reset`, `cooldown` and `cancel`.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::model::{FunctionName, Key, LineId, RunId, Tag, Time};
use crate::node::{Barrier, Urgency};
use crate::protocol::api::{CancelReply, CancelRequest, ControlReply, ControlRequest};
use crate::protocol::header;
use crate::protocol::peer::Request;
use crate::protocol::shard::{
    ApplyControl, CancelInLine, CancelRuns, CatchUp, Command, ConcludeCancel, FoundRun,
};
use crate::shard::{Cancel, CancelOutcome, CancelTarget};
use crate::throttle::Control;

const MAX_COOLDOWN: Duration = Duration::from_hours(366 * 24);
/// `resume`, `reset` and `override` wait this long, a quarter of a call's time, for earlier events to be
/// routed.
const CATCHING_UP: Duration = Duration::from_secs(2);
/// A committed cancel waits only this long to count runs that were in no line yet.
const COUNTING: Duration = Duration::from_secs(1);

impl Api {
    pub(super) async fn cooldown(&self, mut request: ControlRequest) -> Result<ControlReply> {
        let duration = request.duration.take().filter(|&duration| duration <= MAX_COOLDOWN);
        let refusal = || ApiError::invalid("a cooldown needs a `duration` of at most 366 days");
        let until = self.node.now() + duration.ok_or_else(refusal)?;
        self.control(request, Control::Cooldown { until }).await
    }

    pub(super) async fn control(
        &self,
        ControlRequest { function, key, limit, partition, duration, all, reason }: ControlRequest,
        control: Control,
    ) -> Result<ControlReply> {
        if duration.is_some() {
            return Err(ApiError::invalid("only `cooldown` takes a `duration`"));
        }
        let control = match (control, all) {
            (Control::Resume, Some(true)) => Control::ResumeAll,
            (Control::Resume, _) | (_, None) => control,
            _ => return Err(ApiError::invalid("only `resume` takes `all`")),
        };
        let reason = reason.as_deref().map(header::words);
        let until = match (&function, &key, &limit, &partition) {
            (Some(function), _, None, None) => {
                let function = self.function(function).await?;
                tracing::info!(%function, ?key, ?control, reason, "obeying an operator");
                self.control_function(function, key.clone(), control).await?
            }
            (None, None, Some(limit), _) => {
                tracing::info!(?limit, ?partition, ?control, reason, "obeying an operator");
                self.control_limit(limit, partition.clone(), control).await?
            }
            _ => {
                return Err(ApiError::invalid(
                    "give `function` and perhaps `key`, or `limit` and perhaps `partition`",
                ));
            }
        };
        let until = matches!(control, Control::Cooldown { .. }).then_some(until);
        Ok(ControlReply { function, key, limit, partition, until })
    }

    /// Returns the time at which the cooldown of the function or key ends.
    async fn control_function(
        &self,
        function: FunctionName,
        key: Option<Key>,
        control: Control,
    ) -> Result<Time> {
        let line = key.clone().map(|key| LineId { function: function.clone(), key });
        let shards = self.shards_of(line.as_ref());
        if !control.is_hold() {
            // Events that were sent during a pause should start in the order of their priorities.
            self.catch_up(&shards).await;
        }
        let ends = self.command(&shards, ApplyControl { function, key, control }).await?;
        Ok(ends.into_iter().fold(Time::ZERO, Time::max))
    }

    /// Waits a little for the events that are stored by now to reach their lines in those shards.
    pub(super) async fn catch_up(&self, shards: &[ShardId]) {
        let all = async {
            let barrier = &self.node.own_barrier().await;
            join_all(shards.iter().map(|&shard| self.node.query(shard, barrier, CatchUp {}))).await
        };
        let _ = timeout(CATCHING_UP, all).await;
    }

    pub(super) async fn cancel(&self, request: CancelRequest) -> Result<CancelReply> {
        let CancelRequest { run_id, function, key, label, reason } = request;
        let target = match (run_id, function, key, label) {
            (Some(run), None, None, None) => CancelTarget::Run(run),
            (None, Some(function), None, None) => {
                CancelTarget::Function(self.function(&function).await?)
            }
            (None, Some(function), Some(key), None) => {
                CancelTarget::Line(LineId { function: self.function(&function).await?, key })
            }
            (None, Some(function), None, Some(label)) => {
                CancelTarget::Label(self.function(&function).await?, Tag::of(label.as_str()))
            }
            _ => {
                return Err(ApiError::invalid(
                    "give `run_id`, or `function` and perhaps `key` or `label`",
                ));
            }
        };
        tracing::info!(?target, reason = reason.as_deref().map(header::words), "cancelling runs");
        if let Some(reply) = self.cancel_in_line(run_id).await? {
            return Ok(reply);
        }

        let line = if let CancelTarget::Line(line) = &target { Some(line) } else { None };
        let (shards, through) = (self.shards_of(line), self.node.last_event().await);
        let cancel = Cancel { target, through };
        let in_lines: u64 =
            self.command(&shards, CancelRuns { cancel: cancel.clone() }).await?.into_iter().sum();
        // The run may have joined its line between the first search and the command.
        if let Some(reply) = self.cancel_in_line(run_id).await? {
            return Ok(reply);
        }
        let late = self.count_late(&shards, cancel).await;
        Ok(CancelReply { cancelled: in_lines + late.cancelled, ..late })
    }

    /// Cancels the run if it is in a line. Returns `None` if it is in none.
    async fn cancel_in_line(&self, run: Option<RunId>) -> Result<Option<CancelReply>> {
        let Some(run) = run else { return Ok(None) };
        let found = self.node.locate(&Barrier::default(), run, Urgency::AtOnce).await?;
        let Some(FoundRun { line, status: Some(status) }) = found else { return Ok(None) };
        let shard = ShardId::of(&line, self.node.shards);
        let command = CancelInLine { line, event: status.run.event() };
        let outcome = self.node.command(shard, command).await?;
        let cancelled = (outcome == CancelOutcome::WasWaiting).into();
        let under_way = outcome == CancelOutcome::WasRunning;
        Ok(Some(CancelReply { cancelled, complete: true, under_way }))
    }

    /// Counts the runs that a cancel has ended on their arrival, in the shards that catch up in
    /// time.
    async fn count_late(&self, shards: &[ShardId], cancel: Cancel) -> CancelReply {
        let deadline = Instant::now() + COUNTING;
        let Ok(Ok(barrier)) = &timeout_at(deadline, self.node.barrier_after(cancel.through)).await
        else {
            return CancelReply { cancelled: 0, complete: false, under_way: false };
        };
        let query = &ConcludeCancel { cancel };
        let count = |&shard| async move {
            timeout_at(deadline, self.node.query(shard, barrier, query.clone())).await.ok()?.ok()
        };
        let counts = join_all(shards.iter().map(count)).await;
        let (cancelled, complete) = (counts.iter().flatten().sum(), !counts.contains(&None));
        CancelReply { cancelled, complete, under_way: false }
    }

    /// Returns the shard of the line, or all shards if there is no line.
    fn shards_of(&self, line: Option<&LineId>) -> Vec<ShardId> {
        let shards = self.node.shards;
        line.map_or_else(|| ShardId::all(shards).collect(), |it| vec![ShardId::of(it, shards)])
    }

    async fn command<C: Request<Family = Command>>(
        &self,
        shards: &[ShardId],
        command: C,
    ) -> Result<Vec<C::Reply>> {
        let send = |&shard| self.node.command(shard, command.clone());
        Ok(try_join_all(shards.iter().map(send)).await?)
    }
}
