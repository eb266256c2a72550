//! A shard's side of the named limits. The broker sends its lines' claims to the pools, hands out
//! the grants that come back, and tells the pools what became of each grant.

mod attempts;
mod claims;
mod late_bookings;
mod link;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

pub use self::attempts::{LimitFeedback, NamedLimit};
use self::claims::{OpenClaim, OpenClaims};
use self::late_bookings::LateBookings;
use self::link::{Inventory, Link};
use super::attempts::Attempts;
use super::{LineClaim, Record};
use crate::cluster::ShardId;
use crate::limits::exchange::{ClaimStatus, Exchange, Offer, Reply, ToPool, ToShard};
use crate::limits::{Claim, Demand, Holder, attempt_lease};
use crate::model::{DeadReason, Death, FunctionName, LeaseId, LineId, RunId, Share, Time};
use crate::throttle::{self, AttemptId, ClaimedRun, LimitReply, Lookahead, Place, Rules, RunKey};

/// How long a grant may be used after the pool has made it. The shortest time covers a commit of
/// the pool and one of the shard. It doubles, four times at most, while grants keep arriving too
/// late, so that slow storage cannot stop a line for good.
const GRANT_LIFE: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_millis(1600);

/// What a run takes of its named limits, or why it will never start.
pub type Demands = Result<Claimable, Death>;

#[derive(Clone, Debug)]
pub struct Claimable {
    /// The lease of a run without a worker has the run's id, by which a subscriber can complete it.
    pub id: RunId,
    pub demands: Arc<[Demand]>,
    pub share: Share,
}

#[derive(Debug)]
pub struct PoolExchange {
    pub pool: ShardId,
    pub exchange: Exchange,
}

#[derive(Debug, Default)]
pub struct Broker {
    shard: u16,
    epoch: u64,
    /// By the shard that a pool's role belongs with.
    links: BTreeMap<ShardId, Link>,
    claims: OpenClaims,
    /// The grants that are neither used nor given back.
    grants: BTreeMap<RunKey, Grant>,
    /// The grants of runs that are on their way.
    used: BTreeMap<RunKey, Grant>,
    grant_life: Duration,
    pub late_bookings: LateBookings,
    /// The pool that has the lease of each attempt under way. It is unknown for an attempt that
    /// began under another owner or configuration.
    attempts: HashMap<RunKey, Option<ShardId>>,
    /// What workers' replies have said of named limits since the last commit.
    feedback: BTreeMap<AttemptId, LimitFeedback>,
    /// What the lines are yet to be told.
    replies: Vec<(LineId, LimitReply)>,
}

#[derive(Debug)]
struct Grant {
    line: LineId,
    pool: ShardId,
    lease: u64,
    expires: Time,
    is_booked: bool,
}

fn lease_of(run: RunKey) -> LeaseId {
    attempt_lease(run.event.to_bits(), run.function_tag)
}

impl Broker {
    pub fn new(shard: u16, epoch: u64) -> Self {
        Self { shard, epoch, ..Self::default() }
    }

    /// For a new configuration, under which every line claims again.
    pub fn configure(
        &mut self,
        pools: &BTreeSet<ShardId>,
        under_way: impl Iterator<Item = RunKey>,
    ) {
        self.links.values_mut().for_each(Link::close);
        self.reset_claims(|_| true);
        // A limit may have moved, and its new pool knows nothing of the old one's grants. So all
        // grants go back, and every pool hears what was yet to be said of the attempts.
        self.replies.extend(self.grants.values().map(|it| (it.line.clone(), LimitReply::Reset)));
        self.give_back(|_| true);
        let unsent =
            Vec::from_iter(self.links.values_mut().flat_map(Link::take_messages_on_attempts));
        self.links.retain(|pool, _| pools.contains(pool));
        for &pool in pools {
            self.links.entry(pool).or_insert_with(|| Link::new(self.shard, self.epoch));
        }
        self.attempts = under_way.filter(|_| !pools.is_empty()).map(|run| (run, None)).collect();
        // All attempts of a run share a lease id. So a message on an earlier attempt, which a link
        // to an absent pool has kept, would end the lease of the one that is under way now.
        let running = HashSet::<LeaseId>::from_iter(self.attempts.keys().copied().map(lease_of));
        for message in &unsent {
            match message {
                ToPool::Settle { lease, .. }
                | ToPool::Learn { lease, .. }
                | ToPool::Unanswered { lease, .. }
                    if running.contains(lease) => {}
                _ => self.send_to_all(message),
            }
        }
    }

    pub fn take_replies(&mut self) -> Vec<(LineId, LimitReply)> {
        std::mem::take(&mut self.replies)
    }

    /// What the pool has yet to hear of a line's claim, if anything.
    pub fn news_in(&mut self, mut claim: LineClaim, is_known_blocked: bool) -> Option<LineClaim> {
        let first = claim.runs.iter().map(|it| it.run.event()).find(|&event| {
            self.claims.has_blocked()
                && self.claims.blocked_at(RunKey::new(&claim.line.function, event)).is_some()
        });
        self.claims.keep_news(&mut claim);
        // The pool says only once that a run is blocked, and the line has forgotten it.
        if let Some(run) = first.filter(|_| claim.extends && !is_known_blocked)
            && let Some((_, blockers)) =
                self.claims.blocked_at(RunKey::new(&claim.line.function, run))
        {
            let blocked = LimitReply::Blocked { run, blockers: blockers.clone() };
            self.replies.push((claim.line.clone(), blocked));
        }
        (!claim.runs.is_empty()).then_some(claim)
    }

    pub fn claim(
        &mut self,
        claim: LineClaim,
        pool: ShardId,
        demands: Vec<Demands>,
        rules: &Rules,
        room_bytes: usize,
    ) {
        let LineClaim { line, runs, partitions, extends, is_eager, .. } = &claim;
        match (extends, partitions) {
            (true, _) => {}
            (false, None) => self.withdraw(line),
            (false, Some(_)) => {
                let replaced = [None, *partitions].map(|it| self.claims.number_of(line, it));
                replaced.into_iter().flatten().for_each(|number| self.withdraw_claim(number));
            }
        }
        let Some(&ClaimedRun { run: head, .. }) = runs.first() else { return };
        let (mut events, mut claims, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (&ClaimedRun { run, timing, .. }, demands) in runs.iter().zip(demands) {
            match demands {
                Ok(_) if bytes > room_bytes / 2 => break,
                Ok(Claimable { id, demands, share }) => {
                    let (lease, holder) = match rules.policy.worker {
                        Some(_) => (
                            lease_of(RunKey::new(&line.function, run.event())),
                            Holder::Attempt { shard: self.shard, epoch: self.epoch },
                        ),
                        None => (id.into(), Holder::Run),
                    };
                    let (key, share) = (line.key.clone(), rules.share.unwrap_or(share));
                    let claim =
                        Claim { lease, holder, priority: run.rank.priority, key, share, demands };
                    bytes += claim.bytes();
                    claims.push((claim, timing));
                    events.push(run.event());
                }
                Err(Death { reason, error }) => {
                    let unfit = LimitReply::Unfit { run: run.event(), reason, error };
                    self.replies.push((line.clone(), unfit));
                }
            }
        }
        let Some(link) = self.links.get_mut(&pool).filter(|_| !claims.is_empty()) else { return };
        let (request, is_new) = self.claims.extend(&claim, pool, events);
        link.open_claims += usize::from(is_new);
        let (since, may_wait) = (head.info.enqueued, head.may_wait(rules));
        link.send(ToPool::Claims { request, since, may_wait, is_eager: *is_eager, claims });
    }

    /// The claims of blocked partitions stand, since only their grants bring their lines back.
    pub fn withdraw(&mut self, line: &LineId) {
        self.claims.unblocked_of(line).into_iter().for_each(|number| self.withdraw_claim(number));
    }

    /// Withdraws the claims of partitions that are blocked at runs which have ended.
    pub fn forget_ended(&mut self, function: &FunctionName, ended: &[Place]) {
        for place in ended {
            if !self.claims.has_blocked() {
                return;
            }
            if let Some(&(number, _)) = self.claims.blocked_at(RunKey::new(function, place.event)) {
                self.withdraw_claim(number);
            }
        }
    }

    fn withdraw_claim(&mut self, number: u64) {
        if let Some(OpenClaim { pool, .. }) = self.remove_claim(number) {
            self.send(pool, ToPool::Withdraw { request: number });
        }
    }

    /// `None` says that nobody holds the pool's role.
    pub fn handle_reply(
        &mut self,
        pool: ShardId,
        reply: Option<Reply>,
        lookahead: Lookahead,
        now: Time,
    ) {
        let Some(link) = self.links.get_mut(&pool) else { return };
        let Some(reply) = reply else { return link.close() };
        if !link.is_in_session(reply.exchange_id) {
            return;
        }
        let Some(updates) = reply.updates.filter(|_| link.handle_reply(reply.exchange_id)) else {
            return link.close();
        };
        if !std::mem::replace(&mut link.is_open, true) {
            self.reset_claims(|claim| claim.pool == pool);
        }
        let life = self.grant_life.clamp(*GRANT_LIFE.start(), *GRANT_LIFE.end());
        for update in updates {
            if let ClaimStatus::Granted { at, booked, .. } = update.status {
                if let Some(until) = booked.and_then(|booking| booking.until) {
                    // Its run has yet to be cleared.
                    self.late_bookings.note(until < now + lookahead.commit(), now);
                }
                self.grant_life = match now.since(at) {
                    age if age >= life => life * 2,
                    age if age < life / 4 => life / 2,
                    _ => life,
                };
            }
            // A run may have claimed that long before it is due.
            self.handle_update(pool, update, life + lookahead.for_claims());
        }
    }

    /// The record's departures use their grants, which no longer expire. Returns whether any of
    /// those was booked.
    pub fn handle_departures(&mut self, record: &Record) -> bool {
        if self.grants.is_empty() {
            return false;
        }
        let mut has_booking = false;
        for (line, departure) in record.departures().filter(|(_, it)| it.is_start()) {
            let run = RunKey::new(&line.function, departure.run.event);
            if let Some(grant) = self.grants.remove(&run) {
                self.attempts.extend(departure.is_request().then_some((run, Some(grant.pool))));
                has_booking |= grant.is_booked;
                self.used.insert(run, grant);
            }
        }
        has_booking
    }

    /// Tells the pools when those departures were sent.
    pub fn handle_sent(&mut self, record: &Record, at: Time, acknowledged: Time) {
        if self.used.is_empty() {
            return;
        }
        let mut started = BTreeMap::<_, Vec<_>>::new();
        for (line, departure) in record.departures().filter(|(_, it)| it.is_start()) {
            let run = RunKey::new(&line.function, departure.run.event);
            if let Some(Grant { pool, lease, .. }) = self.used.remove(&run) {
                started.entry(pool).or_default().push(lease);
            }
        }
        started.into_iter().for_each(|(pool, leases)| {
            self.send(pool, ToPool::Started { leases, at, acknowledged })
        });
    }

    pub fn give_back_expired(&mut self, now: Time) {
        self.give_back(|grant| grant.expires <= now);
    }

    pub fn give_back_grants_of(&mut self, lines: &HashSet<LineId>) {
        self.give_back(|grant| lines.contains(&grant.line));
    }

    pub fn next_expiry(&self) -> Time {
        self.grants.values().map(|grant| grant.expires).min().unwrap_or(Time::NEVER)
    }

    pub fn next_opening(&self) -> Time {
        let closed = self.links.values().filter(|link| !link.is_open);
        closed.map(Link::next_due).min().unwrap_or(Time::NEVER)
    }

    pub fn next_exchange(&self) -> Time {
        self.links.values().map(Link::next_due).min().unwrap_or(Time::NEVER)
    }

    pub fn poll_exchanges(
        &mut self,
        attempts: &Attempts,
        now: Time,
        offer: Offer,
        room_bytes: usize,
    ) -> Vec<PoolExchange> {
        let inventory = |pool| {
            let granted = || {
                self.grants.iter().chain(&self.used).filter(move |(_, grant)| grant.pool == pool)
            };
            let runs = attempts.under_way().chain(granted().map(|(&run, _)| run));
            let grants = granted().map(|(_, grant)| grant.lease).collect();
            Inventory { grants, attempts: runs.map(lease_of).collect() }
        };
        let mut exchanges = Vec::new();
        for (&pool, link) in &mut self.links {
            while let Some(exchange) = link.poll(now, offer, room_bytes, || inventory(pool)) {
                exchanges.push(PoolExchange { pool, exchange });
            }
        }
        exchanges
    }

    fn handle_update(&mut self, pool: ShardId, update: ToShard, grant_life: Duration) {
        if let ClaimStatus::Recalled(leases) = &update.status {
            return self.recall(pool, leases);
        }
        let Some((line, run)) = self.claims.first_of(update.request) else {
            // The claim was withdrawn while this was on its way.
            if let ClaimStatus::Granted { lease, .. } = update.status {
                self.send(pool, ToPool::Unused { lease });
            }
            return;
        };
        let is_decided = matches!(
            update.status,
            ClaimStatus::Granted { .. } | ClaimStatus::Denied(_) | ClaimStatus::Unfit(_)
        );
        if is_decided && !self.claims.advance(update.request) {
            self.remove_claim(update.request);
        }
        let reply = match update.status {
            ClaimStatus::Granted { lease, at, booked } => {
                let expires = booked.and_then(|it| it.until).unwrap_or(at + grant_life);
                let booked = booked.map(|booking| booking.from);
                let grant =
                    Grant { line: line.clone(), pool, lease, expires, is_booked: booked.is_some() };
                if let Some(old) = self.grants.insert(RunKey::new(&line.function, run), grant) {
                    self.send(old.pool, ToPool::Unused { lease: old.lease });
                }
                LimitReply::Granted { run, grant: throttle::Grant { booked, expires } }
            }
            ClaimStatus::Blocked(blockers) => {
                self.claims.block(update.request, &blockers);
                LimitReply::Blocked { run, blockers }
            }
            ClaimStatus::Denied(blockers) => {
                let longest =
                    blockers.into_iter().max_by_key(|it| it.retry_at.unwrap_or(Time::NEVER));
                longest.map_or(LimitReply::Reset, |it| LimitReply::Rejected {
                    run,
                    blocker: it.into(),
                })
            }
            ClaimStatus::Unfit(error) => {
                LimitReply::Unfit { run, reason: DeadReason::Overweight, error }
            }
            ClaimStatus::Recalled(_) => unreachable!("a recall belongs to no request"),
            // The line claims again in the next session.
            ClaimStatus::Refused => {
                return self.links.get_mut(&pool).into_iter().for_each(Link::close);
            }
        };
        self.replies.push((line, reply));
    }

    /// The lines of those grants give back all that they have, since their later runs must wait too.
    fn recall(&mut self, pool: ShardId, leases: &[u64]) {
        let is_recalled = |it: &&Grant| it.pool == pool && leases.binary_search(&it.lease).is_ok();
        let lines = self.grants.values().filter(is_recalled).map(|grant| grant.line.clone());
        let lines = BTreeSet::from_iter(lines);
        self.give_back(|grant| lines.contains(&grant.line));
        self.replies.extend(lines.into_iter().map(|line| (line, LimitReply::Reset)));
    }

    fn give_back(&mut self, is_chosen: impl Fn(&Grant) -> bool) {
        let unused = Vec::from_iter(self.grants.extract_if(.., |_, grant| is_chosen(grant)));
        for (_, Grant { pool, lease, .. }) in unused {
            self.send(pool, ToPool::Unused { lease });
        }
    }

    /// Drops the chosen claims, and tells their lines to claim again.
    fn reset_claims(&mut self, is_chosen: impl Fn(&OpenClaim) -> bool) {
        for number in self.claims.numbers_where(is_chosen) {
            let claim = self.remove_claim(number);
            self.replies.extend(claim.map(|claim| (claim.line, LimitReply::Reset)));
        }
    }

    fn remove_claim(&mut self, number: u64) -> Option<OpenClaim> {
        let claim = self.claims.remove(number)?;
        self.links.entry(claim.pool).and_modify(|link| link.open_claims -= 1);
        Some(claim)
    }

    fn send(&mut self, pool: ShardId, message: ToPool) {
        if let Some(link) = self.links.get_mut(&pool) {
            link.send(message);
        }
    }

    fn send_to_all(&mut self, message: &ToPool) {
        self.links.values_mut().for_each(|link| link.send(message.clone()));
    }
}
