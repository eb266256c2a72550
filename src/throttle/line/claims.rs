//! A line's side of the named limits. It claims them for its next runs, and starts a run only while
//! it has that run's grant.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::admit::rejected;
use super::{Effects, Line};
use crate::model::{
    Blocker, BlockerCode, DeadReason, EventPosition, OverLimit, PartitionSet, Time,
};
use crate::throttle::{Outcome, Rules, Run, SLACK, Turn};

/// A line claims for twice as many runs as it has lately started, so that a busy line's claims
/// double with each round trip. Starting from 8, it reaches a full round of 512 in six.
pub const LEAST_CLAIMED: u32 = 8;
/// How long ago "lately" is at least: about the slack, which is several round trips to a near pool.
const LEAST_HALF_LIFE: Duration = Duration::from_millis(25);
/// A line counts as overloaded for this long after an expiry. A run that is passed over expires
/// within half of this, so the line stays overloaded for as long as it passes over runs.
const OVERLOAD_LASTS: Duration = Duration::from_secs(2);
/// Twice the shortest period of a window.
const PEAK_HALF_LIFE: Duration = Duration::from_secs(2);

/// All the runs for which a line wants grants, in its order.
#[derive(Debug, Default)]
pub struct LineClaims {
    pub runs: Vec<ClaimedRun>,
    /// The line uses grants so fast that a run of a higher priority may as well wait behind those
    /// that have claimed already. To withdraw their claims would waste the grants on their way.
    pub is_busy: bool,
    /// Present if the key has a line for each set of partitions, which each have their own request.
    /// It names those of the claim that are known to be blocked.
    pub blocked_partitions: Option<BTreeSet<PartitionSet>>,
}

#[derive(Clone, Copy, Debug)]
pub struct ClaimedRun {
    pub run: Run,
    pub timing: Timing,
    /// It would expire before a new claim got it a grant. One that is open already may stand.
    pub is_too_old: bool,
}

impl ClaimedRun {
    pub(super) fn at_once(run: Run) -> Self {
        Self { run, timing: Timing::default(), is_too_old: false }
    }
}

/// When a run's throttle will let it use a grant. The default is at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timing {
    pub not_before: Time,
    /// How long after the run before it, should that one be granted later than it asked.
    pub gap: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// Set if the pool has charged the run as of this time, before which it must not be sent.
    pub booked: Option<Time>,
    pub expires: Time,
}

/// What the named limits say to a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LimitReply {
    /// The run's limits are charged, and it may start until the grant expires.
    Granted { run: EventPosition, grant: Grant },
    /// The run waits for its limits.
    Blocked { run: EventPosition, blockers: Vec<Blocker> },
    /// The run would have to wait, and may not.
    Rejected { run: EventPosition, blocker: Box<Blocker> },
    /// No wait would help the run.
    Unfit { run: EventPosition, reason: DeadReason, error: String },
    /// The line's claims have been forgotten, and its grants are void. It must claim again.
    Reset,
}

/// None of this is stored, because a shard's next owner claims again.
#[derive(Debug, Default)]
pub(super) struct Claims {
    /// The pool may hold claims of this line.
    are_open: bool,
    /// The head, while the line has nothing to do but wait for its grant.
    awaited: Option<EventPosition>,
    /// How many of the runs in the last claim have not started.
    unstarted: u32,
    /// The run that the limits last said is blocked, and by what.
    blocked: Option<EventPosition>,
    blockers: Vec<Blocker>,
    grants: BTreeMap<EventPosition, Grant>,
    /// How many grants were used lately.
    used: Fading,
    /// The most that this has been. A window lets runs through in bunches, with pauses in between.
    peak: Fading,
    /// When a run last expired while the line waited for its limits.
    expired_at: Time,
    /// The last grant was booked.
    is_booked: bool,
}

/// A count that halves with each half-life.
#[derive(Debug, Default)]
struct Fading {
    count: u32,
    at: Time,
}

impl Fading {
    fn faded(&mut self, half_life: Duration, now: Time) -> &mut u32 {
        let half_lives = now.since(self.at).as_nanos() / half_life.as_nanos();
        if half_lives > 0 {
            (self.count, self.at) = (self.count >> half_lives.min(31), now);
        }
        &mut self.count
    }
}

impl Claims {
    fn unblock(&mut self) {
        (self.awaited, self.blocked) = (None, None);
        self.blockers.clear();
    }
}

impl Line {
    pub(super) fn handle_limit_reply(
        &mut self,
        reply: &LimitReply,
        now: Time,
        effects: &mut Effects,
    ) {
        let claims = self.claims.get_or_insert_default();
        let (event, outcome) = match reply {
            &LimitReply::Granted { run, grant } => {
                claims.unblock();
                claims.grants.insert(run, grant);
                claims.is_booked = grant.booked.is_some();
                self.unblock_partitions(run);
                return self.plan_again();
            }
            LimitReply::Blocked { run, blockers } => {
                self.note_first_blockers(*run, blockers, effects);
                if !self.block_partitions(*run, blockers) {
                    let claims = self.claims.get_or_insert_default();
                    (claims.blocked, claims.blockers) = (Some(*run), blockers.clone());
                }
                return;
            }
            LimitReply::Reset => {
                self.by_partitions.iter_mut().for_each(|it| it.lines.unblock_all());
                self.take_back();
                return self.forget_grants();
            }
            LimitReply::Rejected { run, blocker } => {
                effects.rejections.push((*run, Blocker::clone(blocker)));
                (*run, rejected(blocker))
            }
            LimitReply::Unfit { run, reason, error } => (*run, Outcome::dead(*reason, error)),
        };
        (claims.awaited, claims.unstarted) = (None, claims.unstarted.saturating_sub(1));
        if let Some(run) = self.find(event).filter(|run| !run.is_running()) {
            self.finish(&run, outcome, now, effects);
        }
        self.plan_again();
    }

    pub(super) fn grant_for(&self, run: &Run, now: Time) -> Option<Grant> {
        self.claims.as_ref()?.grants.get(&run.event()).copied().filter(|it| now < it.expires)
    }

    /// Only a cleared run can be sent at the very time that its grant names.
    pub(super) fn has_booked_grant(&self) -> bool {
        let grant = || self.claims.as_ref()?.grants.get(&self.head()?.event());
        grant().is_some_and(|grant| grant.booked.is_some())
    }

    /// Whether it is a named limit that sets the line's pace.
    pub(super) fn is_booked(&self) -> bool {
        self.claims.as_ref().is_some_and(|claims| claims.is_booked)
    }

    pub(super) fn note_expiry(&mut self, now: Time) {
        if let Some(claims) = self.claims.as_mut().filter(|it| it.are_open) {
            claims.expired_at = now;
        }
    }

    /// Whether runs come faster than the limits let them go, so that `max_wait` ends the oldest.
    pub(super) fn is_overloaded(&self, rules: &Rules, now: Time) -> bool {
        let has_expiries = |claims: &Claims| now < claims.expired_at + OVERLOAD_LASTS;
        rules.lookahead.is_on() && self.claims.as_deref().is_some_and(has_expiries)
    }

    /// The oldest runs of an overloaded line would all expire with their grants on the way, and the
    /// line would start none. So it claims only for runs with time enough, and lets the others go.
    pub(super) fn least_life_to_claim(&self, rules: &Rules, now: Time) -> Duration {
        let max_wait = rules.policy.longest_wait().filter(|_| self.is_overloaded(rules, now));
        max_wait.map_or(Duration::ZERO, |wait| {
            (wait / 2).min(3 * rules.lookahead.for_claims()).min(OVERLOAD_LASTS / 2)
        })
    }

    /// The broker gives them back when they expire.
    pub(super) fn forget_grants(&mut self) {
        if let Some(claims) = &mut self.claims {
            (claims.awaited, claims.unstarted) = (None, 0);
            claims.grants.clear();
        }
    }

    pub(super) fn use_grant(&mut self, run: &Run, rules: &Rules, now: Time) {
        if let Some(claims) = &mut self.claims {
            claims.grants.remove(&run.event());
            let half_life = rules.lookahead.for_runs().max(LEAST_HALF_LIFE);
            *claims.used.faded(half_life, now) += 1;
            let peak = claims.peak.faded(PEAK_HALF_LIFE, now);
            *peak = claims.used.count.max(*peak);
            claims.unstarted = claims.unstarted.saturating_sub(1);
        }
    }

    /// The head may be another run than the one that the line has claimed for.
    pub(super) fn claim_again(&mut self) {
        if let Some(claims) = &mut self.claims {
            claims.unblock();
            claims.unstarted = 0;
        }
        self.plan_again();
    }

    pub(super) fn open_claims(&mut self) {
        self.claims.get_or_insert_default().are_open = true;
    }

    pub(super) fn has_open_claims(&self) -> bool {
        self.claims.as_ref().is_some_and(|claims| claims.are_open)
    }

    pub(super) fn awaits_grant(&self, head: &Run) -> bool {
        self.claims.as_ref().is_some_and(|claims| claims.awaited == Some(head.event()))
    }

    /// What the limits last said holds up the head.
    pub(super) fn limit_blockers(&self, now: Time) -> impl Iterator<Item = Blocker> {
        let is_head = |run| self.head().is_some_and(|head| head.event() == run);
        let claims = self.claims.as_ref().filter(|claims| claims.blocked.is_some_and(is_head));
        claims.into_iter().flat_map(|claims| &claims.blockers).map(move |it| it.as_of(now))
    }

    /// The same for the line that the run is in.
    pub(super) fn limit_blockers_of(&self, run: &Run, now: Time) -> impl Iterator<Item = Blocker> {
        let own = self.partition_lines().map_or(&[][..], |lines| lines.blockers_of(run));
        self.limit_blockers(now).chain(own.iter().map(move |it| it.as_of(now)))
    }

    /// How many worker permits the line will need once its limits answer. A line that waits for a
    /// partition of its own counts none: it may wait for a day while other lines could use them.
    pub(super) fn permits_awaited(&self) -> u32 {
        let is_shared = |it: &Claims| it.blockers.iter().all(|blocker| blocker.partition.is_none());
        self.claims.as_deref().filter(|claims| is_shared(claims)).map_or(0, |it| it.unstarted)
    }

    /// Claims the limits for the head, and for the runs behind it that nothing else would hold up.
    /// It fails if the head would find no worker permit.
    pub(super) fn claim(
        &mut self,
        head: &Run,
        turn: &Turn,
        effects: &mut Effects,
    ) -> Result<(), BlockerCode> {
        let (&Turn { rules, now, .. }, priority) = (turn, head.priority());
        let is_claimed = self.awaits_grant(head);
        let count = match (&turn.workers.permits, self.permits_awaited()) {
            (None, _) => self.runs_to_claim(turn),
            // The claim stands while nobody subscribes, since its grant will be the next probe.
            (Some(permits), 0)
                if is_claimed
                    && permits.check(priority, turn.workers.now) == Err(BlockerCode::NoWorkers) =>
            {
                0
            }
            (Some(permits), 0) => {
                permits.await_grants(priority, self.runs_to_claim(turn), turn.workers.now)?
            }
            (Some(_), awaited) => awaited,
        } as usize;
        if is_claimed {
            return Ok(());
        }
        let mut bucket = self.bucket;
        let could_start = |run: &Run| {
            let is_due = self.meter(&rules).is_none_or(|meter| {
                let is_due = bucket.due(&meter, run.info.weight) <= now;
                bucket.charge(&meter, run.info.weight, run.info.enqueued.clamp(now - SLACK, now));
                is_due
            });
            is_due && run.may_wait(&rules) == head.may_wait(&rules)
        };
        let runs = self.candidates().take(count).take_while(could_start);
        // A run of another set of partitions keeps its grant, unless one ahead of it lacks its own.
        let mut claiming = BTreeSet::new();
        let must_claim = |run: &Run| {
            let lacks_grant = self.grant_for(run, now).is_none();
            claiming.extend(lacks_grant.then_some(run.partitions));
            claiming.contains(&run.partitions)
        };
        let runs = Vec::from_iter(runs.filter(must_claim).map(ClaimedRun::at_once));
        let claims = self.claims.get_or_insert_default();
        (claims.are_open, claims.awaited) = (true, Some(head.event()));
        claims.unstarted = runs.len() as u32;
        // A new claim for a run ends its earlier grant.
        match self.by_partitions {
            Some(_) => runs.iter().for_each(|it| _ = claims.grants.remove(&it.run.event())),
            None => claims.grants.clear(),
        }
        effects.claims = Some(LineClaims { runs, ..LineClaims::default() });
        Ok(())
    }

    /// Claims the limits for runs that a plan has found to be due soon. It fails like `claim`.
    pub(super) fn claim_ahead(
        &mut self,
        head: &Run,
        runs: Vec<ClaimedRun>,
        turn: &Turn,
        effects: &mut Effects,
    ) -> Result<(), BlockerCode> {
        let Some(first) = runs.first().map(|first| first.run.event()) else { return Ok(()) };
        let (is_for_head, is_overloaded) =
            (first == head.event(), self.is_overloaded(&turn.rules, turn.now));
        if is_for_head && self.clearance.is_none() && !self.awaits_grant(head) {
            let permits = turn.workers.permits.as_ref();
            permits.map_or(Ok(()), |it| it.check(head.priority(), turn.workers.now))?;
        }
        let claims = self.claims.get_or_insert_default();
        (claims.are_open, claims.awaited) = (true, is_for_head.then_some(first));
        // A new claim for a run ends its earlier grant.
        runs.iter().for_each(|claimed| _ = claims.grants.remove(&claimed.run.event()));
        let is_busy =
            is_overloaded || (self.clearance.is_some() && claims.used.count >= LEAST_CLAIMED);
        effects.claims = Some(LineClaims { runs, is_busy, blocked_partitions: None });
        Ok(())
    }

    /// How many runs a plan may claim for. Each must be likely to find a worker permit.
    pub(super) fn most_claimed_ahead(&self, turn: &Turn) -> usize {
        let Some(claims) = &self.claims else { return self.runs_to_claim(turn).max(1) as usize };
        // Booked grants are not used for a while, so those in hand show the pace sooner.
        let pace = claims.peak.count.max(claims.grants.len() as u32);
        // Each run that waits at the pool grows older there.
        let growth = if self.is_overloaded(&turn.rules, turn.now) { 1 } else { 2 };
        let wanted =
            pace.saturating_mul(growth).max(LEAST_CLAIMED).min(self.spare_concurrency(&turn.rules));
        let permits = turn.workers.permits.as_ref().map_or(u64::MAX, |permits| permits.spare());
        permits.min(wanted.into()).max(1) as usize
    }

    fn spare_concurrency(&self, rules: &Rules) -> u32 {
        rules.policy.most_running().map_or(u32::MAX, |most| most.saturating_sub(self.running()))
    }

    fn runs_to_claim(&self, Turn { rules, budget, .. }: &Turn) -> u32 {
        let used = self.claims.as_ref().map_or(0, |claims| claims.used.count);
        let wanted = match rules.policy.over_limit {
            OverLimit::Delay => used.saturating_mul(2).max(LEAST_CLAIMED),
            OverLimit::Reject => *budget,
        };
        wanted.min(rules.lookahead.scale(*budget)).min(self.spare_concurrency(rules))
    }

    /// Withdraws the claims unless the limits are all that holds up the head, and drops grants that
    /// cannot be used.
    pub(super) fn review_claims(&mut self, rules: &Rules, now: Time) {
        if self.claims.is_none() {
            return;
        }
        let lacks_permit = self.permit_blocker().is_some();
        let is_free = |head: Run| {
            // A plan may have claimed for a run that is due up to a step later than its lead.
            let lead = 2 * self.plans_ahead_by(&head, rules);
            let is_near =
                |it: Blocker| it.code == BlockerCode::Throttled && it.retry_at <= Some(now + lead);
            self.clearance.is_some() || self.blockers(&head, rules, now).all(is_near)
        };
        let are_all_blocked = self.by_partitions.is_some();
        let stay_open =
            rules.policy.limited && !lacks_permit && self.head().map_or(are_all_blocked, is_free);
        // The broker gives back the grants of a line that waits for a permit.
        let keeps_grants = self.waiting() > 0 && !lacks_permit;
        self.claims.take_if(|claims| {
            claims.grants.retain(|_, grant| now < grant.expires && keeps_grants);
            if !stay_open {
                claims.unblock();
                (claims.are_open, claims.unstarted) = (false, 0);
            }
            !claims.are_open && claims.grants.is_empty()
        });
    }

    /// Records what holds up a run that nothing held up when it arrived.
    pub(super) fn note_first_blockers(
        &mut self,
        event: EventPosition,
        blockers: &[Blocker],
        effects: &mut Effects,
    ) {
        // A pool may grant one run and block the next in the same reply.
        let queued = || self.queue.find(event);
        if let Some(old) = self.head().filter(|head| head.event() == event).or_else(queued)
            && old.info.first_blockers == Default::default()
        {
            let mut new = old;
            new.info.first_blockers = blockers.iter().map(|blocker| blocker.code).collect();
            effects.arrivals.delayed += 1;
            self.replace(&old, new, effects);
        }
    }
}
