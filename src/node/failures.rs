//! Faults in what users give a function, such as expressions that fail on its events. Each kind has
//! a table, for the node's log, its metrics and `status`.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use crate::config::ExpressionFailure;
use crate::model::{FunctionName, Time};
use crate::protocol::reports::FailingExpression;

/// Past this, the one that failed longest ago is forgotten. They all fit one message.
pub const MAX_ENTRIES: usize = 200;
const SHOWN_FOR: Duration = Duration::from_hours(24);
/// In this time, the log gets one line for each entry, up to [`MAX_ENTRIES`] lines.
const LOG_INTERVAL: Duration = Duration::from_mins(1);

pub struct Failures(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// What the log says of each.
    message: &'static str,
    /// By function and setting, each with whether it was logged in this interval.
    entries: BTreeMap<(FunctionName, String), (FailingExpression, bool)>,
    interval_ends: Time,
    lines_logged: usize,
}

impl Failures {
    pub(super) fn new(message: &'static str) -> Self {
        Self(Mutex::new(Table { message, ..Table::default() }))
    }

    pub(super) fn add(&self, failures: Vec<ExpressionFailure>, now: Time) {
        failures.into_iter().for_each(|failure| self.0.lock().unwrap().add(failure, now));
    }

    pub fn recent(&self, now: Time) -> Vec<FailingExpression> {
        let table = self.0.lock().unwrap();
        let all = table.entries.values().map(|(failing, _)| failing);
        all.filter(|failing| now < failing.last_at + SHOWN_FOR).cloned().collect()
    }
}

impl Table {
    fn add(
        &mut self,
        ExpressionFailure { function, setting, cause }: ExpressionFailure,
        now: Time,
    ) {
        if self.interval_ends <= now {
            (self.interval_ends, self.lines_logged) = (now + LOG_INTERVAL, 0);
            self.entries.values_mut().for_each(|(_, is_logged)| *is_logged = false);
        }
        let place = (function.clone(), setting.clone());
        let known = self.entries.remove(&place);
        let (count, was_logged) = known.map_or((1, false), |(it, logged)| (it.count + 1, logged));
        if !was_logged && self.lines_logged < MAX_ENTRIES {
            self.lines_logged += 1;
            tracing::warn!(%function, setting, cause, count, "{}", self.message);
        }
        if self.entries.len() == MAX_ENTRIES
            && let Some((stalest, _)) = self.entries.iter().min_by_key(|(_, it)| it.0.last_at)
        {
            self.entries.remove(&stalest.clone());
        }
        let failing = FailingExpression { function, setting, cause, count, last_at: now };
        self.entries.insert(place, (failing, true));
    }
}

/// Adds up what several nodes have seen. The latest come first.
pub fn merge(all: impl Iterator<Item = FailingExpression>) -> Vec<FailingExpression> {
    let mut merged = BTreeMap::<_, FailingExpression>::new();
    for failing in all {
        let place = (failing.function.clone(), failing.setting.clone());
        let known = merged.remove(&place);
        let count = failing.count + known.as_ref().map_or(0, |known| known.count);
        let latest = known.filter(|known| known.last_at > failing.last_at).unwrap_or(failing);
        merged.insert(place, FailingExpression { count, ..latest });
    }
    let mut merged = Vec::from_iter(merged.into_values());
    merged.sort_by_key(|failing| std::cmp::Reverse(failing.last_at));
    merged.truncate(MAX_ENTRIES);
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(function: usize, cause: &str) -> Vec<ExpressionFailure> {
        let function = format!("f{function}").parse().unwrap();
        vec![ExpressionFailure { function, setting: "if".into(), cause: cause.into() }]
    }

    fn at(seconds: usize) -> Time {
        Time::ZERO + Duration::from_secs(seconds as u64)
    }

    #[test]
    fn the_latest_are_kept_for_a_day() {
        let failures = Failures::new("");
        (0..=MAX_ENTRIES).for_each(|n| failures.add(failure(n, "why"), at(n)));
        let kept = failures.recent(at(1000));
        assert_eq!(kept.len(), MAX_ENTRIES);
        assert!(kept.iter().all(|failing| failing.function.as_str() != "f0"));
        assert_eq!(failures.recent(at(MAX_ENTRIES - 1) + SHOWN_FOR).len(), 1);
    }

    #[test]
    fn the_counts_of_two_nodes_add_up_under_the_latest_cause() {
        let [old, new] = ["", ""].map(Failures::new);
        old.add(failure(1, "first"), at(1));
        old.add(failure(1, "second"), at(2));
        new.add(failure(1, "third"), at(3));
        let merged = merge([new, old].iter().flat_map(|node| node.recent(at(4))));
        let [FailingExpression { count: 3, cause, .. }] = &merged[..] else { panic!("{merged:?}") };
        assert_eq!(cause, "third");
    }
}
