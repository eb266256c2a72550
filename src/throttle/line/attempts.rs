//! A run's attempts: how one begins, what each reply does, and what follows its end.

use std::time::Duration;

use super::inputs::cancellation;
use super::{Effects, Line};
use crate::model::{BlockerCode, DeadReason, Time, WorkerPolicy};
use crate::throttle::backoff::{doubled, jitter};
use crate::throttle::{Control, Destination, Outcome, Past, Progress, Rules, Stage, Ticket};

/// Keeps a worker that answers every request with a 429 from spinning an unthrottled key.
const LEAST_COOLDOWN: Duration = Duration::from_millis(20);
/// A worker that is shutting down may get a run again before it has unsubscribed. After more times than
/// this the key rests, or a worker that hands everything back would spin it and empty its limits.
const FREE_REQUEUES: u8 = 3;
const LONGEST_REST_AFTER_REQUEUE: Duration = Duration::from_secs(5);

/// What became of a request to a worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WorkerReply {
    Done,
    Progress,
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
    /// No attempt can.
    Fatal(String),
    /// Nobody subscribes, so nothing started.
    NoWorkers,
    /// The last owner may or may not have sent it.
    Unknown,
}

/// The end of an attempt, which settles the named limits that it took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndedAttempt {
    pub seq: u64,
    pub since: Time,
    pub ending: Ending,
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
    Done,
    Retry(Progress),
    /// It goes back among the runs that have never started.
    Unstarted,
    Dead(String),
}

impl Progress {
    /// Makes the run wait for the backoff that follows its failures, and at least until `earliest`.
    pub(super) fn backing_off(
        self,
        worker: &WorkerPolicy,
        seq: u64,
        earliest: Time,
        now: Time,
    ) -> Self {
        let pause = doubled(worker.backoff, self.failures);
        let until = earliest.max(now + pause) + jitter(pause, seq, now);
        Self { stage: Stage::BackingOff { until }, ..self }
    }

    pub(super) fn with_failure(self) -> Self {
        let past =
            Past { deferrals_in_a_row: 0, requeues_in_a_row: 0, suspicion: None, ..self.past };
        Self { failures: self.failures.saturating_add(1), past, ..self }
    }

    fn with_deferral(self) -> Self {
        let [deferrals, deferrals_in_a_row] =
            [self.past.deferrals, self.past.deferrals_in_a_row].map(|it| it.saturating_add(1));
        Self {
            stage: Stage::Due,
            past: Past { deferrals, deferrals_in_a_row, ..self.past },
            ..self
        }
    }
}

/// An attempt that began at `since` ends at `wanted`, or sooner by its `max_duration`.
fn deadline(worker: &WorkerPolicy, since: Time, wanted: Time) -> Time {
    worker.max_duration.map_or(wanted, |longest| wanted.min(since + longest))
}

pub(super) fn failure_message(failures: u32, worker: &WorkerPolicy, error: &str) -> String {
    format!("attempt {failures} of {}: {error}", worker.attempts.max(failures))
}

impl Line {
    pub(super) fn begin_attempt(
        &mut self,
        head: Ticket,
        worker: &WorkerPolicy,
        now: Time,
        effects: &mut Effects,
    ) -> Destination {
        let deadline = deadline(worker, now, now + worker.timeout);
        let stage = Stage::Running { since: now, deadline, unheard: false };
        let (failures, past) =
            (head.failures(), Past { was_sent: head.progress.is_some(), ..head.past() });
        self.replace(&head, head.with(Progress { failures, stage, past }), effects);
        Destination::Worker { attempt: failures.saturating_add(1), deferrals: past.deferrals }
    }

    /// Leaves each worker time for its next report of progress.
    pub(super) fn listen_longer(&mut self, rules: &Rules, now: Time, effects: &mut Effects) {
        let worker = rules.policy.worker.unwrap_or_default();
        for ticket in Vec::from_iter(self.started_from(0)) {
            if let Some(Stage::Running { since, deadline: old, .. }) = ticket.stage() {
                let deadline = old.max(deadline(&worker, since, now + worker.timeout / 2));
                let stage = Stage::Running { since, deadline, unheard: true };
                self.replace(&ticket, ticket.with_stage(stage), effects);
            }
        }
    }

    pub(super) fn hear(
        &mut self,
        ticket: Ticket,
        request: Time,
        reply: &WorkerReply,
        rules: &Rules,
        now: Time,
        effects: &mut Effects,
    ) {
        let (worker, seq) = (rules.policy.worker.unwrap_or_default(), ticket.run.seq);
        let is_current =
            |it: &Progress| matches!(it.stage, Stage::Running { since, .. } if since == request);
        let Some(progress) = ticket.progress.filter(is_current) else {
            if *reply == WorkerReply::Done {
                self.succeed_late(ticket, effects);
            }
            return;
        };
        let due_again = NextStep::Retry(Progress { stage: Stage::Due, ..progress });
        let (ending, next) = match *reply {
            WorkerReply::Progress => {
                let deadline = deadline(&worker, request, now + worker.timeout);
                let stage = Stage::Running { since: request, deadline, unheard: false };
                let past = Past { has_progressed: true, ..progress.past };
                return self.replace(
                    &ticket,
                    ticket.with(Progress { stage, past, ..progress }),
                    effects,
                );
            }
            WorkerReply::Done => (Ending::Answered, NextStep::Done),
            WorkerReply::Requeue => {
                let requeues_in_a_row = progress.past.requeues_in_a_row.saturating_add(1);
                if requeues_in_a_row > FREE_REQUEUES {
                    let rest = doubled(LEAST_COOLDOWN, (requeues_in_a_row - FREE_REQUEUES).into());
                    let until = now + rest.min(LONGEST_REST_AFTER_REQUEUE);
                    self.obey(Control::Cooldown { until }, rules, effects);
                }
                let past = Past { requeues_in_a_row, ..progress.past };
                (
                    Ending::Answered,
                    NextStep::Retry(Progress { stage: Stage::Due, past, ..progress }),
                )
            }
            WorkerReply::Unknown => (Ending::Unanswered, due_again),
            WorkerReply::RateLimited { until } | WorkerReply::LimitReached { until } => {
                let deferred = progress.with_deferral();
                let pause =
                    doubled(worker.backoff.max(LEAST_COOLDOWN), deferred.past.deferrals_in_a_row);
                let until = until.unwrap_or(now + pause + jitter(pause, seq, now));
                // No limit holds back an exempt run, so its key has to.
                let cools_key =
                    matches!(reply, WorkerReply::RateLimited { .. }) || ticket.rank.exempt;
                let of_key = (now + LEAST_COOLDOWN).max(if cools_key { until } else { now });
                self.obey(Control::Cooldown { until: of_key }, rules, effects);
                (Ending::Deferred { until }, NextStep::Retry(deferred))
            }
            WorkerReply::Failed { ref error, not_before } => {
                let failed = progress.with_failure();
                let next = match failed.failures < worker.attempts {
                    true => NextStep::Retry(failed.backing_off(
                        &worker,
                        seq,
                        not_before.unwrap_or(now),
                        now,
                    )),
                    false => NextStep::Dead(failure_message(failed.failures, &worker, error)),
                };
                (Ending::Answered, next)
            }
            WorkerReply::Fatal(ref error) => (Ending::Answered, NextStep::Dead(error.clone())),
            WorkerReply::NoWorkers => {
                if let (Some(meter), Some(started)) = (&rules.meter, &self.started) {
                    self.bucket.refund(meter, ticket.charge(), request, started.last_charge);
                }
                self.note_no_workers();
                // Once a worker has had a run, the rules for waiting runs never kill it.
                let was_had = progress.past.was_sent || progress.failures > 0;
                (Ending::NotSent, if was_had { due_again } else { NextStep::Unstarted })
            }
        };
        self.end_attempt(ticket, ending, next, rules, effects);
        if ending == Ending::NotSent {
            self.note_first_blockers(seq, &[BlockerCode::NoWorkers.into()], effects);
        }
    }

    /// However late a success comes, the work is done, and doing it again would help nobody. But a
    /// later attempt that is under way keeps its places until it ends.
    fn succeed_late(&mut self, ticket: Ticket, effects: &mut Effects) {
        match ticket.is_running() {
            true => self.replace(&ticket, ticket.with_outcome(Outcome::Done), effects),
            false => self.finish(&ticket, effects),
        }
    }

    /// Every attempt ends here.
    pub(super) fn end_attempt(
        &mut self,
        ticket: Ticket,
        ending: Ending,
        next: NextStep,
        rules: &Rules,
        effects: &mut Effects,
    ) {
        if let Some(Stage::Running { since, .. }) = ticket.stage() {
            effects.attempts_ended.push(EndedAttempt { seq: ticket.run.seq, since, ending });
        }
        match next {
            NextStep::Done => self.finish(&ticket, effects),
            _ if ticket.past().outcome == Some(Outcome::Done) => self.finish(&ticket, effects),
            _ if self.is_cancelled(&ticket, rules) => {
                self.bury(&ticket, DeadReason::Cancelled, cancellation(rules), effects);
            }
            NextStep::Retry(progress) => self.replace(&ticket, ticket.with(progress), effects),
            NextStep::Unstarted => {
                self.replace(&ticket, Ticket::fresh(ticket.run, ticket.rank), effects)
            }
            NextStep::Dead(error) => self.bury(&ticket, DeadReason::Failed, error, effects),
        }
    }
}
