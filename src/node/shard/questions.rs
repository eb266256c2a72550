//! What the API asks of a shard.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::Shard;
use crate::model::{FunctionName, Key, LineId};
use crate::node::Halt;
use crate::node::asking::ANSWER_TIMEOUT;
use crate::node::seat::Caller;
use crate::protocol::peer::{Controlled, Outcome, Question, ShardAsk};
use crate::store::Message;
use crate::throttle::{Control, Input, Line, Stage};

const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub struct Questions(VecDeque<(ShardAsk, Caller, Instant)>);

impl Questions {
    pub fn add(&mut self, ask: ShardAsk, caller: Caller) {
        if self.0.len() < MAX_WAITING {
            self.0.push_back((ask, caller, Instant::now()));
        }
    }

    pub fn any_is_due(&self, last_batch: u64) -> bool {
        self.0.iter().any(|(ask, ..)| ask.after_batch <= last_batch)
    }

    fn take_due(&mut self, last_batch: u64) -> Option<(Question, Caller)> {
        // Its caller has given up, and must not be surprised by a late effect.
        while self.0.pop_front_if(|(.., asked)| asked.elapsed() >= ANSWER_TIMEOUT).is_some() {}
        let place = self.0.iter().position(|(ask, ..)| ask.after_batch <= last_batch)?;
        self.0.remove(place).map(|(ask, caller, _)| (ask.question, caller))
    }
}

impl Shard {
    /// The answers are sent after the next commit, which holds what the questions changed.
    pub(super) async fn answer_questions(&mut self) -> Result<Vec<Message>, Halt> {
        let mut answers = Vec::new();
        if self.questions.any_is_due(self.state.marks.intake.seq) {
            // Replies that have come in may change an answer, as when nobody took a request.
            self.round(self.context.quota.get(), false).await?;
        }
        while let Some((question, caller)) = self.questions.take_due(self.state.marks.intake.seq) {
            answers.push(match question {
                Question::Control { function, key, control } => {
                    caller.answer(&self.control(function, key, control).await?)
                }
                Question::CancelRun { line, seq } => {
                    caller.answer(&self.cancel_run(&line, seq).await?)
                }
                Question::Inquire(inquiry) => self.inquire(inquiry, caller).await?,
                Question::Outcome { line, seq } => caller.answer(&self.outcome(&line, seq).await?),
            });
        }
        Ok(answers)
    }

    /// The line, if the shard remembers it.
    pub(super) async fn line(&mut self, id: &LineId) -> Result<Option<&Line>, Halt> {
        self.keys.hibernate_where(&mut self.state, |awake| awake == id).await?;
        Ok(self.state.line(id))
    }

    async fn control(
        &mut self,
        function: FunctionName,
        key: Option<Key>,
        control: Control,
    ) -> Result<Controlled, Halt> {
        let rules = self.state.rules(&function);
        // A cancellation ends the runs that are here, and none that come later.
        let control = match control {
            Control::Cancel { .. } => Control::Cancel { through: self.state.marks.event_seq },
            other => other,
        };
        let (waiting, controls) = if let Some(key) = key {
            let id = LineId { function, key };
            let line = self.line(&id).await?;
            let before = line.map_or((0, rules.controls), |it| (it.waiting(), it.controls(&rules)));
            self.state.receive(&id, Input::Control(control));
            before
        } else {
            self.keys.hibernate_all(&mut self.state).await?;
            let totals = self.state.totals().find(|(name, _)| **name == function);
            let waiting = totals.map_or(0, |(_, totals)| totals.waiting);
            self.state.control_function(&function, control, self.now());
            (waiting, rules.controls)
        };
        let mut answer = Controlled { cancelled: 0, cooldown_until: controls.cooldown_until };
        match control {
            Control::Cancel { through } if through > controls.cancelled_through => {
                answer.cancelled = waiting;
            }
            Control::Cooldown { until } => answer.cooldown_until = until.max(answer.cooldown_until),
            _ => {}
        }
        Ok(answer)
    }

    /// A run that a worker has at the moment is left to finish.
    async fn cancel_run(&mut self, id: &LineId, seq: u64) -> Result<Controlled, Halt> {
        let ticket = self.line(id).await?.and_then(|line| line.find(seq));
        let waits = ticket.is_some_and(|it| !matches!(it.stage(), Some(Stage::Running { .. })));
        if waits {
            self.state.receive(id, Input::Cancel { seq });
        }
        Ok(Controlled { cancelled: waits.into(), ..Controlled::default() })
    }

    async fn outcome(&mut self, id: &LineId, seq: u64) -> Result<Outcome, Halt> {
        if let Some(blocker) = self.state.refusal(&id.function, seq) {
            return Ok(Outcome::Rejected(blocker.clone()));
        }
        let (rules, now) = (self.state.rules(&id.function), self.now());
        Ok(match self.line(id).await?.and_then(|line| line.explain(seq, &rules, now)) {
            Some(run) if run.ticket.progress.is_none() => Outcome::Waiting(run.blockers),
            None if seq <= self.latest_death => Outcome::Gone,
            _ => Outcome::Admitted,
        })
    }
}
