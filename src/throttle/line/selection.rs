//! The runs of a line that have one label, or one event id.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::queue::Queue;
use super::{Line, RunStatus};
use crate::model::{Selector, Time};
use crate::throttle::{Place, Rules, Run};

/// How far the runs that a selector picks have come, in one line or in several.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    pub waiting: u64,
    pub running: u64,
    /// The lines that have any such run.
    pub keys: u64,
    /// The waiting run that starts last, or one that time alone will not start.
    pub last: Option<RunStatus>,
}

impl Selection {
    pub fn merge(&mut self, other: Self) {
        self.waiting += other.waiting;
        self.running += other.running;
        self.keys += other.keys;
        self.last = latest(self.last.take().into_iter().chain(other.last));
    }
}

fn latest(runs: impl Iterator<Item = RunStatus>) -> Option<RunStatus> {
    runs.max_by_key(|run| run.eta.unwrap_or(Time::NEVER))
}

impl Line {
    pub fn selection(&self, selector: Selector, rules: &Rules, now: Time) -> Selection {
        let (running, retries): (Vec<_>, Vec<_>) =
            self.started_among(selector).partition(Run::is_running);
        let (queued, last_queued) = self.queue.count_among(selector);
        let last_queued = last_queued.and_then(|it| self.status_at(it.place(), rules, now));
        let last_due = retries.iter().filter(|run| run.is_in_line()).max_by_key(|it| it.place());
        let last_resting = retries.iter().max_by_key(|run| run.state.rests_until());
        let last_retries = last_due.into_iter().chain(last_resting);
        let last_retries = last_retries.filter_map(|run| self.explain(run.event(), rules, now));
        let (waiting, running) = (queued + retries.len() as u64, running.len() as u64);
        let last = latest(last_queued.into_iter().chain(last_retries));
        Selection { waiting, running, keys: (waiting + running).min(1), last }
    }

    /// How many of the unfinished runs the selector picks: those that wait, and all.
    pub fn count_among(&self, selector: Selector) -> (u64, u64) {
        let queued = self.queue.count_among(selector).0;
        self.started_among(selector).fold((queued, queued), |(waiting, all), run| {
            (waiting + u64::from(!run.is_running()), all + 1)
        })
    }

    pub fn started_among(&self, selector: Selector) -> impl Iterator<Item = Run> {
        self.started().filter(move |run| selector.picks(run.tags))
    }

    /// Those that stand in the line from `place` on, in its order.
    pub fn in_line_among(&self, selector: Selector, place: Place) -> impl Iterator<Item = Run> {
        let again =
            self.due_again().filter(move |it| it.place() >= place && selector.picks(it.tags));
        again.merge_by(self.queue.among(selector, place), |a, b| a.place() < b.place())
    }

    /// Those that are cancelled, and whose dead letters are yet to be written.
    pub fn cancelled_among(&self, selector: Selector) -> impl Iterator<Item = Run> {
        self.cancelled.iter().flat_map(move |queue| queue.among(selector, Place::FRONT))
    }

    /// Cancels the queued runs that the selector picks, of all events up to the sequence `through`.
    /// Returns how many they are. The journal hears of each only with its dead letter, so the shard
    /// must remember the cancel until then.
    pub fn set_aside_among(&mut self, selector: Selector, through: u64) -> u64 {
        let covered = self.queue.extract(selector, through);
        let count = covered.len();
        if count == 0 {
            return 0;
        }
        self.take_back();
        match &mut self.cancelled {
            None => self.cancelled = Some(Box::<Queue>::new(covered)),
            Some(queue) => covered.from(Place::FRONT).for_each(|run| queue.insert(run)),
        }
        if self.by_partitions.is_some() {
            self.sort_by_partitions();
        }
        count
    }
}
