//! Attempts that time out.
//!
//! A run that kills its worker silences all the runs that the worker had, again at each retry, and
//! nothing tells that run from the others. So after a silence a run's last attempt is made
//! apart from other such attempts, and a run is given up only if it was silent alone.

use std::time::Duration;

use super::attempts::{NextStep, failure_message};
use super::{Effects, Ending, Line, Turn};
use crate::model::{DeadReason, Time, WorkerPolicy};
use crate::throttle::backoff::{doubled, part_of};
use crate::throttle::{Gate, Overlap, Past, Progress, Silence, Stage, Suspicion, Ticket};

/// Attempts beyond `attempts`, for a run whose silence may not be its own fault. They are bounded,
/// because under a worker that answers nothing every silence overlaps another.
const SPARE_ATTEMPTS: u32 = 2;
/// A run that reports progress takes long, so the runs that kill its worker meet it more often.
const SPARE_ATTEMPTS_AFTER_PROGRESS: u32 = 10;
/// After so many, a timeout counts as a failure whatever became of the connection. By then the retries
/// are spread over 256 timeouts, or an hour.
const MAX_MISSED_REPLIES: u8 = 10;
/// A run waits for its turn apart for this many timeouts, and at random up to twice as many. Runs
/// that hang may come faster than one in each timeout, and must not pile up.
const PATIENCE_IN_TIMEOUTS: u32 = 16;
/// A run that finds the turn taken looks again within its timeout, and within these bounds.
const LOOK_AGAIN: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(50)..=Duration::from_secs(30);
/// Time for another shard to notice its own timeout and tell this node.
const PEER_DELAY: Duration = Duration::from_millis(200);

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
                let ran_out =
                    worker.max_duration.is_some_and(|longest| since + longest <= deadline);
                let next = match unheard && progress.past.missed_replies < MAX_MISSED_REPLIES {
                    true => NextStep::Retry(timeout.after_missed_reply(progress)),
                    false => timeout.after_silence(progress.with_failure(), silence, ran_out, gate),
                };
                self.end_attempt(ticket, Ending::Unanswered, next, &turn.rules, effects);
            }
            (_, Some(Suspicion::Pending(silence))) if gate.overlap(silence) == Overlap::Yes => {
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

/// Decides what follows a timeout. An argument named `failed` counts that timeout already.
struct Timeout {
    worker: WorkerPolicy,
    seq: u64,
    now: Time,
}

impl Timeout {
    /// Weir may have missed the reply, so the run uses no attempt. NATS cuts a node off that gets too
    /// many large replies at once. So from the second time on, the retries spread out more and more.
    fn after_missed_reply(&self, progress: Progress) -> Progress {
        let earlier = progress.past.missed_replies;
        let spread = if earlier == 0 {
            Duration::ZERO
        } else {
            doubled(self.worker.timeout, earlier.into())
        };
        let earliest = self.now + part_of(spread, self.seq, self.now);
        let past = Past { missed_replies: earlier + 1, ..progress.past };
        Progress { past, ..progress }.backing_off(&self.worker, self.seq, earliest, self.now)
    }

    fn after_silence(
        &self,
        failed: Progress,
        silence: Silence,
        ran_out: bool,
        gate: &mut dyn Gate,
    ) -> NextStep {
        gate.note_silence(silence);
        match self.worker.attempts.saturating_sub(failed.failures) {
            2.. => return NextStep::Retry(self.retry(failed)),
            1 => return NextStep::Retry(self.retry_apart(failed)),
            0 => {}
        }
        // An attempt that `max_duration` has ended was not silenced by another run.
        let takes_long = failed.past.has_progressed && !ran_out;
        let spares = if takes_long { SPARE_ATTEMPTS_AFTER_PROGRESS } else { SPARE_ATTEMPTS };
        let has_spare = failed.failures < self.worker.attempts.saturating_add(spares);
        match has_spare.then(|| gate.overlap(silence)) {
            Some(Overlap::Yes) => NextStep::Retry(self.retry_apart(failed)),
            Some(Overlap::NotYet) => {
                // Attempts that the same crash has silenced time out within one more timeout.
                let stage =
                    Stage::BackingOff { until: self.now + self.worker.timeout + PEER_DELAY };
                let past = Past { suspicion: Some(Suspicion::Pending(silence)), ..failed.past };
                NextStep::Retry(Progress { stage, past, ..failed })
            }
            Some(Overlap::No) | None => NextStep::Dead(self.cause(failed)),
        }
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
        failure_message(failed.failures, &self.worker, error)
    }
}
