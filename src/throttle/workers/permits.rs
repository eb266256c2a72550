//! The two handles on a function's [`Ledger`]: one for a shard, and one for its lines.

use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;
use std::time::Duration;

use super::ledger::{Ledger, PermitDemand, subtract};
use crate::model::{BlockerCode, OverLimit, Policy, Time};

/// While nobody subscribes, one waiting run tries this often. So workers that come back are idle
/// for a quarter of a second, or twice that if no permit was free. It costs eight commits a second.
pub const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// Under `over_limit = "reject"`, the runs that come between two probes die. So at most 20 ms of
/// runs are rejected after a worker has come back.
const EAGER_PROBE_INTERVAL: Duration = Duration::from_millis(20);

/// One shard's share in one function's permits. Dropping it frees them.
#[derive(Debug)]
pub struct PermitShare(Permits);

impl PermitShare {
    pub(super) fn new(ledger: Arc<Mutex<Ledger>>, waker: Waker) -> Self {
        let number = ledger.lock().unwrap().add_share(waker);
        Self(Permits { ledger, number })
    }

    pub fn permits(&self) -> &Permits {
        &self.0
    }

    pub fn configure(&self, policy: &Policy) {
        let mut ledger = self.0.ledger();
        ledger.capacity = policy.worker.unwrap_or_default().max_in_flight.into();
        ledger.probe_interval = match policy.over_limit {
            OverLimit::Delay => PROBE_INTERVAL,
            OverLimit::Reject => EAGER_PROBE_INTERVAL,
        };
    }

    /// Begins a round. Returns for how many permits the lines that wait here should try again.
    pub fn accept_offers(&self, now: Time) -> u64 {
        let mut ledger = self.0.ledger();
        let may_probe = ledger.next_probe.is_some() && ledger.check_workers(now).is_ok();
        let share = ledger.share(self.0.number);
        for (priority, count) in std::mem::take(&mut share.offered) {
            *share.accepted.entry(priority).or_default() += count;
        }
        share.accepted.values().sum::<u64>().max(may_probe.into())
    }

    /// Ends a round, and frees the permits that the shard has not used or has finished with.
    /// Returns when its waiting lines should next try, unless its waker comes first.
    pub fn update(&self, demand: PermitDemand) -> Time {
        let (mut ledger, is_waiting) = (self.0.ledger(), !demand.wanted.is_empty());
        let share = ledger.share(self.0.number);
        share.demand = demand;
        share.accepted.clear();
        share.offered.retain(|priority, _| share.demand.wanted.contains_key(priority));
        for (&priority, &count) in &share.offered {
            subtract(&mut share.demand.wanted, priority, count);
        }
        ledger.requeue(self.0.number);
        ledger.offer_free_permits();
        match (ledger.share(self.0.number).offered.is_empty(), ledger.next_probe) {
            (false, _) => Time::ZERO,
            // A probe needs a permit too. With none free, the shard sleeps until `check_workers`
            // forgets that nobody subscribed.
            (true, Some(at)) if is_waiting && ledger.free() == 0 => at + ledger.probe_interval,
            (true, at) => at.filter(|_| is_waiting).unwrap_or(Time::NEVER),
        }
    }

    /// Notes whether the requests that left at `now` found a subscriber.
    pub fn note_workers(&self, found: bool, now: Time) {
        let mut ledger = self.0.ledger();
        if !found && ledger.next_probe.is_none() {
            // Shards that wait for an offer will get none now, and must set a timer for the probe.
            ledger.shares.values().for_each(|share| share.waker.wake_by_ref());
        }
        ledger.next_probe = (!found).then(|| now + ledger.probe_interval);
    }
}

impl Drop for PermitShare {
    fn drop(&mut self) {
        self.0.ledger().remove_share(self.0.number);
    }
}

/// What the lines of one shard take permits from. Each error says why there is none.
#[derive(Clone, Debug)]
pub struct Permits {
    ledger: Arc<Mutex<Ledger>>,
    number: u64,
}

impl Permits {
    /// What [`take`](Self::take) would say, without taking a permit.
    pub fn check(&self, priority: i64, now: Time) -> Result<(), BlockerCode> {
        let mut ledger = self.ledger();
        ledger.check_workers(now)?;
        let accepted = ledger.shares.get(&self.number).and_then(|it| it.accepted_for(priority));
        if accepted.is_some() || ledger.has_room() { Ok(()) } else { Err(BlockerCode::Concurrency) }
    }

    /// How many permits are free that no other line waits for.
    pub fn spare(&self) -> u64 {
        let ledger = self.ledger();
        if ledger.has_room() && ledger.next_probe.is_none() { ledger.free() } else { 0 }
    }

    pub fn take(&self, priority: i64, now: Time) -> Result<(), BlockerCode> {
        let mut ledger = self.ledger();
        ledger.take_probe(now)?;
        let has_room = ledger.has_room();
        self.take_from(&mut ledger, priority, has_room)
    }

    /// For a run that has its grant. Its permit was left free when it made its claim, so it need
    /// not queue. Nor does it wait for a probe, because its grant would expire meanwhile.
    pub fn take_with_grant(&self, priority: i64) -> Result<(), BlockerCode> {
        let mut ledger = self.ledger();
        let has_room = ledger.free_for(priority) > 0;
        self.take_from(&mut ledger, priority, has_room)
    }

    /// For a line that would like to claim named limits for `runs`. Returns for how many it may,
    /// since a grant that finds no permit has kept its units from others in vain.
    pub fn await_grants(&self, priority: i64, runs: u32, now: Time) -> Result<u32, BlockerCode> {
        self.check(priority, now)?;
        let mut ledger = self.ledger();
        ledger.take_probe(now)?;
        let free = if ledger.has_room() { ledger.free() } else { 0 };
        let share = ledger.shares.get_mut(&self.number).ok_or(BlockerCode::Concurrency)?;
        let mut count = 0;
        while count < u64::from(runs)
            && let Some(least) = share.accepted_for(priority)
        {
            let more = share.accepted[&least].min(u64::from(runs) - count);
            subtract(&mut share.accepted, least, more);
            count += more;
        }
        if count > 0 {
            let awaited = share.demand.awaited.entry(priority).or_default();
            (awaited.claimed, awaited.wanted) = (awaited.claimed + count, awaited.wanted + count);
        }
        Ok((count + free).clamp(1, runs.max(1).into()) as u32)
    }

    fn take_from(
        &self,
        ledger: &mut Ledger,
        priority: i64,
        has_room: bool,
    ) -> Result<(), BlockerCode> {
        // A key's actor may outlive its shard, and so its share, by a moment.
        let share = ledger.shares.get_mut(&self.number).ok_or(BlockerCode::Concurrency)?;
        match share.accepted_for(priority) {
            Some(least) => subtract(&mut share.accepted, least, 1),
            None if has_room => {}
            None => return Err(BlockerCode::Concurrency),
        }
        share.demand.running += 1;
        Ok(())
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }
}
