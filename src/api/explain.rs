//! `explain`: one run, or the runs of an event.

use std::collections::BTreeMap;

use futures_util::future::OptionFuture;
use itertools::Either;

use super::page::Room;
use super::{Api, ApiError, Result};
use crate::model::{FunctionName, Key, RunId, Selector, Tag};
use crate::node::{Progress, Urgency};
use crate::protocol::api::ResultReport;
use crate::protocol::records::DeadLetter;
use crate::protocol::reports::{
    EventRuns, ExplainReply, ExplainRequest, Explanation, Prospect, State,
};
use crate::protocol::shard::{FoundRun, MAX_RUNS_OF_EVENT};
use crate::protocol::{End, EndedRun, Stream};
use crate::store::Select;

/// The cause of a run's death that its letter will give, once that is written.
pub(super) const CANCELLED: &str = "cancelled: cancelled on request";

impl Api {
    pub(super) async fn explain(&self, request: ExplainRequest) -> Result<ExplainReply> {
        let explanation = match request {
            ExplainRequest { run_id: Some(run), event_id: None, function: None, data: None } => {
                self.explain_run(run).await
            }
            ExplainRequest { run_id: None, event_id: Some(id), function, data: None } => {
                return self.explain_event(id.trim(), function).await.map(ExplainReply::Event);
            }
            ExplainRequest { run_id: None, event_id: None, function: Some(function), data } => {
                let body = data.as_deref().map_or("{}", |data| data.get());
                self.preview(self.function(&function).await?, body.as_bytes()).await
            }
            _ => Err(ApiError::invalid(
                "give `run_id`, `event_id`, or `function` and perhaps `data`",
            )),
        };
        Ok(ExplainReply::Run(explanation?.into()))
    }

    async fn explain_event(&self, id: &str, only: Option<String>) -> Result<EventRuns> {
        let (live, barrier) = tokio::join!(biased; self.node.refresh_config(), self.node.barrier());
        let only =
            OptionFuture::from(only.as_deref().map(|it| self.function(it))).await.transpose()?;
        let is_wanted = |name: &FunctionName| only.as_ref().is_none_or(|it| it == name);
        if !live?
            .config
            .functions
            .iter()
            .any(|(name, it)| is_wanted(name) && it.policy.history.is_some())
        {
            let which = only.map_or("no function has".into(), |name| format!("`{name}` has no"));
            return Err(ApiError::invalid(format!("{which} `history`, which `event_id` needs")));
        }
        if id.is_empty() {
            return Err(ApiError::invalid("`event_id` is empty"));
        }
        // The lines come first, so that a run which ends meanwhile is in the history.
        let unfinished = self
            .node
            .find_runs(&barrier, Selector::EventId(Tag::of(id)), MAX_RUNS_OF_EVENT)
            .await?;
        let history = self.history_of_event(id).await?;
        let mut complete = !history.is_partial && unfinished.len() < MAX_RUNS_OF_EVENT;

        // Each run counts by its latest state: a replay goes on from its death under the same id.
        let mut latest =
            BTreeMap::from_iter(history.runs.into_iter().map(|it| (it.run_id, Either::Left(it))));
        for (found, run) in unfinished {
            let run_id = self.node.run_id(&found.line.function, &run).await?;
            let has_ended = matches!(latest.get(&run_id), Some(Either::Left(it)) if it.enqueued == run.enqueued);
            if !has_ended {
                latest.insert(run_id, Either::Right(self.explain_unfinished(run_id, found)));
            }
        }
        latest.retain(|_, it| is_wanted(it.as_ref().either(|it| &it.function, |it| &it.function)));
        let result_room = self.reply_room() / 4 * 3 / latest.len().clamp(1, MAX_RUNS_OF_EVENT);
        let (mut room, count) = (Room::new(MAX_RUNS_OF_EVENT, self.reply_room()), latest.len());
        let newest_first = latest
            .into_values()
            .rev()
            .map(|it| it.right_or_else(|it| self.explain_ended(it, result_room)));
        let mut runs = Vec::from_iter(newest_first.take_while(|it| room.take(it)));
        complete &= runs.len() == count;
        runs.reverse();
        Ok(EventRuns { at: self.node.now(), runs, complete })
    }

    fn explain_unfinished(&self, run: RunId, FoundRun { line, status }: FoundRun) -> Explanation {
        let mut reply = self.reply_about(line.function);
        (reply.run_id, reply.enqueued_at, reply.key) =
            (Some(run), Some(run.enqueued()), Some(line.key));
        if let Some(status) = status {
            reply.enqueued_at = Some(status.run.info.enqueued);
            reply.prospect = self.prospect(&reply.function, status);
        } else {
            (reply.prospect.state, reply.error) = (State::Dead, Some(CANCELLED.into()));
        }
        reply
    }

    fn explain_ended(&self, run: EndedRun, result_room: usize) -> Explanation {
        let state = match run.end {
            End::Done => State::Done,
            End::Admitted => State::Admitted,
            End::Dead(_) => State::Dead,
            End::Filtered => State::Filtered,
        };
        let (attempts, last_error) = (run.attempts, run.last_error.as_deref().map(Into::into));
        let failures = attempts.saturating_sub((state == State::Done).into());
        Explanation {
            run_id: Some(run.run_id),
            enqueued_at: Some(run.enqueued),
            ended_at: Some(run.ended),
            prospect: Prospect { state, attempts, failures, last_error, ..Prospect::default() },
            error: run.cause(),
            result: run.result.map(|it| ResultReport::of(&it, result_room)).unwrap_or_default(),
            key: (state != State::Filtered).then_some(run.key),
            ..self.reply_about(run.function)
        }
    }

    async fn explain_run(&self, run: RunId) -> Result<Explanation> {
        let live = self.node.refresh_config().await?;
        let stored_at = async {
            let _permit = self.node.reads.turn_to_read_message().await;
            self.node.event(run.event_seq()).await.map(|event| event.at)
        };
        // A replayed run comes from a later event than its id names, so all events must be routed.
        let (Progress { last_event, mut barrier }, stored_at) =
            tokio::join!(biased; self.node.progress(), stored_at);
        let unknown = || ApiError::not_found(format!("this namespace knows no run {run}"));
        let is_of_another_time =
            stored_at.is_some_and(|at| at.as_millis() != run.enqueued().as_millis());
        if run.event_seq() > last_event || is_of_another_time {
            return Err(unknown());
        }
        let search_dead = async || {
            let _permit = self.node.reads.turn_to_search().await;
            self.dead_letter_of(run).await
        };
        let if_dead = async || search_dead().await.items.pop().map(|it| self.explain_dead(run, it));
        let Some(function) = live.functions_of(run).min_by_key(|it| !run.is_of(it)) else {
            // The run's function may have been removed.
            return if_dead().await.ok_or_else(unknown);
        };
        // The id of a line's run may fit several functions, and then only the run itself can tell.
        let is_clear = live.functions_of(run).filter(|it| run.is_of(it)).count() <= 1;
        let mut reply =
            self.reply_about(if is_clear { function.clone() } else { FunctionName::none() });
        (reply.run_id, reply.enqueued_at) = (Some(run), Some(run.enqueued()));
        if barrier.is_err() {
            barrier = self.node.barrier_after(run.event_seq()).await;
        }
        let Ok(barrier) = barrier else {
            reply.prospect.state = State::Unrouted;
            return Ok(reply);
        };
        if let Some(found) = self.node.locate(&barrier, run, Urgency::InTurn).await? {
            return Ok(self.explain_unfinished(run, found));
        }
        if let Some(ended) = self.history_of(run, function, None).await? {
            return Ok(self.explain_ended(ended, self.reply_room() / 4 * 3));
        }
        if !run.is_of(function) {
            return if_dead().await.ok_or_else(unknown);
        }
        // A run that is in no line was admitted, unless it has a dead letter.
        let (mut found, is_intact) =
            tokio::join!(biased; search_dead(), self.has_all_letters_since(run));
        let dead_letter_would_remain = is_intact && live.config.storage.dead_max_bytes.is_none();
        reply.prospect.state = match (found.items.pop(), found.next) {
            (Some(dead), _) => return Ok(self.explain_dead(run, dead)),
            (None, None) if dead_letter_would_remain => State::Admitted,
            (None, _) => State::Gone,
        };
        Ok(reply)
    }

    /// Whether no dead letter has gone since the run's event: by its age, for room or in a purge.
    pub(super) async fn has_all_letters_since(&self, run: RunId) -> bool {
        let (nats, purges) = (&self.node.nats, self.node.names().audit("purge"));
        let last_purge = nats.get(Stream::Audit, Select::Last(&purges)).await;
        last_purge.is_none_or(|it| it.at < run.enqueued())
            && !nats.recent(Stream::Dead).is_nearly_full()
            && run.enqueued() + self.node.config().config.storage.dead_max_age > self.node.now()
    }

    fn explain_dead(&self, run: RunId, dead: DeadLetter) -> Explanation {
        let function = dead.function.as_ref().and_then(|name| name.parse().ok());
        Explanation {
            run_id: Some(run),
            enqueued_at: Some(run.enqueued()),
            prospect: Prospect {
                state: State::Dead,
                last_error: dead.error.clone(),
                ..Prospect::default()
            },
            error: Some(dead.cause()),
            key: Some(dead.key.unwrap_or_else(Key::empty)),
            ..self.reply_about(function.unwrap_or_else(FunctionName::none))
        }
    }

    pub(super) fn reply_about(&self, function: FunctionName) -> Explanation {
        let (run_id, key, enqueued_at, prospect, error, ended_at, result) = Default::default();
        Explanation {
            at: self.node.now(),
            run_id,
            function,
            key,
            enqueued_at,
            prospect,
            error,
            ended_at,
            result,
        }
    }
}
