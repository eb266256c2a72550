//! A run's life: order through retries, deadlines, cancels by label, and the history.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use tokio_util::task::AbortOnDropHandle;

use super::judge::{Breach, Evidence, Place, Promise, SLACK, Sighting};
use crate::api::Api;
use crate::model::Time;
use crate::node::tests::log;
use crate::protocol::{End, EndedRun, Storable, Stream};
use crate::store::memory::MemoryNats;

/// Between them, their runs are done, admitted, and dead in their lines or on arrival.
pub const WITH_HISTORY: [&str; 5] = ["work", "paced", "free", "expiring", "weighted"];
/// The label of a run of `work` is its event's number modulo this. Only the label 0 is cancelled.
pub const LABELS: usize = 4;
const GIVE_UP_AFTER: Duration = Duration::from_secs(20);

pub struct Life {
    pub has_history: bool,
    pub is_ordered: bool,
    gives_up: bool,
    takes_back: bool,
}

impl Life {
    pub fn draw(rng: &mut Rng) -> Self {
        let (is_ordered, takes_back) = (rng.u8(..3) == 0, rng.u8(..4) == 0);
        // Without a deadline, an ordered key would drain too slowly, and a run that no worker ever
        // accepts would go round for ever.
        let gives_up = is_ordered || takes_back || rng.u8(..4) == 0;
        Self { has_history: rng.bool(), is_ordered, gives_up, takes_back }
    }

    pub fn worker_fields(&self) -> String {
        let fields = [
            (self.is_ordered, ", ordered = true".into()),
            (self.gives_up, format!(", give_up_after = {}", GIVE_UP_AFTER.as_secs())),
            (self.takes_back, ", accept_within = '800ms'".into()),
        ];
        fields.into_iter().filter_map(|(is_on, field)| is_on.then_some(field)).collect()
    }
}

/// An operator's cancels of the label 0.
#[derive(Default)]
pub struct Cancels {
    calls: Vec<AbortOnDropHandle<()>>,
    /// When each cancel that was confirmed began and ended.
    confirmed: Arc<Mutex<Vec<(Time, Time)>>>,
}

impl Cancels {
    pub fn cancel(&mut self, api: Api, nats: MemoryNats) {
        let confirmed = self.confirmed.clone();
        self.calls.push(AbortOnDropHandle::new(tokio::spawn(async move {
            let began = nats.now();
            if api.answer("cancel", br#"{"function":"work","label":"0"}"#).await.is_ok() {
                confirmed.lock().unwrap().push((began, nats.now()));
            }
        })));
    }
}

impl Evidence<'_> {
    /// The requests that reached workers, by the times of their admission.
    fn attempts(&self) -> Vec<(Time, &Sighting)> {
        let attempts = self.sightings.iter().filter_map(|it| match it.place {
            Place::Worker(admitted) => Some((admitted, it)),
            _ => None,
        });
        let mut attempts = Vec::from_iter(attempts);
        attempts.sort_by_key(|(admitted, _)| *admitted);
        attempts
    }

    fn letter_of(&self, run: &Sighting) -> Option<&Sighting> {
        self.sightings.iter().find(|it| it.id == run.id && matches!(it.place, Place::Dead(_)))
    }

    pub fn is_one_at_a_time(&self) -> Result<(), Breach> {
        let (mut last_of_key, finished) = (BTreeMap::new(), self.story.finished.lock().unwrap());
        for (_, next) in self.attempts().into_iter().filter(|_| self.story.plan.life.is_ordered) {
            let Some(last) = last_of_key.insert(&next.key, next).filter(|it| it.id != next.id)
            else {
                continue;
            };
            let is_later = (next.id.event_seq(), next.number) > (last.id.event_seq(), last.number);
            let was_done = finished.get(&last.number).is_some_and(|&at| at <= next.at);
            if !is_later || !(was_done || self.letter_of(last).is_some()) {
                return Err(Promise::OneAtATime.breach(format!("{next} follows {last}")));
            }
        }
        Ok(())
    }

    /// No attempt begins after a run's deadline or its cancel, and no run dies of either without one.
    pub fn ends_only_with_cause(&self) -> Result<(), Breach> {
        let (life, cancels) = (&self.story.plan.life, &self.story.cancels);
        let slack = SLACK + self.story.cluster.history().clock_lag;
        for (admitted, run) in self.attempts() {
            let covers = |&(began, ended): &(Time, Time)| {
                run.id.enqueued() + slack < began && ended + slack < admitted
            };
            let is_cancelled = run.number.is_multiple_of(LABELS)
                && cancels.confirmed.lock().unwrap().iter().any(covers);
            if is_cancelled || life.gives_up && admitted > run.id.enqueued() + GIVE_UP_AFTER + slack
            {
                return Err(Promise::Once.breach(format!("{run} should have ended before")));
            }
        }
        for run in self.sightings.iter().filter(|it| it.function == "work") {
            let has_cause = match &run.place {
                Place::Dead(reason) if reason == "expired" => {
                    life.gives_up && run.at + slack >= run.id.enqueued() + GIVE_UP_AFTER
                }
                Place::Dead(reason) if reason == "cancelled" => {
                    run.number.is_multiple_of(LABELS) && !cancels.calls.is_empty()
                }
                _ => true,
            };
            if !has_cause {
                return Err(Promise::NothingLost.breach(format!("{run} died without cause")));
            }
        }
        Ok(())
    }

    pub fn has_one_outcome_each(&self) -> Result<(), Breach> {
        let breach = |detail| Err(Promise::OneOutcome.breach(detail));
        let mut ends = BTreeMap::new();
        for stored in self.story.cluster.nats.contents(Stream::History) {
            let EndedRun { run_id, end, .. } = EndedRun::decode(&stored.body).unwrap();
            if let Some(first) = ends.insert(run_id, end) {
                return breach(format!("the run {run_id} has ended as {first:?} and as {end:?}"));
            }
        }
        // A shard goes on without a history that has no leader for long, and then says so.
        let may_lack_some =
            log::lines().iter().any(|it| it.contains("lacks the outcomes of some runs"));
        let (finished, has_history) =
            (self.story.finished.lock().unwrap(), self.story.plan.life.has_history);
        for run in
            self.sightings.iter().filter(|it| has_history && WITH_HISTORY.contains(&&*it.function))
        {
            let is_true = match (ends.get(&run.id), &run.place) {
                (None, _) => may_lack_some,
                (Some(End::Admitted), Place::Runs) => true,
                (Some(End::Dead(reason)), Place::Dead(letter)) => reason.as_str() == letter,
                (Some(End::Dead(_)), Place::Worker(_) | Place::Nowhere(_)) => {
                    self.letter_of(run).is_some()
                }
                (Some(End::Done), Place::Worker(_) | Place::Nowhere(_)) => {
                    finished.contains_key(&run.number)
                }
                _ => false,
            };
            if !is_true {
                return breach(format!("the history has {:?} for {run}", ends.get(&run.id)));
            }
        }
        Ok(())
    }
}
