//! How many runs a round may send for keys that no throttle paces.
//!
//! Large rounds spare the server, and small ones keep paced keys on time (G3). So the budget is
//! controlled as TCP controls its window:
//!
//! - It halves when a paced key was late in a round that took over twice as long as the quickest.
//! - Otherwise it grows by an eighth every 100 ms, so that it needs 4 s from the least to the most.
//! - Beside a fast paced key, a flood starts slowly, since cuts from the most would come too late.
//! - The router's writes in flight shrink with the budget, but never below what keeps it level with
//!   a publisher of single events.
//!
//! All shards of a node share one connection, so one shard's flood is another's delay. That is why
//! they share one budget.

use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::shard::{Budget, Pace};

/// With the default 16 shards, 64 runs are on their way at once. The server takes 3 ms for those.
const LEAST: u32 = 4;
/// At 30 to 50 µs of the server's time for each run, one such round takes about the slack.
const MOST: u32 = 512;
/// The budget with which a slow start begins: one doubling above the least.
const SLOW_START: u32 = 2 * LEAST;
/// A fast key sends twice in this time, so its lateness shows before the next doubling.
const BETWEEN_DOUBLINGS: Duration = Pace::FAST.saturating_mul(2);
/// The rounds that were under way at a cut say nothing about its effect. They last up to half the
/// slack.
const BETWEEN_CUTS: Duration = Duration::from_millis(10);
/// A fast key sends once in this time, so each rise is tested before the next.
const BETWEEN_RISES: Duration = Pace::FAST;
/// A flood that pauses for less than this, as between two publishers' batches, does not start
/// slowly again.
const FLOOD_ENDS_AFTER: Duration = Duration::from_secs(1);
/// Once no paced key has been heard of for this long, a flood has nothing to give way to.
const CUTS_OUTLAST_PACING: Duration = Duration::from_secs(2);
/// The quickest round's time counts for a millisecond more every ten seconds, so that a server that
/// has become slower for good is not taken for an overloaded one.
const FORGETTING: u32 = 10_000;

pub struct RoundBudget(Mutex<State>);

struct State {
    runs: u32,
    changed: Instant,
    /// The first of a row of rounds that used up their budget, and the latest.
    flood: Option<Range<Instant>>,
    /// When a fast paced key last sent a run.
    paced: Option<Instant>,
    /// When any paced key was last late.
    late: Option<Instant>,
    /// What a round takes on an idle server, and when that was last brought up to date.
    quickest: Duration,
    quickest_at: Instant,
}

impl State {
    fn runs(&self, now: Instant) -> u32 {
        if self.paced.max(self.late).is_none_or(|at| now - at > CUTS_OUTLAST_PACING) {
            return MOST;
        }
        if self.paced.is_none_or(|at| now - at > 2 * Pace::FAST) {
            return self.runs;
        }
        let flooded = self.flood_since(now).map_or(Duration::ZERO, |since| now - since);
        let doublings = flooded.as_millis() / BETWEEN_DOUBLINGS.as_millis();
        self.runs.min(SLOW_START << doublings.min(MOST.ilog2().into()))
    }

    fn flood_since(&self, now: Instant) -> Option<Instant> {
        self.flood.as_ref().filter(|it| now - it.end <= FLOOD_ENDS_AFTER).map(|it| it.start)
    }
}

impl Default for RoundBudget {
    fn default() -> Self {
        let ((flood, paced, late), now) = (Default::default(), Instant::now());
        let (runs, quickest) = (MOST, Duration::MAX);
        Self(Mutex::new(State {
            runs,
            changed: now,
            flood,
            paced,
            late,
            quickest,
            quickest_at: now,
        }))
    }
}

impl RoundBudget {
    /// The budget of urgent lines is never cut, since the cuts are for their sake.
    pub fn get(&self) -> Budget {
        Budget { urgent: MOST, other: self.0.lock().unwrap().runs(Instant::now()) }
    }

    /// The same part of `most` as the budget is of its most.
    pub fn share_of(&self, most: u64) -> u64 {
        most * u64::from(self.get().other) / u64::from(MOST)
    }

    /// A round has left runs for the next one, or the router has more than it may send.
    pub fn note_exhausted(&self) {
        let (mut state, now) = (self.0.lock().unwrap(), Instant::now());
        state.flood = Some(state.flood_since(now).unwrap_or(now)..now);
    }

    /// For each round that sent something, with the time from its decisions to its last departure.
    pub fn adapt_to_round(&self, took: Duration, pace: Pace) {
        let (mut state, now) = (self.0.lock().unwrap(), Instant::now());
        let quickest = state.quickest.saturating_add((now - state.quickest_at) / FORGETTING);
        (state.quickest, state.quickest_at) = (quickest.min(took), now);
        drop(state);
        // On a slow disk or network every round is late, and smaller ones would help nobody.
        self.adapt(
            if pace == Pace::Late && took / 2 <= quickest { Pace::Idle } else { pace },
            quickest,
        );
    }

    /// For each flight of cleared runs. Its lateness shows a `round_trip` after it was sent.
    pub fn adapt(&self, pace: Pace, round_trip: Duration) {
        let (mut state, now) = (self.0.lock().unwrap(), Instant::now());
        state.paced = if pace == Pace::OnTime { Some(now) } else { state.paced };
        let (pause, runs) = match pace == Pace::Late {
            true if state.flood_since(now).is_some() => {
                (BETWEEN_CUTS + round_trip, state.runs(now) / 2)
            }
            true => (BETWEEN_CUTS + round_trip, state.runs / 2),
            false => (BETWEEN_RISES, state.runs + state.runs.div_ceil(8)),
        };
        state.late = if pace == Pace::Late { Some(now) } else { state.late };
        if now - state.changed >= pause {
            (state.runs, state.changed) = (runs.clamp(LEAST, MOST), now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn rounds(budget: &RoundBudget, count: u32, millis: u64, was_late: bool) -> u32 {
        let pace = if was_late { Pace::Late } else { Pace::OnTime };
        for _ in 0..count {
            tokio::time::advance(Duration::from_millis(millis)).await;
            budget.note_exhausted();
            budget.adapt_to_round(Duration::from_millis(millis), pace);
        }
        budget.get().other
    }

    #[tokio::test(start_paused = true)]
    async fn it_gives_way_to_late_paced_keys_and_comes_back() {
        let budget = RoundBudget::default();
        rounds(&budget, 1, 1, false).await;
        assert_eq!(rounds(&budget, 30, 50, false).await, MOST);
        assert_eq!(rounds(&budget, 10, 20, true).await, LEAST);
        assert_eq!(rounds(&budget, 1000, 5, false).await, MOST);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_starts_small_only_beside_a_fast_key() {
        let budget = RoundBudget::default();
        budget.adapt_to_round(Duration::from_millis(1), Pace::Idle);
        assert_eq!(budget.get().other, MOST);
        budget.adapt_to_round(Duration::from_millis(1), Pace::OnTime);
        assert_eq!(budget.get().other, SLOW_START);
        assert_eq!(rounds(&budget, 50, 5, false).await, 2 * SLOW_START);
        assert_eq!(rounds(&budget, 200, 5, false).await, MOST);
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_is_always_slow_gets_large_rounds() {
        assert_eq!(rounds(&RoundBudget::default(), 100, 30, true).await, MOST);
    }
}
