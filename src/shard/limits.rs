//! The end of a round: passes the lines' claims to the [broker](super::broker), and its replies
//! back.

use std::collections::{BTreeSet, HashSet};

use super::{Demands, PoolExchange, Shard};
use crate::cluster::ShardId;
use crate::limits::exchange::{Offer, Reply};
use crate::model::{LineId, Time};
use crate::throttle::{ClaimedRun, Input, LineClaims};

/// The runs for which a line wants its named limits, in order. One without runs withdraws the line's
/// earlier claim.
#[derive(Debug)]
pub struct LineClaim {
    pub line: LineId,
    pub runs: Vec<ClaimedRun>,
    pub(super) is_busy: bool,
    /// The runs follow those that the line has claimed for, and do not replace them.
    pub(super) extends: bool,
}

impl LineClaim {
    pub(super) fn new(line: LineId, LineClaims { runs, is_busy }: LineClaims) -> Self {
        Self { line, runs, is_busy, extends: false }
    }
}

impl Shard {
    /// For each new configuration, with the roles of all its pools. Every line then claims again.
    pub fn handle_pools(&mut self, pools: &BTreeSet<ShardId>) {
        self.broker.configure(pools, self.attempts.under_way());
        self.deliver_limit_replies();
    }

    /// `None` says that nobody holds the pool's role.
    pub fn handle_pool_reply(&mut self, pool: ShardId, reply: Option<Reply>, now: Time) {
        self.broker.handle_reply(pool, reply, self.lookahead, now);
        self.deliver_limit_replies();
    }

    /// The claims that the pools do not have yet. Each needs
    /// [`handle_demands`](Self::handle_demands).
    pub fn poll_claims(&mut self) -> Vec<LineClaim> {
        let (mut seen, mut new, mut lack_permits) = (HashSet::new(), Vec::new(), HashSet::new());
        // Only a line's last claim counts.
        for claim in self.claims.drain(..).rev().filter(|claim| seen.insert(claim.line.clone())) {
            match claim.runs.first() {
                Some(_) => new.extend(self.broker.news_in(claim)),
                None => {
                    self.broker.withdraw(&claim.line);
                    let function = self.functions.get(&claim.line.function);
                    let found = function.zip(self.lines.find(&claim.line));
                    if found.is_some_and(|(it, index)| it.permit_waiters.contains(index)) {
                        lack_permits.insert(claim.line);
                    }
                }
            }
        }
        // A grant that has found no permit must not keep its units from others until it expires.
        if !lack_permits.is_empty() {
            self.broker.give_back_grants_of(&lack_permits);
        }
        new.reverse();
        new
    }

    /// `demands` has an item for each run of the claim. `room_bytes` bounds a message to the pool.
    pub fn handle_demands(
        &mut self,
        claim: LineClaim,
        pool: ShardId,
        demands: Vec<Demands>,
        room_bytes: usize,
    ) {
        debug_assert_eq!(claim.runs.len(), demands.len());
        let rules = self.rules(&claim.line.function);
        self.broker.claim(claim, pool, demands, &rules, room_bytes);
        self.deliver_limit_replies();
    }

    /// Ends the round that began at `began`, and returns the messages for the pools, in order. Each
    /// pool may have up to `credit` grants on their way to this shard.
    pub fn poll_exchanges(
        &mut self,
        began: Time,
        now: Time,
        credit: u32,
        room_bytes: usize,
    ) -> Vec<PoolExchange> {
        self.update_permits();
        // A grant that expired during the round may have been used in it.
        self.broker.give_back_expired(began);
        let lookahead =
            if self.refuses_bookings(now) { Default::default() } else { self.lookahead };
        self.broker.poll_exchanges(&self.attempts, now, Offer { credit, lookahead }, room_bytes)
    }

    /// Whether booked grants have kept arriving too late, so that the shard asks for ordinary ones.
    pub fn refuses_bookings(&self, now: Time) -> bool {
        self.broker.late_bookings.are_refused(now)
    }

    fn deliver_limit_replies(&mut self) {
        for (line, reply) in self.broker.take_replies() {
            self.queue_input(&line, Input::LimitReply(reply));
        }
    }
}
