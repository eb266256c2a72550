//! What the shards of one node share on the way to a function's workers: `max_in_flight`, and the
//! knowledge that nobody subscribes.

mod door;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use self::door::{Door, Share, take};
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
