//! `explain`: one run, or a preview of one.

use super::history::Search;
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::config::Verdict;
use crate::limits::Demand;
use crate::model::{Blocker, Event, FunctionName, Headers, OverLimit, RunId, Time, Trigger};
use crate::protocol::inquiry::Inquiry;
use crate::protocol::limits::{Requirement, ReserveRequest, Weight};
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
        let stored = self.node.nats.info(Stream::Events).await.last_seq;
        let function = live.config.functions.keys().find(|name| run.is_of(name));
        let Some(function) = function.filter(|_| run.event_seq() <= stored) else {
            let unknown = format!("no function of this namespace has had the run {run}");
            return Err(ApiError::not_found(unknown));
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
        if let Some((line, status)) = self.node.locate(&barrier, function, run).await? {
            (reply.key, reply.enqueued_at) = (Some(line.key), Some(status.ticket.run.enqueued));
            reply.prospect = self.prospect(function, status);
        } else {
            (reply.prospect.state, reply.error) = self.fate(run).await;
        }
        Ok(reply)
    }

    /// A run that is in no line was admitted, unless it has a dead letter.
    async fn fate(&self, run: RunId) -> (State, Option<String>) {
        let (cause, searched_all) = self.cause_of_death(run).await;
        let storage = self.node.config().config.storage;
        let letter_would_remain = storage.dead_max_bytes.is_none()
            && run.enqueued() + storage.dead_max_age > self.node.now();
        match cause {
            Some(cause) => (State::Dead, Some(cause)),
            None if searched_all && letter_would_remain => (State::Admitted, None),
            None => (State::Gone, None),
        }
    }

    /// Its reason and its words, and whether all letters since its event were searched.
    pub(super) async fn cause_of_death(&self, run: RunId) -> (Option<String>, bool) {
        let (id, since) = (run.to_string(), run.enqueued());
        let cause = |letter: &Stored| {
            let reason = letter.subject.rsplit('.').next().unwrap_or_default();
            let error = letter.headers.get(header::ERROR).unwrap_or_default();
            (letter.headers.get(header::RUN_ID) == Some(&id)).then(|| format!("{reason}: {error}"))
        };
        let pattern = self.node.names().all_dead();
        let search = Search { stream: Stream::Dead, pattern, before: None, since, count: 1 };
        let (mut causes, unsearched) = search.run(&self.node.nats, cause).await;
        (causes.pop(), unsearched.is_none())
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
            for blocker in self.limit_blockers(&function, &event, rank.priority).await? {
                status.eta = status.eta.zip(blocker.retry_at).map(|(eta, lifts)| eta.max(lifts));
                status.blockers.push(blocker);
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

    async fn limit_blockers(
        &self,
        function: &FunctionName,
        event: &Event<'_>,
        priority: i32,
    ) -> Result<Vec<Blocker>> {
        let demands = self.node.config().config.demands(function, event).unwrap_or_default();
        if demands.is_empty() {
            return Ok(Vec::new());
        }
        let requirements = demands.iter().map(|Demand { bucket, tier, weight }| Requirement {
            name: bucket.limit.to_string(),
            partition: Some(bucket.partition.clone()),
            tier: Some(tier.clone()),
            weight: Some(Weight(*weight)),
        });
        let (requirements, priority) = (requirements.collect(), Some(priority));
        let request = ReserveRequest { requirements, priority, ..ReserveRequest::default() };
        let evaluated = self.reserve(vec![Ok(request)], false).await.pop().transpose()?;
        Ok(evaluated.map(|reply| reply.blockers).unwrap_or_default())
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
