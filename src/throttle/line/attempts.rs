//! A run's attempts: how one begins, what each reply does, and what follows its end.

use std::sync::Arc;
use std::time::Duration;

use strum::{IntoStaticStr, VariantArray};

use super::inputs::cancelled;
use super::timeouts::Timeout;
use super::{Effects, Line, WaitsFor};
use crate::model::{BlockerCode, EventPosition, Time, WorkerPolicy};
use crate::throttle::backoff::{doubled, jitter};
use crate::throttle::{
    AttemptId, Backoff, Control, Decided, Departure, Destination, History, NodeWorkers, Outcome,
    Rules, Run, RunResult, RunState, Success,
};

/// Without it, a worker that answers every request with a 429 would make an unthrottled key spin.
/// It allows 50 requests a second, and is within the slack, so a paced key does not notice it.
const LEAST_COOLDOWN: Duration = Duration::from_millis(20);
/// A worker that is shutting down may get a run again a few times before it has unsubscribed. After
/// that the key rests, or a worker that hands everything back would use up the run's named limits.
const FREE_REQUEUES: u8 = 3;
/// About as long as a worker takes to restart, so that its successor is not left idle.
const LONGEST_REST_AFTER_REQUEUE: Duration = Duration::from_secs(5);
/// The node ends an HTTP request when its time is up, and says so in a reply that takes a few round
/// trips. So the line waits this much longer.
const HTTP_GRACE: Duration = Duration::from_secs(1);

/// What became of a request to a worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WorkerReply {
    /// With the result, if the run's history or a caller of `submit` wants it.
    Done(Option<Arc<RunResult>>),
    Progress,
    /// The request has left late, so its time starts again.
    SentLate,
    /// The worker hands the run back.
    Requeue,
    /// A 429, for which the key cools down.
    RateLimited {
        until: Option<Time>,
    },
    /// A 429, for which one of the run's named limits cools down.
    LimitReached {
        until: Option<Time>,
    },
    /// Another attempt may succeed.
    Failed {
        error: String,
        not_before: Option<Time>,
    },
    /// The node has stopped waiting for an HTTP worker, which may have crashed or may hang.
    Silent {
        error: String,
        /// Its connection has ended, so it is not the timeout that has run out.
        is_disconnected: bool,
    },
    /// No attempt can succeed.
    Fatal(String),
    /// Nobody subscribes, so nothing started.
    NoWorkers,
    /// The request may or may not have been sent.
    Unknown,
}

/// The end of an attempt, which settles the named limits that it took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndedAttempt {
    pub run: EventPosition,
    pub since: Time,
    pub ending: Ending,
    pub outcome: AttemptOutcome,
}

/// How an attempt ended, in the words of the metrics and the traces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum AttemptOutcome {
    Done,
    Failed,
    TimedOut,
    RateLimited,
    Requeued,
    /// It was taken back after `accept_within`.
    NotAccepted,
    /// The request or its reply may have been lost through no fault of the worker's.
    Lost,
    NoWorkers,
}

impl WorkerReply {
    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Answered,
    /// With a 429, after which the run may not start before `until`.
    Deferred {
        until: Time,
    },
    /// A reply may still come.
    Unanswered,
    /// It reached no worker.
    NotSent,
}

/// What becomes of a run when its attempt ends, unless it is done or cancelled by then.
pub(super) enum NextStep {
    Become(Run),
    /// It has no attempt left, for this reason.
    Fail(Run, String),
    Succeed,
}

impl NextStep {
    pub(super) fn give_up(run: Run, worker: &WorkerPolicy, error: &str) -> Self {
        let failures = run.history.failures;
        Self::Fail(run, format!("attempt {failures} of {}: {error}", worker.attempts.max(failures)))
    }
}

impl Run {
    /// Makes the run wait for the backoff that follows its failures, and at least until `earliest`.
    pub(super) fn backing_off(self, worker: &WorkerPolicy, earliest: Time, now: Time) -> Self {
        let pause = Backoff::of(worker).pause(self.history.failures);
        let until = earliest.max(now + pause) + jitter(pause, self.event(), now);
        self.in_state(RunState::BackingOff { until })
    }

    pub(super) fn with_failure(self) -> Self {
        let history = History {
            failures: self.history.failures.saturating_add(1),
            deferrals_in_a_row: 0,
            requeues_in_a_row: 0,
            apart_until: None,
            ..self.history
        };
        Self { history, ..self }
    }
}

/// An attempt that began at `since` ends at `wanted`, or sooner by its `max_duration`.
fn deadline_for(worker: &WorkerPolicy, since: Time, wanted: Time) -> Time {
    let deadline = worker.max_duration.map_or(wanted, |longest| wanted.min(since + longest));
    if worker.is_http { deadline + HTTP_GRACE } else { deadline }
}

/// How long a worker may stay silent.
fn patience(worker: &WorkerPolicy, awaits_acceptance: bool) -> Duration {
    worker.accept_within.filter(|_| awaits_acceptance).unwrap_or(worker.timeout)
}

impl Line {
    pub(super) fn begin_attempt(
        &mut self,
        head: Run,
        worker: &WorkerPolicy,
        now: Time,
        effects: &mut Effects,
    ) -> Destination {
        let awaits_acceptance = worker.accept_within.is_some_and(|it| it <= worker.timeout);
        let deadline = deadline_for(worker, now, now + patience(worker, awaits_acceptance));
        let state = RunState::Running {
            since: now,
            deadline,
            may_lack_reply: false,
            decided: None,
            awaits_acceptance,
        };
        let history = History { was_sent: head.has_started(), ..head.history };
        self.replace(&head, Run { state, history, ..head }, effects);
        let attempt = history.failures.saturating_add(1);
        Destination::Worker { attempt, deferrals: history.deferrals }
    }

    /// A report of progress may be among the lost replies. Workers send one within each half of the
    /// timeout, so every attempt gets that much more time.
    pub(super) fn handle_replies_lost(&mut self, rules: &Rules, now: Time, effects: &mut Effects) {
        let worker = rules.policy.worker.unwrap_or_default();
        for old in Vec::from_iter(self.started()) {
            let mut new = old;
            if let RunState::Running {
                since, deadline, may_lack_reply, awaits_acceptance, ..
            } = &mut new.state
            {
                let wanted = now + patience(&worker, *awaits_acceptance) / 2;
                *deadline = deadline_for(&worker, *since, wanted).max(*deadline);
                *may_lack_reply = true;
                self.replace(&old, new, effects);
            }
        }
    }

    pub(super) fn handle_worker_reply(
        &mut self,
        attempt: AttemptId,
        reply: &WorkerReply,
        node: &NodeWorkers,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let Some(run) = self.find_started(attempt.run.event) else { return };
        if let WorkerReply::Done(Some(result)) = reply {
            self.pass_on(&run, result, rules, now, effects);
        }
        let (since, decided, awaits_acceptance) = match run.state {
            RunState::Running { since, decided, awaits_acceptance, .. }
                if since == attempt.since =>
            {
                (since, decided, awaits_acceptance)
            }
            // However late a success comes, the work is done, and doing it again would help nobody.
            _ if reply.is_done() => return self.decide(run, Decided::Done, rules, now, effects),
            _ => return,
        };
        let (worker, mut due) =
            (rules.policy.worker.unwrap_or_default(), run.in_state(RunState::Due));
        let (ending, outcome, next) = match *reply {
            WorkerReply::Progress | WorkerReply::SentLate => {
                let is_progress = *reply == WorkerReply::Progress;
                let awaits_acceptance = awaits_acceptance && !is_progress;
                let deadline =
                    deadline_for(&worker, since, now + patience(&worker, awaits_acceptance));
                let state = RunState::Running {
                    since,
                    deadline,
                    may_lack_reply: false,
                    decided,
                    awaits_acceptance,
                };
                let mut new = run.in_state(state);
                new.history.has_progressed |= is_progress;
                return self.replace(&run, new, effects);
            }
            WorkerReply::Done(_) => {
                self.speed_up(run.charge(), since, rules, now);
                (Ending::Answered, AttemptOutcome::Done, NextStep::Succeed)
            }
            WorkerReply::Requeue => {
                due.history.requeues_in_a_row = due.history.requeues_in_a_row.saturating_add(1);
                if let excess @ 1.. = due.history.requeues_in_a_row.saturating_sub(FREE_REQUEUES) {
                    let rest = doubled(LEAST_COOLDOWN, excess.into(), LONGEST_REST_AFTER_REQUEUE);
                    self.handle_control(
                        Control::Cooldown { until: now + rest },
                        rules,
                        now,
                        effects,
                    );
                }
                (Ending::Answered, AttemptOutcome::Requeued, NextStep::Become(due))
            }
            WorkerReply::Unknown => {
                (Ending::Unanswered, AttemptOutcome::Lost, NextStep::Become(due))
            }
            WorkerReply::RateLimited { until } | WorkerReply::LimitReached { until } => {
                due.history.deferrals = due.history.deferrals.saturating_add(1);
                due.history.deferrals_in_a_row = due.history.deferrals_in_a_row.saturating_add(1);
                let backoff =
                    Backoff { first: worker.backoff.max(LEAST_COOLDOWN), ..Backoff::of(&worker) };
                let pause = backoff.pause(due.history.deferrals_in_a_row);
                let until = until.unwrap_or(now + pause + jitter(pause, run.event(), now));
                // No named limit holds back an exempt run, so its key has to.
                let cools_key = matches!(reply, WorkerReply::RateLimited { .. }) || run.rank.exempt;
                if matches!(reply, WorkerReply::RateLimited { .. }) {
                    self.slow_down(since, rules, now, effects);
                }
                let of_key = (now + LEAST_COOLDOWN).max(if cools_key { until } else { now });
                self.handle_control(Control::Cooldown { until: of_key }, rules, now, effects);
                (Ending::Deferred { until }, AttemptOutcome::RateLimited, NextStep::Become(due))
            }
            WorkerReply::Failed { ref error, not_before } => {
                self.note_error(&run, error.as_str().into(), effects);
                let (failed, earliest) = (run.with_failure(), not_before.unwrap_or(now));
                let next = match failed.history.failures < worker.attempts {
                    true => NextStep::Become(failed.backing_off(&worker, earliest, now)),
                    false => NextStep::give_up(failed, &worker, error),
                };
                (Ending::Answered, AttemptOutcome::Failed, next)
            }
            WorkerReply::Silent { ref error, is_disconnected } => {
                self.note_error(&run, error.as_str().into(), effects);
                // A crash ends all of a worker's connections at once.
                let (outcome, others_within) = match is_disconnected {
                    true => (AttemptOutcome::Failed, HTTP_GRACE),
                    false => (AttemptOutcome::TimedOut, worker.timeout),
                };
                let timeout = Timeout { worker, node, now, error, others_within };
                (Ending::Unanswered, outcome, timeout.after_silence(run.with_failure(), since, now))
            }
            WorkerReply::Fatal(ref error) => (
                Ending::Answered,
                AttemptOutcome::Failed,
                NextStep::Fail(run.with_failure(), error.clone()),
            ),
            WorkerReply::NoWorkers => {
                if let (Some(meter), Some(started)) = (self.meter(rules), &self.started) {
                    self.bucket.refund(&meter, run.charge(), since, started.last_charge);
                }
                self.head_waits_for = WaitsFor::Permit(BlockerCode::NoWorkers);
                // `max_wait` and the like apply to queued runs, and so never to one that a worker
                // has had.
                let was_had = run.history.was_sent || run.history.failures > 0;
                let next = if was_had {
                    due
                } else {
                    Run { history: History::default(), ..run.in_state(RunState::Queued) }
                };
                (Ending::NotSent, AttemptOutcome::NoWorkers, NextStep::Become(next))
            }
        };
        self.end_attempt(run, (ending, outcome), next, rules, now, effects);
        if ending == Ending::NotSent {
            self.note_first_blockers(run.event(), &[BlockerCode::NoWorkers.into()], effects);
        }
    }

    /// The result leaves with the next record, even if a later attempt is still under way. Only
    /// the first success of a run counts.
    fn pass_on(
        &self,
        run: &Run,
        result: &Arc<RunResult>,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        if matches!(run.state, RunState::Running { decided: Some(Decided::Done), .. }) {
            return;
        }
        // An attempt that succeeds after its timeout is among the failures already.
        let attempts = (run.history.failures + u32::from(run.is_running())).max(1);
        let (last_error, is_kept) = (self.last_error(run.event()), rules.policy.history.is_some());
        let success = Success { attempts, last_error, result: result.clone(), is_kept };
        effects.departures.push(Departure {
            run: run.info,
            to: Destination::Done(success.into()),
            at: now,
        });
    }

    /// Every attempt ends here.
    pub(super) fn end_attempt(
        &mut self,
        run: Run,
        (ending, outcome): (Ending, AttemptOutcome),
        next: NextStep,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let RunState::Running { since, decided, .. } = run.state else {
            unreachable!("only a running run has an attempt to end")
        };
        effects.ended_attempts.push(EndedAttempt { run: run.event(), since, ending, outcome });
        match next {
            _ if decided == Some(Decided::Done) => self.finish(&run, Outcome::Done, now, effects),
            NextStep::Become(new) | NextStep::Fail(new, _) if self.is_cancelled(&run, rules) => {
                self.finish(&Run { history: new.history, ..run }, cancelled(rules), now, effects);
            }
            next => self.take_step(run, next, rules, now, effects),
        }
    }

    pub(super) fn take_step(
        &mut self,
        run: Run,
        next: NextStep,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        match next {
            NextStep::Succeed => self.finish(&run, Outcome::Done, now, effects),
            NextStep::Fail(failed, error) => self.fail(failed, error, rules, now, effects),
            NextStep::Become(new) => {
                // The run has its place again, and none that is cleared may pass it.
                if new.is_in_line() && run.is_running() {
                    self.take_back();
                }
                self.replace(&run, new, effects);
            }
        }
    }
}
