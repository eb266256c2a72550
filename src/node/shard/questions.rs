//! What the API asks of a shard.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::Shard;
use crate::model::LineId;
use crate::node::Halt;
use crate::node::asking::ANSWER_TIMEOUT;
use crate::node::role::Caller;
use crate::protocol::peer::{Outcome, Question};
use crate::store::Message;
use crate::throttle::Line;

const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub struct Questions(VecDeque<Waiting>);

struct Waiting {
    after_chunk: u64,
    question: Question,
    caller: Caller,
    since: Instant,
}

impl Questions {
    pub fn add(&mut self, after_chunk: u64, question: Question, caller: Caller) {
        if self.0.len() < MAX_WAITING {
            self.0.push_back(Waiting { after_chunk, question, caller, since: Instant::now() });
        }
    }

    pub fn any_is_due(&self, last_chunk: u64) -> bool {
        self.0.iter().any(|it| it.after_chunk <= last_chunk)
    }

    fn take_due(&mut self, last_chunk: u64) -> Option<(Question, Caller)> {
        // Its caller has given up.
        while self.0.pop_front_if(|it| it.since.elapsed() >= ANSWER_TIMEOUT).is_some() {}
        let place = self.0.iter().position(|it| it.after_chunk <= last_chunk)?;
        self.0.remove(place).map(|it| (it.question, it.caller))
    }
}

impl Shard {
    pub(super) async fn answer_questions(&mut self) -> Result<(), Halt> {
        let mut answers = Vec::new();
        if self.questions.any_is_due(self.state.marks.intake.seq) {
            // Replies that have come in may change an answer, as when nobody took a request.
            self.round(self.context.quota.get(), false).await?;
        }
        while let Some((question, caller)) = self.questions.take_due(self.state.marks.intake.seq) {
            answers.push(self.answer(question, caller).await?);
        }
        if !answers.is_empty() {
            self.inbox.send(answers).await;
        }
        Ok(())
    }

    async fn answer(&mut self, question: Question, caller: Caller) -> Result<Message, Halt> {
        Ok(match question {
            Question::CatchUp => caller.answer(&()),
            Question::ConcludeCancel { target, through } => {
                caller.answer(&self.state.conclude_cancel(&target, through))
            }
            Question::Outcome { line, seq } => caller.answer(&self.outcome(&line, seq).await?),
            Question::Inquire(inquiry) => self.inquire(inquiry, caller).await?,
        })
    }

    /// The line, if the shard remembers it.
    pub(super) async fn line(&mut self, id: &LineId) -> Result<Option<&Line>, Halt> {
        self.keys.hibernate_where(&mut self.state, |awake| awake == id).await?;
        Ok(self.state.line(id))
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
