//! `explain`: one run, or a preview of one.

use super::history::Search;
use super::reservations::Mode;
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::config::Verdict;
use crate::limits::Demand;
use crate::model::{Event, FunctionName, Headers, OverLimit, RunId, Time, Trigger};
use crate::protocol::inquiry::Inquiry;
use crate::protocol::limits::{Requirement, ReserveReply, ReserveRequest, Weight};
use crate::protocol::reports::{ExplainReply, ExplainRequest, Prospect, State};
use crate::protocol::{Stream, header};
use crate::store::Stored;
use crate::throttle::RunStatus;

impl Api {
    pub(super) async fn explain(&self, request: ExplainRequest) -> Result<ExplainReply> {
        match request {
            ExplainRequest { run_id: Some(run), function: None, data: None } => {
                self.explain_run(run).await
            }
            ExplainRequest { run_id: None, function: Some(function), data } => {
                let body = data.as_deref().map_or("{}", |data| data.get());
                self.preview(self.function(&function).await?, body.as_bytes()).await
            }
            _ => Err(ApiError::invalid("give `run_id`, or `function` and perhaps `data`")),
        }
    }

    async fn explain_run(&self, run: RunId) -> Result<ExplainReply> {
        let live = self.node.refresh_config().await?;
        let stored = self.node.last_event().await;
        let unknown = || ApiError::not_found(format!("this namespace knows no run {run}"));
        let event = self.node.event(run.event_seq()).await;
        let is_of_another_time =
            event.is_some_and(|it| it.at.as_millis() != run.enqueued().as_millis());
        if run.event_seq() > stored || is_of_another_time {
            return Err(unknown());
        }
        let obituary = async || self.letter_of(run).await.0.map(|it| self.obituary(run, &it));
        let Some(function) = live.functions_of(run).next() else {
            // Its function may have been removed.
            return obituary().await.ok_or_else(unknown);
        };
        let mut reply = self.reply_about(function.clone());
        (reply.run_id, reply.enqueued_at) = (Some(run), Some(run.enqueued()));
        // A replay's event comes later than the one that its id names.
        let mut barrier = self.node.barrier_after(stored).await;
        if barrier.is_err() {
            barrier = self.node.barrier_after(run.event_seq()).await;
        }
        let Ok(barrier) = barrier else {
            reply.prospect.state = State::Unrouted;
            return Ok(reply);
        };
        if let Some((line, status)) = self.node.locate(&barrier, run).await? {
            (reply.key, reply.enqueued_at) = (Some(line.key), Some(status.ticket.run.enqueued));
            (reply.prospect, reply.function) =
                (self.prospect(&line.function, status), line.function);
            return Ok(reply);
        }
        if !run.is_of(function) {
            return obituary().await.ok_or_else(unknown);
        }
        // A run that is in no line was admitted, unless it has a dead letter.
        let storage = live.config.storage;
        let letter_would_remain = storage.dead_max_bytes.is_none()
            && run.enqueued() + storage.dead_max_age > self.node.now();
        reply.prospect.state = match self.letter_of(run).await {
            (Some(letter), _) => return Ok(self.obituary(run, &letter)),
            (None, true) if letter_would_remain => State::Admitted,
            (None, _) => State::Gone,
        };
        Ok(reply)
    }

    /// Its latest dead letter, and whether all letters since its event were searched.
    pub(super) async fn letter_of(&self, run: RunId) -> (Option<Stored>, bool) {
        let (id, since) = (run.to_string(), run.enqueued());
        let its = |it: &Stored| (it.headers.get(header::RUN_ID) == Some(&id)).then(|| it.clone());
        let pattern = self.node.names().all_dead();
        let search = Search { stream: Stream::Dead, pattern, before: None, since, count: 1 };
        let (mut letters, unsearched) = search.run(&self.node.nats, its).await;
        (letters.pop(), unsearched.is_none())
    }

    fn obituary(&self, run: RunId, letter: &Stored) -> ExplainReply {
        let function = letter.headers.get(header::FUNCTION).and_then(|name| name.parse().ok());
        let key = header::decode_key(letter.headers.get(header::KEY));
        ExplainReply {
            run_id: Some(run),
            key: Some(key.as_ref().into()),
            enqueued_at: Some(run.enqueued()),
            prospect: Prospect { state: State::Dead, ..Prospect::default() },
            error: Some(cause_of_death(letter)),
            ..self.reply_about(function.unwrap_or_else(FunctionName::none))
        }
    }

    async fn preview(&self, function: FunctionName, body: &[u8]) -> Result<ExplainReply> {
        let (trigger, headers) = (Trigger::Start(function.as_str()), &Headers::default());
        let event = Event { trigger, headers, body, at: self.node.now() };
        let verdict = self.node.config().config.classify(&event).verdicts.pop();
        let mut reply = self.reply_about(function.clone());
        let (line, rank, weight) = match verdict {
            Some(Verdict::Run { line, rank, weight }) => (line, rank, weight),
            Some(Verdict::Dead { reason, error, .. }) => {
                reply.prospect.state = State::Dead;
                reply.error = Some(format!("{}: {error}", reason.as_str()));
                return Ok(reply);
            }
            None => return Ok(reply),
        };
        reply.key = Some(line.key.clone());
        let (shard, barrier) = (ShardId::of(&line, self.node.shards), self.node.barrier().await);
        let inquiry = Inquiry::Preview { line, rank, weight };
        let (at, waiting, mut status): (Time, u64, RunStatus) =
            self.node.inquire(shard, &barrier, inquiry).await?;
        // A line has asked the limits only for its own head.
        if !rank.exempt && status.blockers.iter().all(|blocker| blocker.name.is_none()) {
            let demands = self.node.config().config.demands(&function, &event).unwrap_or_default();
            let evaluated = self.evaluate(&demands, rank.priority).await?;
            status.blocked_by(evaluated.map(|reply| reply.blockers).unwrap_or_default());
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

    /// What the named limits would say to a run with these demands, if it has any.
    pub(super) async fn evaluate(
        &self,
        demands: &[Demand],
        priority: i64,
    ) -> Result<Option<ReserveReply>> {
        if demands.is_empty() {
            return Ok(None);
        }
        let requirements = demands.iter().map(|Demand { bucket, tier, weight }| Requirement {
            name: bucket.limit.to_string(),
            partition: Some(bucket.partition.clone()),
            tier: Some(tier.clone()),
            weight: Some(Weight(*weight)),
        });
        let (requirements, priority) = (requirements.collect(), Some(priority));
        let request = ReserveRequest { requirements, priority, ..ReserveRequest::default() };
        self.reserve(vec![Ok(request)], Mode::Evaluate).await.pop().transpose()
    }

    fn reply_about(&self, function: FunctionName) -> ExplainReply {
        let (at, prospect) = (self.node.now(), Prospect::default());
        ExplainReply {
            at,
            run_id: None,
            function,
            key: None,
            enqueued_at: None,
            prospect,
            error: None,
        }
    }
}

pub(super) fn cause_of_death(letter: &Stored) -> String {
    let reason = letter.subject.rsplit('.').next().unwrap_or_default();
    format!("{reason}: {}", letter.headers.get(header::ERROR).unwrap_or_default())
}
