//! Attempts that time out.
//!
//! A run that kills its worker silences all the runs that the worker had, again at each retry, and
//! nothing tells the guilty one from the others. So after a silence a run's last attempt is made
//! apart from other such attempts, and a run is given up only if it was silent alone.

use std::time::Duration;

use super::attempts::{Sequel, last_words};
use super::{Effects, Ending, Line, Turn};
use crate::model::{DeadReason, Time, WorkerPolicy};
use crate::throttle::backoff::part_of;
use crate::throttle::{Company, Gate, Past, Progress, Silence, Stage, Suspicion, Ticket};

/// Attempts beyond `attempts`, for a run whose silence may not be its own fault. They are bounded,
/// because under a worker that answers nothing every run is silent in company.
const SPARE_ATTEMPTS: u32 = 2;
/// A run waits for its turn apart for this many timeouts, and at random up to twice as many. Runs
/// that hang may come faster than one in each timeout, and must not pile up.
const PATIENCE_IN_TIMEOUTS: u32 = 16;
/// A run that finds the turn taken looks again within its timeout, and within these bounds.
const LOOK_AGAIN: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(50)..=Duration::from_secs(30);
/// For another shard to ring its timer, and for its word to reach this node.
const WORD_TRAVELS: Duration = Duration::from_millis(200);

impl Line {
    /// Times out an attempt or ends a backoff.
    pub(super) fn ring_timer(
        &mut self,
        turn: &Turn,
        gate: &mut dyn Gate,
        effects: &mut Effects,
    ) -> Option<u32> {
        let (_, ticket) = self.started.as_ref()?.next_timer().filter(|&(at, _)| at <= turn.now)?;
        let (progress, worker) = (ticket.progress?, turn.rules.policy.worker.unwrap_or_default());
        let timeout = Timeout { worker, seq: ticket.run.seq, now: turn.now };
        match (progress.stage, progress.past.suspicion) {
            (Stage::Running { since, deadline, unheard }, _) => {
                let silence = Silence { from: since.max(deadline - worker.timeout), to: deadline };
                let sequel = match unheard {
                    true => timeout.after_unheard(progress.with_failure()),
                    false => timeout.after_silence(progress.with_failure(), silence, gate),
                };
                self.end_attempt(ticket, Ending::Unanswered, sequel, &turn.rules, effects);
            }
            (_, Some(Suspicion::Pending(silence))) if gate.company(silence) == Company::Some => {
                self.replace(&ticket, ticket.with(timeout.retry_apart(progress)), effects);
            }
            (_, Some(Suspicion::Pending(_))) => {
                self.bury(&ticket, DeadReason::Failed, timeout.cause(progress), effects);
            }
            _ => self.replace(&ticket, ticket.with_stage(Stage::Due), effects),
        }
        Some(ticket.run.cost())
    }

    /// Takes the head out of the line for a while, if it must be tried apart and another run is.
    /// So it holds up none of the runs behind it.
    pub(super) fn step_aside(
        &mut self,
        head: Ticket,
        turn: &Turn,
        gate: &mut dyn Gate,
        effects: &mut Effects,
    ) -> bool {
        let (Some(Suspicion::Apart { by }), Some(worker)) =
            (head.past().suspicion, turn.rules.policy.worker)
        else {
            return false;
        };
        if gate.take_turn_apart(turn.now) || by <= turn.now {
            return false;
        }
        let longest = worker.timeout.clamp(*LOOK_AGAIN.start(), *LOOK_AGAIN.end());
        let pause = part_of(longest, head.run.seq, turn.now).max(*LOOK_AGAIN.start());
        let stage = Stage::BackingOff { until: by.min(turn.now + pause) };
        self.replace(&head, head.with_stage(stage), effects);
        true
    }
}

/// Decides what follows a timeout. Each `failed` counts that timeout already.
struct Timeout {
    worker: WorkerPolicy,
    seq: u64,
    now: Time,
}

impl Timeout {
    /// Weir itself may have missed the reply, so no run is under suspicion.
    fn after_unheard(&self, failed: Progress) -> Sequel {
        match self.has_spare(failed) {
            true => Sequel::Retry(self.retry(failed)),
            false => Sequel::Dead(self.cause(failed)),
        }
    }

    fn after_silence(&self, failed: Progress, silence: Silence, gate: &mut dyn Gate) -> Sequel {
        gate.note_silence(silence);
        match self.worker.attempts.saturating_sub(failed.failures) {
            2.. => return Sequel::Retry(self.retry(failed)),
            1 => return Sequel::Retry(self.retry_apart(failed)),
            0 => {}
        }
        match Some(gate.company(silence)).filter(|_| self.has_spare(failed)) {
            Some(Company::Some) => Sequel::Retry(self.retry_apart(failed)),
            Some(Company::NoneYet) => {
                // Attempts that the same crash has silenced time out within one more timeout.
                let stage =
                    Stage::BackingOff { until: self.now + self.worker.timeout + WORD_TRAVELS };
                let past = Past { suspicion: Some(Suspicion::Pending(silence)), ..failed.past };
                Sequel::Retry(Progress { stage, past, ..failed })
            }
            Some(Company::None) | None => Sequel::Dead(self.cause(failed)),
        }
    }

    fn has_spare(&self, failed: Progress) -> bool {
        failed.failures < self.worker.attempts.saturating_add(SPARE_ATTEMPTS)
    }

    fn retry(&self, failed: Progress) -> Progress {
        failed.backing_off(&self.worker, self.seq, self.now, self.now)
    }

    fn retry_apart(&self, failed: Progress) -> Progress {
        let retry = self.retry(failed);
        let due = if let Stage::BackingOff { until } = retry.stage { until } else { self.now };
        let patience = self.worker.timeout.saturating_mul(PATIENCE_IN_TIMEOUTS);
        let by = due + patience + part_of(patience, self.seq, due);
        Progress { past: Past { suspicion: Some(Suspicion::Apart { by }), ..retry.past }, ..retry }
    }

    fn cause(&self, failed: Progress) -> String {
        let error = match self.worker.max_duration {
            Some(_) => "no final reply within the timeout and max_duration",
            None => "no reply within the timeout",
        };
        last_words(failed.failures, &self.worker, error)
    }
}
