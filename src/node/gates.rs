//! What the shards of one node share on the way to a function's workers: `max_in_flight`, and the
//! knowledge that nobody subscribes.
//!
//! Places that come free are offered to the waiting shards in turn, so a busy one starves no other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::model::{BlockerCode, FunctionName, OverLimit, Policy};
use crate::throttle::Gate;

/// While nobody subscribes, one run tries this often.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// Runs that may not wait are rejected meanwhile, so their function tries more often.
const EAGER_PROBE_INTERVAL: Duration = Duration::from_millis(20);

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
        door.shares.insert(number, Share { wake, running: 0, offered: 0, claimed: 0 });
        drop(door);
        Pass(Entrance { door: shared, number })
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

struct Share {
    wake: Arc<Notify>,
    running: u64,
    offered: u64,
    claimed: u64,
}

impl Door {
    fn free(&self) -> u64 {
        let taken = self.shares.values().map(|it| it.running + it.offered + it.claimed);
        self.places.saturating_sub(taken.sum())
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
        let mut free = if self.next_probe.is_none() { self.free() } else { 0 };
        while free > 0
            && let Some(number) = self.waiting.pop_front()
        {
            let places = free.div_ceil(self.waiting.len() as u64 + 1);
            let share = self.share(number);
            share.offered += places;
            share.wake.notify_one();
            free -= places;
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

    /// Before a round: how many of the lines that wait here should try again.
    pub fn claim(&self) -> u32 {
        let mut door = self.0.door();
        let may_probe = door.next_probe.is_some_and(|at| at <= Instant::now());
        let share = door.share(self.0.number);
        share.claimed += std::mem::take(&mut share.offered);
        share.claimed.max(may_probe.into()).try_into().unwrap_or(u32::MAX)
    }

    /// After a round: gives back the places that it has not used or has finished with.
    pub fn settle(&self, running: u64, wants_more: bool) {
        let (mut door, number) = (self.0.door(), self.0.number);
        let share = door.share(number);
        (share.running, share.claimed) = (running, 0);
        if !wants_more {
            share.offered = 0;
            door.waiting.retain(|&waiting| waiting != number);
        } else if share.offered == 0 && !door.waiting.contains(&number) {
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
}

impl Gate for Entrance {
    fn enter(&mut self) -> Result<(), BlockerCode> {
        self.door().claim_probe()?;
        self.enter_charged()
    }

    fn approach(&mut self) -> Result<(), BlockerCode> {
        self.look()?;
        self.door().claim_probe()
    }

    fn enter_charged(&mut self) -> Result<(), BlockerCode> {
        let mut door = self.door();
        let has_room = door.free() > 0 && (door.next_probe.is_some() || door.waiting.is_empty());
        // A key's actor may outlive its shard by a moment.
        let share = door.shares.get_mut(&self.number).ok_or(BlockerCode::Concurrency)?;
        match share.claimed.checked_sub(1) {
            Some(claimed) => share.claimed = claimed,
            None if has_room => {}
            None => return Err(BlockerCode::Concurrency),
        }
        share.running += 1;
        Ok(())
    }

    fn look(&self) -> Result<(), BlockerCode> {
        let mut door = self.door();
        door.forget_stale_verdict();
        if door.next_probe.is_some_and(|at| at > Instant::now()) {
            return Err(BlockerCode::NoWorkers);
        }
        let has_room = door.free() > 0 && (door.next_probe.is_some() || door.waiting.is_empty());
        let has_claim = door.shares.get(&self.number).is_some_and(|share| share.claimed > 0);
        if has_room || has_claim { Ok(()) } else { Err(BlockerCode::Concurrency) }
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

    #[test]
    fn a_freed_place_goes_to_the_shard_that_waited() {
        let [busy, patient] = two_shards(1);
        assert_eq!(busy.entrance().enter(), Ok(()));
        assert_eq!(patient.entrance().enter(), Err(BlockerCode::Concurrency));
        patient.settle(0, true);
        busy.settle(0, true);
        assert_eq!(busy.entrance().enter(), Err(BlockerCode::Concurrency));
        assert_eq!((busy.claim(), patient.claim()), (0, 1));
        assert_eq!(patient.entrance().enter(), Ok(()));
    }

    #[tokio::test(start_paused = true)]
    async fn without_workers_one_run_asks_for_its_limits_and_its_grant_does_not_lapse() {
        let [first, second] = two_shards(10);
        first.found_workers(false);
        tokio::time::advance(PROBE_INTERVAL).await;
        assert_eq!(first.entrance().approach(), Ok(()));
        assert_eq!(second.entrance().approach(), Err(BlockerCode::NoWorkers));
        assert_eq!(first.entrance().enter_charged(), Ok(()));
    }

    #[tokio::test(start_paused = true)]
    async fn an_old_verdict_holds_up_nobody() {
        let [first, second] = two_shards(10);
        first.found_workers(false);
        tokio::time::advance(3 * PROBE_INTERVAL).await;
        assert_eq!([&first, &second].map(|pass| pass.entrance().enter()), [Ok(()); 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn without_workers_one_run_tries_at_a_time() {
        let [first, second] = two_shards(10);
        first.found_workers(false);
        assert_eq!(second.entrance().enter(), Err(BlockerCode::NoWorkers));
        tokio::time::advance(PROBE_INTERVAL).await;
        assert_eq!(second.entrance().enter(), Ok(()));
        assert_eq!(first.entrance().enter(), Err(BlockerCode::NoWorkers));
        second.found_workers(true);
        assert_eq!(first.entrance().enter(), Ok(()));
    }
}
