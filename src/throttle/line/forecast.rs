//! How many of a line's runs its rules will kill.

use std::collections::BTreeMap;

use super::Line;
use crate::model::{OverLimit, Time};
use crate::throttle::{Place, Rules, Run, RunInfo};

impl Line {
    /// Plays the line forward with no new arrivals. `is_unfit` tells the runs that their named
    /// limits will never grant, or not in time.
    ///
    /// Nobody knows when a pause, a worker or a named limit will let a run go. Such a run counts as
    /// waiting for `over_limit` and `max_waiting`, but for `max_wait` it is taken to start as soon
    /// as its throttle allows.
    pub fn forecast_deaths(
        &self,
        rules: &Rules,
        now: Time,
        is_unfit: impl Fn(&RunInfo) -> bool,
    ) -> u64 {
        if rules.removed {
            return self.waiting() + u64::from(self.running());
        }
        let can_never_start = |run: &Run| {
            self.is_cancelled(run, rules)
                || rules.policy.rate.is_some_and(|rate| run.charge() > rate.burst)
                || is_unfit(&run.info)
        };
        let retries = self.started().filter(|run| !run.is_running());
        let expires_first =
            |run: &Run| run.expires_at(rules) <= run.state.rests_until().unwrap_or(now);
        let mut deaths =
            retries.filter(|it| can_never_start(it) || expires_first(it)).count() as u64;

        let (policy, controls) = (rules.policy, self.controls(rules));
        let is_held = controls.holds.paused || policy.worker.is_some() || policy.limited;
        let most_waiting = match policy.over_limit {
            OverLimit::Reject => 0,
            OverLimit::Delay => policy.max_waiting.unwrap_or(u64::MAX),
        };
        let mut retuned =
            Self { bucket: self.bucket, tuning: self.tuning.clone(), ..Self::default() };
        retuned.retune(rules, now);
        let (mut bucket, mut earliest, mut waiting) =
            (retuned.bucket, now.max(controls.holds.cooldown_until), BTreeMap::new());
        for run in self.queue.from(Place::FRONT) {
            let meter = retuned.meter(rules).filter(|_| !run.rank.exempt);
            let start = meter.map_or(earliest, |it| bucket.due(&it, run.info.weight).max(earliest));
            let waiting: &mut u64 = waiting.entry(run.partitions).or_default();
            let must_wait = is_held || start > now;
            if can_never_start(&run)
                || (must_wait && *waiting >= most_waiting)
                || run.expires_at(rules) <= start
            {
                deaths += 1;
                continue;
            }
            meter.inspect(|meter| bucket.charge(meter, run.info.weight, start));
            (earliest, *waiting) = (start, *waiting + u64::from(must_wait));
        }
        deaths
    }
}
