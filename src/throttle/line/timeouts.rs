//! Attempts that time out, and backoffs that end.
//!
//! A run that kills its worker silences all the runs that the worker had, again at each retry, and
//! nothing tells that run from the others. So after a silence a run's last attempt is made apart
//! from other such attempts, and a run is given up only if it was silent alone.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::attempts::NextStep;
use super::{AttemptOutcome, Effects, Ending, Line, Turn};
use crate::model::{Time, WorkerPolicy};
use crate::throttle::backoff::{doubled, part_of};
use crate::throttle::{NodeWorkers, Overlap, Run, RunState, Silence};

/// Attempts beyond `attempts`, for a run whose silence may not be its own fault. They are bounded,
/// because under a worker that answers nothing every silence overlaps another.
const SPARE_ATTEMPTS: u32 = 2;
/// A run that reports progress lasts many timeouts, so the runs that kill its worker meet it about
/// that many times more often.
const SPARE_ATTEMPTS_AFTER_PROGRESS: u32 = 10;
/// After so many lost replies, a timeout counts as a failure whatever became of the connection. By
/// then the retries are spread over 256 timeouts, or an hour.
const MAX_LOST_REPLIES: u8 = 10;
const LONGEST_SPREAD: Duration = Duration::from_hours(1);
/// A run waits to be tried apart for this many timeouts, and at random up to twice as many. So 16
/// suspects can be tried one by one, and runs that hang faster than that do not pile up.
const MAX_WAIT_IN_TIMEOUTS: u32 = 16;
/// A run that must wait for another looks again within its timeout. Each look is a commit, hence
/// the lower bound. The upper one is the default timeout.
const LOOK_AGAIN: RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(30);
/// Time for another node to notice its own timeout and tell this one: a few slow round trips.
const PEER_DELAY: Duration = Duration::from_millis(200);

impl Line {
    /// The run whose timer fires first, if that is due.
    pub(super) fn due_timer(&self, heard_until: Time) -> Option<Run> {
        self.started.as_ref()?.next_timer().filter(|run| run.state.timer() <= Some(heard_until))
    }

    pub(super) fn fire_timer(&mut self, run: Run, turn: &Turn, effects: &mut Effects) {
        let (Turn { rules, now, .. }, node) = (turn, &*turn.workers.node);
        let worker = rules.policy.worker.unwrap_or_default();
        let error = match worker.max_duration {
            Some(_) => "no final reply within the timeout and max_duration",
            None => "no reply within the timeout",
        };
        let timeout = Timeout { worker, node, now: *now, error, others_within: worker.timeout };
        let next = match run.state {
            RunState::Running { since, deadline, may_lack_reply, awaits_acceptance, .. } => {
                let (outcome, next) = if awaits_acceptance {
                    (AttemptOutcome::NotAccepted, NextStep::Become(run.in_state(RunState::Due)))
                } else if may_lack_reply && run.history.lost_replies < MAX_LOST_REPLIES {
                    (AttemptOutcome::Lost, NextStep::Become(timeout.after_lost_reply(run)))
                } else {
                    self.note_error(&run, error.into(), effects);
                    (
                        AttemptOutcome::TimedOut,
                        timeout.after_silence(run.with_failure(), since, deadline),
                    )
                };
                return self.end_attempt(
                    run,
                    (Ending::Unanswered, outcome),
                    next,
                    rules,
                    *now,
                    effects,
                );
            }
            RunState::Suspect { silence, .. } => match node.overlap(silence) {
                Overlap::Yes => NextStep::Become(timeout.retry_apart(run)),
                Overlap::No | Overlap::NotYet => {
                    let cause = self.last_error(run.event());
                    NextStep::give_up(run, &worker, cause.as_deref().unwrap_or(error))
                }
            },
            RunState::BackingOff { .. } => NextStep::Become(run.in_state(RunState::Due)),
            RunState::PassedOver { until } => {
                self.note_expiry(*now);
                let outcome = self.expired(&run, until.since(run.info.enqueued), rules);
                return self.finish(&run, outcome, *now, effects);
            }
            RunState::Queued | RunState::Due | RunState::Failed => {
                unreachable!("these states have no timer")
            }
        };
        self.take_step(run, next, rules, *now, effects);
    }

    /// If the head must be tried apart and another run is being tried so, the head backs off for a
    /// while, and so holds up none of the runs behind it. Returns whether it did.
    pub(super) fn wait_to_be_tried_apart(
        &mut self,
        head: Run,
        turn: &Turn,
        effects: &mut Effects,
    ) -> bool {
        let (Some(latest), Some(worker)) = (head.history.apart_until, turn.rules.policy.worker)
        else {
            return false;
        };
        if turn.workers.node.silences.begin_apart(turn.workers.shard, turn.now)
            || latest <= turn.now
        {
            return false;
        }
        let longest = worker.timeout.clamp(*LOOK_AGAIN.start(), *LOOK_AGAIN.end());
        let pause = part_of(longest, head.event(), turn.now).max(*LOOK_AGAIN.start());
        let until = latest.min(turn.now + pause);
        self.replace(&head, head.in_state(RunState::BackingOff { until }), effects);
        true
    }
}

/// Decides what follows a timeout. In a run named `failed`, that timeout is counted already.
pub(super) struct Timeout<'a> {
    pub worker: WorkerPolicy,
    pub node: &'a NodeWorkers,
    pub now: Time,
    pub error: &'a str,
    /// Other attempts that the same crash has silenced end within this time.
    pub others_within: Duration,
}

impl Timeout<'_> {
    /// Weir may have lost the reply, so the run uses no attempt. NATS cuts off a node that gets too
    /// many large replies at once. So from the second time on, the retries spread out more and
    /// more.
    fn after_lost_reply(&self, mut run: Run) -> Run {
        let spread = match run.history.lost_replies {
            0 => Duration::ZERO,
            earlier => doubled(self.worker.timeout, earlier.into(), LONGEST_SPREAD),
        };
        run.history.lost_replies += 1;
        run.backing_off(&self.worker, self.now + part_of(spread, run.event(), self.now), self.now)
    }

    pub(super) fn after_silence(&self, failed: Run, since: Time, deadline: Time) -> NextStep {
        let (worker, history) = (&self.worker, failed.history);
        let silence = Silence { from: since.max(deadline - worker.timeout), to: deadline };
        self.node.silences.note(silence);
        match worker.attempts.saturating_sub(history.failures) {
            2.. => return NextStep::Become(failed.backing_off(worker, self.now, self.now)),
            1 => return NextStep::Become(self.retry_apart(failed)),
            0 => {}
        }
        // An attempt that `max_duration` has ended was not silenced by another run.
        let ran_out = worker.max_duration.is_some_and(|longest| since + longest <= deadline);
        let takes_long = history.has_progressed && !ran_out;
        let spares = if takes_long { SPARE_ATTEMPTS_AFTER_PROGRESS } else { SPARE_ATTEMPTS };
        let has_spare = history.failures < worker.attempts.saturating_add(spares);
        match has_spare.then(|| self.node.overlap(silence)) {
            Some(Overlap::Yes) => NextStep::Become(self.retry_apart(failed)),
            Some(Overlap::NotYet) => {
                let until = self.now + self.others_within + PEER_DELAY;
                NextStep::Become(failed.in_state(RunState::Suspect { until, silence }))
            }
            Some(Overlap::No) | None => NextStep::give_up(failed, worker, self.error),
        }
    }

    fn retry_apart(&self, failed: Run) -> Run {
        let mut retry = failed.backing_off(&self.worker, self.now, self.now);
        let due = retry.state.rests_until().unwrap_or(self.now);
        let wait = self.worker.timeout.saturating_mul(MAX_WAIT_IN_TIMEOUTS);
        retry.history.apart_until = Some(due + wait + part_of(wait, failed.event(), due));
        retry
    }
}
