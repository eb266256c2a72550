//! What the shards of one node share on the way to a function's workers: `max_in_flight`, and the
//! knowledge that nobody subscribes.
//!
//! Places that come free go to the highest priority that waits, and among equals to the waiting
//! shards in turn, so a busy one starves no other.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::model::{BlockerCode, FunctionName, OverLimit, Policy};
use crate::throttle::{Asked, Want};

/// While nobody subscribes, one run tries this often.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// Runs that may not wait are rejected meanwhile, so their function tries more often.
const EAGER_PROBE_INTERVAL: Duration = Duration::from_millis(20);
/// A shard names this many of its waiting priorities in each round, which bounds a round's work.
const MAX_PRIORITIES: usize = 64;

#[derive(Default)]
pub struct Gates(Mutex<BTreeMap<FunctionName, Arc<Mutex<Door>>>>);

impl Gates {
    /// `wake` rings when the shard may have places to [`claim`](Pass::claim).
    pub fn pass(&self, function: &FunctionName, wake: Arc<Notify>) -> Pass {
        let mut doors = self.0.lock().unwrap();
        doors.retain(|_, door| Arc::strong_count(door) > 1);
        let shared = doors.entry(function.clone()).or_default().clone();
        let mut door = shared.lock().unwrap();
        let number = door.shares.last_key_value().map_or(0, |(number, _)| number + 1);
        door.shares.insert(number, Share { wake, ..Share::default() });
        drop(door);
        Pass(Entrance { door: shared, number })
    }

    /// The attempts that are under way on this node, of all functions.
    pub fn running(&self) -> u64 {
        let of = |door: &Arc<Mutex<Door>>| -> u64 {
            door.lock().unwrap().shares.values().map(|share| share.running).sum()
        };
        self.0.lock().unwrap().values().map(of).sum()
    }
}

#[derive(Default)]
struct Door {
    places: u64,
    probe_interval: Duration,
    /// Set while nobody is known to subscribe.
    next_probe: Option<Instant>,
    shares: BTreeMap<u64, Share>,
    waiting: VecDeque<u64>,
}

/// Counts of places, by the least priority that may take them. No count is 0.
type ByPriority = BTreeMap<i64, u64>;

#[derive(Default)]
struct Share {
    wake: Arc<Notify>,
    running: u64,
    /// What its waiting lines could use, beyond what it has been offered.
    wanted: ByPriority,
    offered: ByPriority,
    /// For the round under way.
    claimed: ByPriority,
    /// Lines that wait for their named limits will need these. They are not taken yet, and a higher
    /// priority may still have them.
    asked: BTreeMap<i64, Asked>,
}

fn take(places: &mut ByPriority, priority: i64, count: u64) {
    if let Some(left) = places.get_mut(&priority) {
        *left = left.saturating_sub(count);
        if *left == 0 {
            places.remove(&priority);
        }
    }
}

impl Share {
    fn taken(&self) -> u64 {
        self.running + self.offered.values().chain(self.claimed.values()).sum::<u64>()
    }

    fn top_priority(&self) -> Option<i64> {
        self.wanted.last_key_value().map(|(&priority, _)| priority)
    }

    /// The priority of a claimed place that a run may take.
    fn claim_for(&self, priority: i64) -> Option<i64> {
        self.claimed.range(..=priority).next_back().map(|(&least, _)| least)
    }
}

impl Door {
    fn free(&self) -> u64 {
        self.places.saturating_sub(self.shares.values().map(Share::taken).sum())
    }

    /// The free places that lines of a higher priority, which wait for their limits, will not need.
    fn free_for(&self, priority: i64) -> u64 {
        let higher = self
            .shares
            .values()
            .flat_map(|it| it.asked.range((Bound::Excluded(priority), Bound::Unbounded)));
        self.free().saturating_sub(higher.map(|(_, asked)| asked.wanted).sum())
    }

    /// Whether a run may take a place that was not offered to it.
    fn has_room(&self) -> bool {
        self.free() > 0 && (self.next_probe.is_some() || self.waiting.is_empty())
    }

    fn share(&mut self, number: u64) -> &mut Share {
        self.shares.get_mut(&number).expect("a share lasts as long as its pass")
    }

    /// Nobody has probed for a while, so workers may be back, and nothing is shed on old news.
    fn forget_stale_verdict(&mut self) {
        self.next_probe.take_if(|at| *at + self.probe_interval < Instant::now());
    }

    /// Succeeds for all while workers subscribe, and otherwise for one in each interval.
    fn claim_probe(&mut self) -> Result<(), BlockerCode> {
        self.forget_stale_verdict();
        if self.next_probe.is_some_and(|at| at > Instant::now()) {
            return Err(BlockerCode::NoWorkers);
        }
        self.next_probe = self.next_probe.map(|_| Instant::now() + self.probe_interval);
        Ok(())
    }

    fn offer_free_places(&mut self) {
        while self.next_probe.is_none()
            && let Some(top) =
                self.waiting.iter().filter_map(|it| self.shares[it].top_priority()).max()
        {
            // Were these offered again, every waiting line would ask its limits for the same place.
            let asked =
                self.shares.values().filter_map(|share| Some(share.asked.get(&top)?.places));
            let mut free = self.free_for(top).saturating_sub(asked.sum());
            if free == 0 {
                return;
            }
            let is_top = |number: &u64| self.shares[number].top_priority() == Some(top);
            let (equals, others): (VecDeque<u64>, _) =
                self.waiting.iter().partition(|it| is_top(it));
            let (mut equals, mut served) = (equals, Vec::new());
            while free > 0
                && let Some(number) = equals.pop_front()
            {
                let share = self.share(number);
                let places = free.div_ceil(equals.len() as u64 + 1).min(share.wanted[&top]);
                *share.offered.entry(top).or_default() += places;
                take(&mut share.wanted, top, places);
                share.wake.notify_one();
                free -= places;
                served.extend((!share.wanted.is_empty()).then_some(number));
            }
            self.waiting = others;
            self.waiting.extend(equals.into_iter().chain(served));
        }
    }
}

/// One shard's use of one function's door.
pub struct Pass(Entrance);

impl Pass {
    /// For the actors of the shard's keys.
    pub fn entrance(&self) -> Entrance {
        self.0.clone()
    }

    pub fn configure(&self, policy: &Policy) {
        let mut door = self.0.door();
        door.places = policy.worker.unwrap_or_default().max_in_flight.into();
        door.probe_interval = match policy.over_limit {
            OverLimit::Delay => PROBE_INTERVAL,
            OverLimit::Reject => EAGER_PROBE_INTERVAL,
        };
    }

    /// Before a round: for how many places the lines that wait here should try again.
    pub fn claim(&self) -> u64 {
        let mut door = self.0.door();
        let may_probe = door.next_probe.is_some_and(|at| at <= Instant::now());
        let share = door.share(self.0.number);
        for (priority, places) in std::mem::take(&mut share.offered) {
            *share.claimed.entry(priority).or_default() += places;
        }
        share.claimed.values().sum::<u64>().max(may_probe.into())
    }

    /// After a round: gives back the places that it has not used or has finished with. Both lists
    /// have the highest priority first.
    pub fn settle(
        &self,
        running: u64,
        wants: impl Iterator<Item = Want>,
        asked: impl Iterator<Item = (i64, Asked)>,
    ) {
        let (mut door, number) = (self.0.door(), self.0.number);
        let share = door.share(number);
        (share.running, share.asked) = (running, asked.take(MAX_PRIORITIES).collect());
        share.claimed.clear();
        share.wanted = wants.take(MAX_PRIORITIES).map(|it| (it.priority, it.places)).collect();
        share.offered.retain(|priority, _| share.wanted.contains_key(priority));
        share
            .offered
            .iter()
            .for_each(|(&priority, &places)| take(&mut share.wanted, priority, places));
        if share.wanted.is_empty() {
            door.waiting.retain(|&waiting| waiting != number);
        } else if !door.waiting.contains(&number) {
            door.waiting.push_back(number);
        }
        door.offer_free_places();
    }

    pub fn next_probe(&self) -> Option<Instant> {
        self.0.door().next_probe
    }

    /// What the last requests showed.
    pub fn found_workers(&self, found: bool) {
        let mut door = self.0.door();
        if !found && door.next_probe.is_none() {
            // Those who wait for a place must set their timers for the next probe instead.
            door.shares.values().for_each(|share| share.wake.notify_one());
        }
        door.next_probe = (!found).then(|| Instant::now() + door.probe_interval);
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let (mut door, number) = (self.0.door(), self.0.number);
        door.shares.remove(&number);
        door.waiting.retain(|&waiting| waiting != number);
        door.offer_free_places();
    }
}

#[derive(Clone)]
pub struct Entrance {
    door: Arc<Mutex<Door>>,
    number: u64,
}

impl Entrance {
    fn door(&self) -> MutexGuard<'_, Door> {
        self.door.lock().unwrap()
    }

    pub fn enter(&self, priority: i64) -> Result<(), BlockerCode> {
        let mut door = self.door();
        door.claim_probe()?;
        let has_room = door.has_room();
        self.take_place(&mut door, priority, has_room)
    }

    /// While nobody subscribes, one line in each interval gets through.
    pub fn approach(&self, priority: i64, runs: u32) -> Result<u32, BlockerCode> {
        self.look(priority)?;
        let mut door = self.door();
        door.claim_probe()?;
        let free = if door.has_room() { door.free() } else { 0 };
        let share = door.shares.get_mut(&self.number).ok_or(BlockerCode::Concurrency)?;
        let mut places = 0;
        while places < u64::from(runs)
            && let Some(least) = share.claim_for(priority)
        {
            let more = share.claimed[&least].min(u64::from(runs) - places);
            take(&mut share.claimed, least, more);
            places += more;
        }
        if places > 0 {
            let asked = share.asked.entry(priority).or_default();
            (asked.places, asked.wanted) = (asked.places + places, asked.wanted + places);
        }
        Ok((places + free).clamp(1, runs.max(1).into()) as u32)
    }

    /// Lines that wait do not keep it out, since a place was left free for it when it asked.
    pub fn enter_charged(&self, priority: i64) -> Result<(), BlockerCode> {
        let mut door = self.door();
        let has_room = door.free_for(priority) > 0;
        self.take_place(&mut door, priority, has_room)
    }

    pub fn look(&self, priority: i64) -> Result<(), BlockerCode> {
        let mut door = self.door();
        door.forget_stale_verdict();
        if door.next_probe.is_some_and(|at| at > Instant::now()) {
            return Err(BlockerCode::NoWorkers);
        }
        let claim = door.shares.get(&self.number).and_then(|share| share.claim_for(priority));
        if claim.is_some() || door.has_room() { Ok(()) } else { Err(BlockerCode::Concurrency) }
    }

    fn take_place(
        &self,
        door: &mut Door,
        priority: i64,
        has_room: bool,
    ) -> Result<(), BlockerCode> {
        // A key's actor may outlive its shard by a moment.
        let share = door.shares.get_mut(&self.number).ok_or(BlockerCode::Concurrency)?;
        match share.claim_for(priority) {
            Some(least) => take(&mut share.claimed, least, 1),
            None if has_room => {}
            None => return Err(BlockerCode::Concurrency),
        }
        share.running += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::WorkerPolicy;

    fn two_shards(max_in_flight: u32) -> [Pass; 2] {
        let worker = Some(WorkerPolicy { max_in_flight, ..WorkerPolicy::default() });
        let gates = Gates::default();
        let passes = [(); 2].map(|()| gates.pass(&"f".parse().unwrap(), Arc::default()));
        passes[0].configure(&Policy { worker, ..Policy::default() });
        passes
    }

    fn settle(pass: &Pass, running: u64, wants: &[(i64, u64)]) {
        let wants = wants.iter().map(|&(priority, places)| Want { priority, places });
        pass.settle(running, wants, [].into_iter());
    }

    #[test]
    fn freed_places_go_by_priority_across_shards_and_no_lower_run_takes_them() {
        let [first, second] = two_shards(4);
        settle(&first, 4, &[(9, 1), (0, 100)]);
        settle(&second, 0, &[(5, 2), (1, 100)]);
        settle(&first, 0, &[(9, 1), (0, 100)]);
        assert_eq!((first.claim(), second.claim()), (1, 3));
        let enter = |pass: &Pass, priority| pass.entrance().enter(priority).is_ok();
        assert_eq!([0, 9, 9].map(|priority| enter(&first, priority)), [false, true, false]);
        assert_eq!(
            [1, 1, 5, 5].map(|priority| enter(&second, priority)),
            [true, false, true, true]
        );
    }

    #[test]
    fn a_freed_place_goes_to_the_shard_that_waited() {
        let [busy, patient] = two_shards(1);
        assert_eq!(busy.entrance().enter(0), Ok(()));
        assert_eq!(patient.entrance().enter(0), Err(BlockerCode::Concurrency));
        settle(&patient, 0, &[(0, 1)]);
        settle(&busy, 0, &[(0, 1)]);
        assert_eq!(busy.entrance().enter(0), Err(BlockerCode::Concurrency));
        assert_eq!((busy.claim(), patient.claim()), (0, 1));
        assert_eq!(patient.entrance().enter(0), Ok(()));
    }

    #[tokio::test(start_paused = true)]
    async fn without_workers_one_run_asks_for_its_limits_and_its_grant_does_not_lapse() {
        let [first, second] = two_shards(10);
        first.found_workers(false);
        tokio::time::advance(PROBE_INTERVAL).await;
        assert_eq!(first.entrance().approach(0, 1), Ok(1));
        assert_eq!(second.entrance().approach(0, 1), Err(BlockerCode::NoWorkers));
        assert_eq!(first.entrance().enter_charged(0), Ok(()));
    }

    #[tokio::test(start_paused = true)]
    async fn an_old_verdict_holds_up_nobody() {
        let [first, second] = two_shards(10);
        first.found_workers(false);
        tokio::time::advance(3 * PROBE_INTERVAL).await;
        assert_eq!([&first, &second].map(|pass| pass.entrance().enter(0)), [Ok(()); 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn without_workers_one_run_tries_at_a_time() {
        let [first, second] = two_shards(10);
        first.found_workers(false);
        assert_eq!(second.entrance().enter(0), Err(BlockerCode::NoWorkers));
        tokio::time::advance(PROBE_INTERVAL).await;
        assert_eq!(second.entrance().enter(0), Ok(()));
        assert_eq!(first.entrance().enter(0), Err(BlockerCode::NoWorkers));
        second.found_workers(true);
        assert_eq!(first.entrance().enter(0), Ok(()));
    }
}
