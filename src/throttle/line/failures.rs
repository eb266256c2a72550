//! Runs that have failed: their errors, and those that pause their key instead of dying.

use std::sync::Arc;

use super::{Effects, Line};
use crate::model::{DeadReason, EventPosition, OnFailure, Time};
use crate::throttle::{History, Outcome, Rules, Run, RunState};

impl Line {
    /// What the run's last failed attempt ended with.
    pub fn last_error(&self, event: EventPosition) -> Option<Arc<str>> {
        self.started.as_ref()?.error_of(event)
    }

    pub(super) fn note_error(&mut self, run: &Run, error: Arc<str>, effects: &mut Effects) {
        if let Some(started) = &mut self.started {
            started.note_error(run.event(), error.clone());
            effects.note_error(run.event(), error);
        }
    }

    /// The runs that pause the key, the oldest first.
    pub(super) fn failed(&self) -> impl Iterator<Item = Run> {
        self.started.iter().flat_map(|started| started.failed())
    }

    /// The run has no attempt left. Its line still has it in the state that it had before.
    pub(super) fn fail(
        &mut self,
        run: Run,
        error: String,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        if rules.policy.worker.is_none_or(|worker| worker.on_failure == OnFailure::Dead) {
            return self.finish(&run, Outcome::dead(DeadReason::Failed, error), now, effects);
        }
        self.take_back();
        self.replace(&run, run.in_state(RunState::Failed), effects);
        let error = Arc::<str>::from(error);
        effects.paused_by = Some(error.clone());
        self.note_error(&run, error, effects);
    }

    /// Gives the runs that pause the key their attempts again.
    pub(super) fn resume_failed(&mut self, effects: &mut Effects) {
        for run in Vec::from_iter(self.failed()) {
            let history =
                History { was_sent: true, deferrals: run.history.deferrals, ..History::default() };
            self.replace(&run, Run { history, ..run.in_state(RunState::Due) }, effects);
        }
    }
}
