//! `explain` of a run that is not sent: what would become of it.

use super::reservations::Mode;
use super::{Api, Result};
use crate::cluster::ShardId;
use crate::config::Verdict;
use crate::limits::Demand;
use crate::model::{DeadReason, Event, FunctionName, Headers, OverLimit, Trigger};
use crate::protocol::limits::{Requirement, ReserveReply, ReserveRequest};
use crate::protocol::reports::{Explanation, Prospect, State};
use crate::protocol::shard::{GetPreview, Preview};

impl Api {
    pub(super) async fn preview(&self, function: FunctionName, body: &[u8]) -> Result<Explanation> {
        let (trigger, headers) = (Trigger::Start(function.as_str()), &Headers::default());
        let event = Event { trigger, headers, body, at: self.node.now() };
        let verdict = self.node.config().config.classify(&event).verdicts.pop();
        let mut reply = self.reply_about(function.clone());
        let dead = |reply: Explanation, reason: DeadReason, error| {
            let prospect = Prospect { state: State::Dead, ..Prospect::default() };
            Ok(Explanation {
                prospect,
                error: Some(format!("{}: {error}", reason.as_str())),
                ..reply
            })
        };
        let (line, rank, weight) = match verdict {
            Some(Verdict::Run { line, rank, weight, .. }) => (line, rank, weight),
            Some(Verdict::Dead { reason, error, .. }) => return dead(reply, reason, error),
            Some(Verdict::Filtered(_)) | None => return Ok(reply),
        };
        reply.key = Some(line.key.clone());
        let (shard, barrier) = (ShardId::of(&line, self.node.shards), self.node.barrier().await);
        let query = GetPreview { line, rank, weight };
        let Preview { at, waiting, mut status, overweight } =
            self.node.query_promptly(shard, &barrier, query).await?;
        if let Some(error) = overweight {
            return dead(reply, DeadReason::Overweight, error);
        }
        if !rank.exempt {
            let demands = self.node.config().config.demands(&function, &event).unwrap_or_default();
            let evaluated = match self.evaluate(&demands, rank.priority).await {
                Err(refusal) if refusal.code == 422 => {
                    return dead(reply, DeadReason::Overweight, refusal.message);
                }
                outcome => outcome?,
            };
            // A line has asked the limits only for its own head.
            if status.blockers.iter().all(|blocker| blocker.name.is_none()) {
                status.blocked_by(evaluated.map(|reply| reply.blockers).unwrap_or_default());
            }
        }
        let policy = self.with_function(&function, |it| it.policy);
        let may_wait = policy.over_limit == OverLimit::Delay
            && policy.max_waiting.is_none_or(|most| waiting < most);
        (reply.at, reply.prospect) = (at, self.prospect(&function, status));
        if reply.prospect.blockers.is_empty() {
            reply.prospect.state = State::Admitted;
        } else if !may_wait {
            let blockers = reply.prospect.blockers;
            reply.prospect = Prospect { state: State::Rejected, blockers, ..Prospect::default() };
        }
        Ok(reply)
    }

    /// Returns what the named limits would say to a run with these demands, if it has any.
    pub(super) async fn evaluate(
        &self,
        demands: &[Demand],
        priority: i64,
    ) -> Result<Option<ReserveReply>> {
        if demands.is_empty() {
            return Ok(None);
        }
        let requirements = demands.iter().map(Requirement::from);
        let (requirements, priority) = (requirements.collect(), Some(priority));
        let request = ReserveRequest { requirements, priority, ..ReserveRequest::default() };
        self.reserve(vec![Ok(request)], Mode::Evaluate).await.pop().transpose()
    }
}
