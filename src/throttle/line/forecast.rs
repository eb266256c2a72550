//! How many of a line's runs its rules will kill.

use super::Line;
use crate::model::{OverLimit, Time};
use crate::throttle::{Rules, Run, Ticket};

impl Line {
    /// Plays the line forward with no new arrivals. `is_unfit` tells the runs that their named
    /// limits will not grant in time, or never.
    ///
    /// Nobody knows when a pause, a worker or a named limit will let a run go. So such a run counts
    /// as one that must wait, and as one that starts as soon as its throttle allows.
    pub fn forecast_deaths(
        &self,
        rules: &Rules,
        now: Time,
        is_unfit: impl Fn(&Run) -> bool,
    ) -> u64 {
        if rules.removed {
            return self.waiting() + u64::from(self.running());
        }
        let can_never_start = |ticket: &Ticket| {
            self.is_cancelled(ticket, rules)
                || rules.meter.is_some_and(|meter| ticket.charge() > meter.rate().burst)
                || is_unfit(&ticket.run)
        };
        let retries = self.started_from(0).filter(|ticket| !ticket.is_running());
        let mut deaths = retries.filter(can_never_start).count() as u64;

        let (policy, controls) = (rules.policy, self.controls(rules));
        let is_held = controls.paused || policy.worker.is_some() || policy.limited;
        let most_waiting = match policy.over_limit {
            OverLimit::Reject => 0,
            OverLimit::Delay => policy.max_waiting.unwrap_or(u64::MAX),
        };
        let (mut bucket, mut earliest, mut waiting) =
            (self.bucket, now.max(controls.cooldown_until), 0);
        for ticket in self.queued_from(Self::FRONT) {
            let meter = rules.meter.filter(|_| !ticket.rank.exempt);
            let start =
                meter.map_or(earliest, |it| bucket.due(&it, ticket.run.weight).max(earliest));
            let must_wait = is_held || start > now;
            if can_never_start(&ticket)
                || (must_wait && waiting >= most_waiting)
                || policy.max_wait.is_some_and(|wait| ticket.run.enqueued + wait <= start)
            {
                deaths += 1;
                continue;
            }
            meter.inspect(|meter| bucket.charge(meter, ticket.run.weight, start));
            (earliest, waiting) = (start, waiting + u64::from(must_wait));
        }
        deaths
    }
}
