//! What the pools hear of the ends of attempts, and of workers' replies.

use std::collections::BTreeMap;

use super::{Broker, lease_of};
use crate::cluster::ShardId;
use crate::limits::exchange::{Cooldown, ToPool};
use crate::limits::{Lessons, Settlement, unanswered_lease};
use crate::model::{LeaseId, LimitName, Time};
use crate::throttle::{AttemptId, Backoff, EndedAttempt, Ending, RunKey};

/// What a worker's final reply says about named limits.
#[derive(Clone, Debug, Default)]
pub struct LimitFeedback {
    pub usage: BTreeMap<LimitName, u64>,
    /// What it teaches the limits that learn their rates.
    pub lessons: Lessons,
    /// The limits that a 429 names.
    pub reached: Vec<NamedLimit>,
    /// When the provider takes requests again, if it has said so.
    pub until: Option<Time>,
    /// The function's `backoff`, for a 429 that names no time.
    pub backoff: Backoff,
}

#[derive(Clone, Debug)]
pub struct NamedLimit {
    pub name: LimitName,
    pub pool: ShardId,
    /// Whether the run takes this limit. A worker may also name one that it does not.
    pub is_taken: bool,
}

impl Broker {
    /// Keeps the feedback until its attempt's end is committed. A repeated reply changes nothing.
    pub fn handle_feedback(&mut self, attempt: AttemptId, feedback: LimitFeedback) {
        self.feedback.entry(attempt).or_insert(feedback);
    }

    /// Settles the lease of an attempt whose end is being committed.
    pub fn settle_attempt(
        &mut self,
        run: RunKey,
        &EndedAttempt { since, ending, .. }: &EndedAttempt,
    ) {
        let (pool, feedback) =
            (self.attempts.remove(&run), self.feedback.remove(&AttemptId { run, since }));
        if pool.is_none() && feedback.is_none() {
            return;
        }
        let (lease, feedback) = (lease_of(run), feedback.unwrap_or_default());
        if let Ending::Deferred { until } = ending {
            self.cool_down(&lease, &feedback, since, until);
        }
        let lessons = ToPool::learn(&lease, feedback.lessons);
        let message = match ending {
            Ending::Answered | Ending::Deferred { .. } => {
                ToPool::Settle { lease, settlement: Settlement::Complete(feedback.usage) }
            }
            Ending::NotSent => ToPool::Settle { lease, settlement: Settlement::Release },
            Ending::Unanswered => {
                ToPool::Unanswered { renamed: unanswered_lease(&lease, since), lease }
            }
        };
        for message in lessons.into_iter().chain([message]) {
            match pool {
                Some(Some(pool)) => self.send(pool, message),
                Some(None) => self.send_to_all(&message),
                None => {}
            }
        }
    }

    /// Feedback that no ended attempt has taken came with a late reply. What that attempt used was
    /// spent at the provider all the same.
    pub fn settle_late_replies(&mut self) {
        for (AttemptId { run, since }, feedback) in std::mem::take(&mut self.feedback) {
            let lease = unanswered_lease(&lease_of(run), since);
            feedback.until.inspect(|&until| self.cool_down(&lease, &feedback, since, until));
            ToPool::learn(&lease, feedback.lessons).inspect(|lessons| self.send_to_all(lessons));
            self.send_to_all(&ToPool::Settle {
                lease,
                settlement: Settlement::Complete(feedback.usage),
            });
        }
    }

    fn cool_down(&mut self, lease: &LeaseId, feedback: &LimitFeedback, since: Time, until: Time) {
        for NamedLimit { name: limit, pool, is_taken } in feedback.reached.iter().cloned() {
            let lease = is_taken.then(|| lease.clone());
            let backoff = feedback.until.is_none().then_some(feedback.backoff);
            self.send(pool, ToPool::Cooldown(Cooldown { lease, limit, since, until, backoff }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::EventPosition;

    #[test]
    fn a_new_configuration_repeats_an_attempts_end_unless_its_run_is_under_way_again() {
        for is_under_way in [false, true] {
            let run = RunKey { event: EventPosition::of(1), function_tag: 7 };
            let (mut broker, pools) = (Broker::default(), [ShardId(0)].into());
            broker.configure(&pools, [run].into_iter());
            let ended = EndedAttempt {
                run: run.event,
                since: Time::ZERO,
                ending: Ending::Answered,
                outcome: crate::throttle::AttemptOutcome::Done,
            };
            broker.settle_attempt(run, &ended);
            broker.configure(&pools, is_under_way.then_some(run).into_iter());
            let unsent = broker.links.get_mut(&ShardId(0)).unwrap().take_messages_on_attempts();
            assert_eq!(unsent.is_empty(), is_under_way);
        }
    }
}
