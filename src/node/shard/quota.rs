//! How many runs a round may send.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::throttle::Pace;

const LEAST: u32 = 4;
const MOST: u32 = 512;
/// Beside a brisk key a flood starts with this, and doubles it. Cuts from `MOST` would come too late.
const CAUTIOUS: u32 = 8;
const BETWEEN_DOUBLINGS: Duration = Duration::from_millis(200);

/// The rounds that were under way at a cut tell nothing about its effect.
const BETWEEN_CUTS: Duration = Duration::from_millis(10);
const BETWEEN_RISES: Duration = Duration::from_millis(100);
const SURPLUS_LASTS: Duration = Duration::from_millis(50);
const FLOOD_ENDS_AFTER: Duration = Duration::from_secs(1);
const LONGEST_REST_PER_EVENT: Duration = Duration::from_micros(100);
/// The quickest round's time counts for a millisecond more every ten seconds.
const FORGETTING: u32 = 10_000;

/// Large rounds spare the server, and small ones keep paced keys on time. All shards of a node
/// share one connection, so one shard's flood is another's delay, and they share this too.
pub struct Quota(Mutex<State>);

struct State {
    runs: u32,
    changed: Instant,
    surplus: Option<Instant>,
    /// The first and the latest of a row of rounds that the quota held back.
    flood: Option<(Instant, Instant)>,
    /// When a key with a brisk pace last started a run.
    paced: Option<Instant>,
    /// What a round takes on an idle server, and when that was seen.
    quickest: (Duration, Instant),
}

impl State {
    fn runs(&self, now: Instant) -> u32 {
        if self.paced.is_none_or(|at| now - at > 2 * Pace::BRISK) {
            return self.runs;
        }
        let doublings = self
            .flood_since(now)
            .map_or(0, |since| (now - since).as_millis() / BETWEEN_DOUBLINGS.as_millis());
        self.runs.min(CAUTIOUS << doublings.min(MOST.ilog2().into()))
    }

    fn flood_since(&self, now: Instant) -> Option<Instant> {
        self.flood.filter(|&(_, latest)| now - latest <= FLOOD_ENDS_AFTER).map(|(since, _)| since)
    }
}

impl Default for Quota {
    fn default() -> Self {
        let now = Instant::now();
        let quickest = (Duration::MAX, now);
        Self(Mutex::new(State {
            runs: MOST,
            changed: now,
            surplus: None,
            flood: None,
            paced: None,
            quickest,
        }))
    }
}

impl Quota {
    /// For the keys that their throttles pace. It is never cut, since the cuts are for their sake.
    pub const PACED: u32 = MOST;

    /// For all other keys.
    pub fn get(&self) -> u32 {
        self.0.lock().unwrap().runs(Instant::now())
    }

    /// A shard has more chunks waiting than it may take in.
    pub fn note_surplus(&self) {
        self.0.lock().unwrap().surplus = Some(Instant::now());
        self.note_spent();
    }

    /// A round has left runs for the next one.
    pub fn note_spent(&self) {
        let (mut state, now) = (self.0.lock().unwrap(), Instant::now());
        state.flood = Some((state.flood_since(now).unwrap_or(now), now));
    }

    /// How long the router rests after so many events, so that it gives way as the shards do. It
    /// does not rest while the shards could take more, so no key runs dry for it.
    pub fn rest_after(&self, events: usize) -> Duration {
        let state = self.0.lock().unwrap();
        match state.surplus {
            Some(at) if state.runs < MOST / 4 && at.elapsed() < SURPLUS_LASTS => {
                LONGEST_REST_PER_EVENT * events as u32 * LEAST / state.runs
            }
            _ => Duration::ZERO,
        }
    }

    pub fn adapt(&self, took: Duration, pace: Pace) {
        let (mut state, now) = (self.0.lock().unwrap(), Instant::now());
        let quickest = state.quickest.0.saturating_add((now - state.quickest.1) / FORGETTING);
        state.quickest = (quickest.min(took), now);
        state.paced = if pace == Pace::Brisk { Some(now) } else { state.paced };
        // On a slow disk or network every round is late, and smaller ones would help nobody.
        let (pause, runs) = match pace == Pace::Late && took / 2 > quickest {
            true if state.flood_since(now).is_some() => (BETWEEN_CUTS, state.runs(now) / 2),
            true => (BETWEEN_CUTS, state.runs / 2),
            false => (BETWEEN_RISES, state.runs + state.runs.div_ceil(8)),
        };
        if now - state.changed >= pause {
            (state.runs, state.changed) = (runs.clamp(LEAST, MOST), now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn rounds(quota: &Quota, count: u32, millis: u64, was_late: bool) -> u32 {
        let pace = if was_late { Pace::Late } else { Pace::Brisk };
        for _ in 0..count {
            tokio::time::advance(Duration::from_millis(millis)).await;
            quota.note_spent();
            quota.adapt(Duration::from_millis(millis), pace);
        }
        quota.get()
    }

    #[tokio::test(start_paused = true)]
    async fn it_gives_way_to_late_paced_keys_and_comes_back() {
        let quota = Quota::default();
        rounds(&quota, 1, 1, false).await;
        assert_eq!(rounds(&quota, 30, 50, false).await, MOST);
        assert_eq!(rounds(&quota, 10, 20, true).await, LEAST);
        assert_eq!(quota.rest_after(1000), Duration::ZERO);
        quota.note_surplus();
        assert!(quota.rest_after(1000) > Duration::ZERO);
        assert_eq!(rounds(&quota, 1000, 5, false).await, MOST);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_starts_small_only_beside_a_brisk_key() {
        let quota = Quota::default();
        quota.adapt(Duration::from_millis(1), Pace::Easy);
        assert_eq!(quota.get(), MOST);
        quota.adapt(Duration::from_millis(1), Pace::Brisk);
        assert_eq!(quota.get(), CAUTIOUS);
        assert_eq!(rounds(&quota, 50, 5, false).await, 2 * CAUTIOUS);
        assert_eq!(rounds(&quota, 200, 5, false).await, MOST);
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_is_always_slow_gets_large_rounds() {
        assert_eq!(rounds(&Quota::default(), 100, 30, true).await, MOST);
    }
}
