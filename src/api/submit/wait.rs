//! Waiting for a run's end.

use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::Submitted;
use super::callers::Caller;
use crate::api::explain::CANCELLED;
use crate::api::{Api, ApiError, MAX_WAITING, Result};
use crate::model::DeadReason;
use crate::node::Urgency;
use crate::protocol::api::{ResultReport, RunState, SubmitReply};
use crate::protocol::shard::Arrival;
use crate::protocol::{End, EndedRun};

/// An outcome is lost if it comes while this node is cut off, so a caller also asks the run's shard
/// this often. Each caller before it on the node adds a little, so that 40,000 ask 2,000 times a
/// second.
const ASK_EVERY: Duration = Duration::from_secs(2);
const DELAY_PER_CALLER: Duration = Duration::from_micros(500);
/// A shard's word that a run has ended can overtake the outcome, which comes on another connection.
const OUTCOME_ON_ITS_WAY: Duration = Duration::from_millis(250);
/// A caller's own time limit is seldom much longer than its `wait`.
const LAST_LOOK: Duration = Duration::from_secs(1);

impl Api {
    /// The run's end, or its state at the deadline or when this node stops, if that is known.
    pub(super) async fn wait_for_end(
        &self,
        run: &Submitted,
        mut caller: Caller,
        deadline: Instant,
    ) -> Option<Result<SubmitReply>> {
        let ending = timeout_at(deadline, self.await_end(run, &mut caller));
        if let Some(Ok(reply)) = self.stopping.run_until_cancelled(ending).await {
            return Some(reply);
        }
        timeout(LAST_LOOK, self.look(run, &mut caller)).await.ok()?
    }

    async fn await_end(&self, run: &Submitted, caller: &mut Caller) -> Result<SubmitReply> {
        let others = MAX_WAITING - self.waiting.available_permits();
        // The run of an earlier call with the same id may have ended already.
        let mut pause = if run.is_repeat { Duration::ZERO } else { ASK_EVERY };
        loop {
            if let Ok(ended) = timeout(pause, caller.outcome_of(run.id)).await {
                return Ok(self.reply_of(run, &ended));
            }
            match self.look(run, caller).await {
                None
                | Some(Ok(SubmitReply { state: RunState::Waiting | RunState::Admitted, .. })) => {
                    pause = ASK_EVERY + DELAY_PER_CALLER * others as u32;
                }
                Some(end) => return end,
            }
        }
    }

    /// The run's state, from its shard or from what its end has left. `None` if that is not known.
    async fn look(&self, run: &Submitted, caller: &mut Caller) -> Option<Result<SubmitReply>> {
        let may_be_dead = match self.arrival(run).await.ok()? {
            Arrival::Started => return Some(Ok(run.reply(RunState::Admitted))),
            Arrival::Waiting(blockers) => {
                return Some(Ok(SubmitReply { blockers, ..run.reply(RunState::Waiting) }));
            }
            Arrival::Rejected(blocker) => {
                return Some(Ok(SubmitReply {
                    blockers: vec![blocker],
                    ..run.reply(RunState::Rejected)
                }));
            }
            Arrival::Cancelled => {
                return Some(Ok(SubmitReply {
                    error: Some(CANCELLED.into()),
                    ..run.reply(RunState::Dead)
                }));
            }
            Arrival::Admitted => false,
            Arrival::Gone => true,
        };
        if let Ok(ended) = timeout(OUTCOME_ON_ITS_WAY, caller.outcome_of(run.id)).await {
            return Some(Ok(self.reply_of(run, &ended)));
        }
        self.look_up_end(run, may_be_dead).await
    }

    /// For a run that has left its line, and whose outcome this caller has not heard.
    async fn look_up_end(&self, run: &Submitted, may_be_dead: bool) -> Option<Result<SubmitReply>> {
        let kept =
            self.history_of(run.id, &run.line.function, run.event_id.as_deref()).await.ok()?;
        let kept = kept.map(|ended| self.reply_of(run, &ended));
        let done =
            SubmitReply { result: Some(ResultReport::unknown()), ..run.reply(RunState::Done) };
        if !may_be_dead || kept.as_ref().is_some_and(|it| matches!(it.state, RunState::Done)) {
            return Some(Ok(kept.unwrap_or(done)));
        }
        let letters = self.dead_letter_of(run.id).await;
        if let Some(letter) = letters.items.first() {
            let dead = SubmitReply { error: Some(letter.cause()), ..run.reply(RunState::Dead) };
            return Some(Ok(kept.unwrap_or(dead)));
        }
        // A replay takes the letter away, and goes on under the run's id at another place.
        let barrier = self.node.barrier().await;
        if let Some(replay) = self.node.locate(&barrier, run.id, Urgency::InTurn).await.ok()? {
            return Some(Ok(match replay.status? {
                status if status.run.has_started() => run.reply(RunState::Admitted),
                status => SubmitReply { blockers: status.blockers, ..run.reply(RunState::Waiting) },
            }));
        }
        let is_done = letters.next.is_none() && self.has_all_letters_since(run.id).await;
        Some(kept.or(is_done.then_some(done)).ok_or_else(|| {
            ApiError::new(
                409,
                format!("the run {} has ended, and nothing is left that says how", run.id),
            )
        }))
    }

    fn reply_of(&self, run: &Submitted, ended: &EndedRun) -> SubmitReply {
        let state = match ended.end {
            End::Done => RunState::Done,
            End::Dead(DeadReason::Rejected | DeadReason::Overflow) => RunState::Rejected,
            End::Dead(_) | End::Filtered => RunState::Dead,
            End::Admitted => RunState::Admitted,
        };
        let result =
            ended.result.as_ref().map(|result| ResultReport::of(result, self.reply_room()));
        SubmitReply { error: ended.cause(), result, ..run.reply(state) }
    }
}
