//! Whether it is the time of commits that keeps a key with a backlog under its rate, and why.

use std::time::Duration;

use crate::node::round_trips::RoundTrips;
use crate::throttle::{Rules, SLACK, SLOWEST_COMMIT};

/// `is_careful` says that runs for the stream are stored one at a time.
pub fn slowdown(rules: &Rules, trips: &RoundTrips, is_careful: bool) -> Option<String> {
    let (rate, commit) = (rules.meter?.rate(), trips.commit());
    let (interval, worker) = (rate.period / rate.limit, rules.policy.worker);
    // A round commits, and then waits for what it has sent.
    let is_used_up =
        |runs: u64| interval.as_secs_f64() * (runs as f64) < (2 * commit).as_secs_f64();
    // G3 allows a key to lose a 200th of its rate.
    let matters = |delay: Duration| delay.saturating_sub(SLACK) * 200 > interval * rate.burst;
    Some(if commit > SLOWEST_COMMIT && matters(commit) {
        format!(
            "commits take over {} ms, so each run waits for its own",
            SLOWEST_COMMIT.as_millis()
        )
    } else if is_careful && worker.is_none() && interval < commit {
        "storage is nearly full or has just refused a write, so runs are stored one at a time"
            .into()
    } else if rules.policy.is_ordered() && is_used_up(1) {
        "with `ordered`, each run waits for the commit of the one before".into()
    } else if worker.is_some_and(|it| it.concurrency.is_some_and(|most| is_used_up(most.into()))) {
        "`concurrency` is less than the runs of two commits' time".into()
    } else if worker.is_some_and(|it| is_used_up(it.max_in_flight.into())) {
        "`max_in_flight` is less than the runs of two commits' time".into()
    } else if rules.policy.max_waiting.is_some_and(is_used_up) {
        "`max_waiting` is less than the runs of two commits' time".into()
    } else {
        let took = trips.recent_stall().filter(|&took| matters(took.saturating_sub(commit)))?;
        format!(
            "NATS has just taken {} ms to answer, and a stall is never made up",
            took.as_millis()
        )
    })
}
