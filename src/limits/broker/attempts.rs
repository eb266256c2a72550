//! What the pools hear of the ends of attempts, and of workers' replies.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Broker, PoolRole};
use crate::limits::exchange::{Cooldown, Note};
use crate::limits::{Settlement, attempt_lease, unanswered_lease};
use crate::model::{LeaseId, LimitName, Time};
use crate::throttle::{EndedAttempt, Ending, RunKey, ShardState};

/// What a worker's final reply says about named limits.
#[derive(Clone, Debug, Default)]
pub struct LimitNews {
    pub usage: BTreeMap<LimitName, u64>,
    /// The limits that a 429 names: where each is decided, and whether the run takes it.
    pub reached: Vec<(LimitName, PoolRole, bool)>,
    /// When the provider takes requests again, if it has said so.
    pub until: Option<Time>,
    /// The function's `backoff`, for a 429 that names no time.
    pub backoff: Duration,
}

impl Broker {
    /// Passes on the ends of the attempts in the last record. `news` is by run, and by the time at
    /// which the attempt began.
    pub fn end_attempts(
        &mut self,
        state: &mut ShardState,
        mut news: BTreeMap<(RunKey, Time), LimitNews>,
    ) {
        for (run, EndedAttempt { since, ending, .. }) in state.attempts_ended.drain(..) {
            let (role, news) = (self.attempts.remove(&run), news.remove(&(run, since)));
            if role.is_none() && news.is_none() {
                continue;
            }
            let (lease, news) = (attempt_lease(run.0, run.1), news.unwrap_or_default());
            if let Ending::Deferred { until } = ending {
                self.cool(&lease, &news, until);
            }
            let note = match ending {
                Ending::Answered | Ending::Deferred { .. } => {
                    Note::Settle { lease, settlement: Settlement::Complete(news.usage) }
                }
                Ending::NotSent => Note::Settle { lease, settlement: Settlement::Release },
                Ending::Unanswered => {
                    Note::Unanswered { renamed: unanswered_lease(&lease, since), lease }
                }
            };
            match role {
                Some(Some(role)) => self.tell(role, note),
                Some(None) => self.tell_all(&note),
                None => {}
            }
        }
        // The rest are late replies. What their attempts used was spent at the provider all the same.
        for (((seq, tag), since), news) in news {
            let lease = unanswered_lease(&attempt_lease(seq, tag), since);
            news.until.inspect(|&until| self.cool(&lease, &news, until));
            self.tell_all(&Note::Settle { lease, settlement: Settlement::Complete(news.usage) });
        }
    }

    fn cool(&mut self, lease: &LeaseId, news: &LimitNews, until: Time) {
        for (limit, role, is_taken) in news.reached.iter().cloned() {
            let (lease, backoff) =
                (is_taken.then(|| lease.clone()), news.until.is_none().then_some(news.backoff));
            self.tell(role, Note::Cooldown(Cooldown { lease, limit, until, backoff }));
        }
    }

    pub(super) fn tell_all(&mut self, note: &Note) {
        self.links.values_mut().for_each(|link| link.tell(note.clone()));
    }
}
