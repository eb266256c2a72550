//! `pause`, `resume`, `reset`, `cooldown` and `cancel`.

use std::time::Duration;

use super::{Api, ApiError, Result};
use crate::model::{FunctionName, Key, LineId, RunId};
use crate::node::Barrier;
use crate::protocol::api::{CancelReply, CancelRequest, ControlReply, ControlRequest};
use crate::protocol::header;
use crate::protocol::peer::{Controlled, Question};
use crate::throttle::Control;

const MAX_COOLDOWN: Duration = Duration::from_hours(366 * 24);

impl Api {
    pub(super) async fn cooldown(&self, mut request: ControlRequest) -> Result<ControlReply> {
        let duration = request.duration.take().filter(|&duration| duration <= MAX_COOLDOWN);
        let refusal = || ApiError::invalid("a cooldown needs a `duration` of at most 366 days");
        let until = self.node.now() + duration.ok_or_else(refusal)?;
        self.control(request, Control::Cooldown { until }).await
    }

    pub(super) async fn control(
        &self,
        ControlRequest { function, key, limit, partition, duration, reason }: ControlRequest,
        control: Control,
    ) -> Result<ControlReply> {
        if duration.is_some() {
            return Err(ApiError::invalid("only `cooldown` takes a `duration`"));
        }
        let until = match (&function, &key, &limit, &partition) {
            (Some(function), _, None, None) => {
                let (function, barrier) =
                    (self.function(function).await?, self.node.barrier().await);
                let answers = self.tell(function, key.clone(), control, reason, &barrier);
                answers.await?.iter().map(|answer| answer.cooldown_until).max()
            }
            (None, None, Some(limit), _) => {
                tracing::info!(
                    ?limit,
                    ?partition,
                    ?control,
                    reason = reason.as_deref().map(header::words),
                    "obeying an operator"
                );
                Some(self.control_limit(limit, partition.clone(), control).await?.1)
            }
            _ => {
                return Err(ApiError::invalid(
                    "give `function` and perhaps `key`, or `limit` and perhaps `partition`",
                ));
            }
        };
        let until = until.filter(|_| matches!(control, Control::Cooldown { .. }));
        Ok(ControlReply { function, key, limit, partition, until })
    }

    pub(super) async fn cancel(&self, request: CancelRequest) -> Result<CancelReply> {
        let barrier = self.node.full_barrier().await;
        let (complete, barrier) = (barrier.is_some(), barrier.unwrap_or_default());
        let answers = match request {
            CancelRequest { run_id: Some(run), function: None, key: None, reason } => {
                tracing::info!(%run, reason = reason.as_deref().map(header::words), "cancelling a run");
                self.cancel_run(run, &barrier).await?
            }
            CancelRequest { run_id: None, function: Some(function), key, reason } => {
                let all_so_far = Control::Cancel { through: u64::MAX };
                self.tell(self.function(&function).await?, key, all_so_far, reason, &barrier)
                    .await?
            }
            _ => return Err(ApiError::invalid("give `run_id`, or `function` and perhaps `key`")),
        };
        Ok(CancelReply { cancelled: answers.iter().map(|answer| answer.cancelled).sum(), complete })
    }

    async fn cancel_run(&self, run: RunId, barrier: &Barrier) -> Result<Vec<Controlled>> {
        if let Some((line, found)) = self.node.locate(barrier, run).await? {
            let question = Question::CancelRun { line: line.clone(), seq: found.ticket.run.seq };
            return Ok(vec![self.node.ask_shard_of(&line, barrier, question).await?]);
        }
        Ok(Vec::new())
    }

    async fn tell(
        &self,
        function: FunctionName,
        key: Option<Key>,
        control: Control,
        reason: Option<String>,
        barrier: &Barrier,
    ) -> Result<Vec<Controlled>> {
        tracing::info!(%function, ?key, ?control, reason = reason.as_deref().map(header::words), "obeying an operator");
        let question = Question::Control { function: function.clone(), key: key.clone(), control };
        Ok(match key.map(|key| LineId { function, key }) {
            Some(line) => vec![self.node.ask_shard_of(&line, barrier, question).await?],
            None => self.node.ask_all_shards(barrier, question).await?,
        })
    }
}
