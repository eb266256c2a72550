//! Which runs a line clears, and for which it claims named limits ahead of their time.
//!
//! The line plays its throttle forward, as far as its [`Lookahead`](crate::throttle::Lookahead)
//! says. A wrong forecast costs only time, since each run is judged again when it is due.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clearance::{Clearance, Cleared, ClearedRange, SendOrder};
use super::{ClaimedRun, Effects, Grant, Line, RoundTurn, Timing, Turn, WaitsFor};
use crate::model::{BlockerCode, OverLimit, Time};
use crate::throttle::{Place, Rules, Run, RunState, SLACK};

/// A plan reaches this much further than it must. So a key needs 50 commits a second at most.
const STEP: Duration = Duration::from_millis(20);
/// A line looks at its plan at least this often, so a run that has become held up is taken back.
const LONGEST_CLEARANCE: Duration = Duration::from_secs(1);
/// Bounds a plan's work. A key at 10,000 a second plans some 6,000 runs when commits take 50 ms.
const MAX_RUNS: usize = 16_384;

#[derive(Default)]
struct Plan {
    cleared: Vec<(SendOrder, Run)>,
    claimed: Vec<ClaimedRun>,
    /// Runs that are too old to claim, and stand ahead of cleared ones.
    passed_over: Vec<Run>,
    /// When the first run is due that the plan leaves out for now.
    rest_due: Option<Time>,
}

/// A run must not be sent before one of its own [kind](Run::kind) that stands ahead of it (G4).
enum Kind {
    MaySendFrom(Time),
    AwaitsGrant,
}

impl Line {
    /// Whether the line starts only cleared runs for now. A run that waited for its own commit
    /// could not be kept in order with them, nor at its distance from them.
    pub(super) fn starts_only_cleared(&self, rules: &Rules, now: Time) -> bool {
        self.clearance.is_some() || self.has_booked_grant() || self.is_overloaded(rules, now)
    }

    /// How long before its head is due a line that has cleared nothing should have a turn.
    pub(super) fn plans_ahead_by(&self, head: &Run, rules: &Rules) -> Duration {
        let waits = rules.policy.over_limit == OverLimit::Delay;
        let is_paced = self.meter(rules).is_some_and(|meter| meter.paces()) && !head.rank.exempt;
        if waits && is_paced && !rules.lacks_memory { planned_ahead(rules) } else { Duration::ZERO }
    }

    /// Whether only time and named limits stand between the head and its start.
    pub(super) fn waits_for_time(&self, head: &Run, rules: &Rules, now: Time) -> bool {
        self.blockers(head, rules, now).all(|blocker| blocker.code == BlockerCode::Throttled)
    }

    /// Ends a turn that a commit follows.
    pub(super) fn plan(&mut self, turn: &Turn, round: &RoundTurn, effects: &mut Effects) {
        let &Turn { ref rules, now, .. } = turn;
        if !rules.lookahead.is_on() {
            self.take_back();
        }
        let Some(head) = self.head() else { return self.take_back() };
        if self.clearance.as_ref().is_some_and(|clearance| clearance.renew_at > now) {
            return;
        }
        // The record still states a run on its way as cleared, even if it is done by now.
        if round.has_unacknowledged && rules.policy.is_ordered() {
            return;
        }
        if self.permit_blocker().is_some() || !self.waits_for_time(&head, rules, now) {
            // `concurrency` may well have room again when the next cleared run is due.
            self.clearance.iter_mut().for_each(|clearance| clearance.renew_at = now + STEP);
            return;
        }
        let lead = self.plans_ahead_by(&head, rules);
        let is_near = self.meter(rules).filter(|_| !lead.is_zero()).is_some_and(|meter| {
            let due = self.bucket.due(&meter, head.info.weight);
            // A line that its bucket does not hold up is part of a flood, and has a budget.
            due <= now + lead && (due > now || self.has_backlog(&meter))
        });
        if !is_near && !round.has_unacknowledged && !self.starts_only_cleared(rules, now) {
            return;
        }

        let Plan { cleared, claimed, passed_over, rest_due } =
            self.make_plan(turn, round.room_bytes);
        for run in passed_over {
            let until = run.expires_at(rules);
            self.replace(&run, run.in_state(RunState::PassedOver { until }), effects);
        }
        let renew_at =
            rest_due.map_or(Time::NEVER, |due| (due - planned_ahead(rules)).max(now + STEP / 4));
        self.clear(cleared, effects);
        if let Some(clearance) = &mut self.clearance {
            clearance.renew_at = renew_at.min(now + LONGEST_CLEARANCE);
            clearance.leaves_out_runs = rest_due.is_some();
        }
        if let Err(code) = self.claim_ahead(&head, claimed, turn, effects) {
            self.head_waits_for = WaitsFor::Permit(code);
        }
    }

    /// The first run that is due soon is always cleared or claimed, so that each turn gets somewhere.
    fn make_plan(&self, turn: &Turn, more_bytes: u32) -> Plan {
        let &Turn { ref rules, now, .. } = turn;
        let (end, mut plan) = (now + planned_ahead(rules) + STEP, Plan::default());
        let held_bytes = self.clearance.as_ref().map_or(0, |clearance| clearance.bytes);
        let mut room_bytes = held_bytes.saturating_add(more_bytes);
        let (least_life, mut claims) = (self.least_life_to_claim(rules, now), 0);
        let most_claimed = self.most_claimed_ahead(turn);
        // A successor sends all cleared runs again, so an `ordered` key may have only one.
        let clears_one = rules.policy.is_ordered()
            || turn.workers.permits.as_ref().is_some_and(|it| it.spare() == 0);
        let (mut bucket, mut last_due) = (self.bucket, now - SLACK);
        let mut kinds = BTreeMap::new();

        for (walked, run) in self.candidates().enumerate() {
            if walked < MAX_RUNS && self.must_end(&run, rules, now) {
                continue;
            }
            let is_first = plan.cleared.is_empty() && claims == 0;
            let meter = self.meter(rules).filter(|_| !run.rank.exempt);
            let kind = kinds.entry(run.kind()).or_insert(Kind::MaySendFrom(Time::ZERO));
            // A booking would lapse while an earlier run waits for its grant. To claim again only
            // then would put this run behind later ones, which would have to claim again in turn.
            let is_usable = |it: &Grant| it.booked.is_none() || !matches!(kind, Kind::AwaitsGrant);
            let grant = self.grant_for(&run, now).filter(is_usable);
            let throttled = meter.map_or(last_due, |it| bucket.due(&it, run.info.weight));
            let booked = grant.and_then(|grant| grant.booked).unwrap_or(Time::ZERO);
            let due = throttled.max(last_due).max(booked);
            let is_full = clears_one || run.info.memory_bytes() > room_bytes;
            if walked == MAX_RUNS || (is_full && !is_first) || (due > end && booked == Time::ZERO) {
                plan.rest_due = Some(due);
                break;
            }
            if run.needs_grant(rules) && grant.is_none() {
                if claims >= most_claimed {
                    break;
                }
                let not_before = if throttled > now { throttled } else { Time::ZERO };
                let timing = Timing { not_before, gap: throttled.since(last_due.max(now)) };
                let is_too_old = run.expires_at(rules) < now + least_life;
                plan.claimed.push(ClaimedRun { run, timing, is_too_old });
                if is_too_old {
                    continue;
                }
                (claims, *kind) = (claims + 1, Kind::AwaitsGrant);
            } else if let Kind::MaySendFrom(earliest) = kind {
                *earliest = booked.max(*earliest);
                if !least_life.is_zero() {
                    let too_old = plan.claimed.extract_if(.., |it| it.run.kind() == run.kind());
                    plan.passed_over.extend(too_old.map(|it| it.run));
                }
                plan.cleared.push((SendOrder { booked: *earliest, place: run.place() }, run));
                room_bytes = room_bytes.saturating_sub(run.info.memory_bytes());
            }
            // A run that will expire first is cleared in case its turn comes sooner, but takes none.
            if run.expires_at(rules) > due {
                meter.inspect(|meter| bucket.charge(meter, run.info.weight, due));
                last_due = due;
            }
        }
        plan
    }

    /// Replaces the clearance. Runs that were cleared already need no other commit.
    fn clear(&mut self, runs: Vec<(SendOrder, Run)>, effects: &mut Effects) {
        let stored = self.stored_clearances();
        let ranges = ClearedRange::join(runs.iter().map(|(_, run)| ClearedRange::of(run)));
        effects.changed |= ranges.as_ref() != self.clearance.as_ref().map(|it| &it.ranges);
        let cleared = |(order, run): (SendOrder, Run)| {
            let since = stored.get(&order.place).copied();
            if since.is_none() {
                effects.cleared.push(run);
                effects.changed = true;
            }
            (order, Cleared { since, bytes: run.info.memory_bytes() })
        };
        let runs = BTreeMap::from_iter(runs.into_iter().map(cleared));
        let bytes = runs.values().fold(0, |sum: u32, it| sum.saturating_add(it.bytes));
        let (renew_at, leaves_out_runs) = Default::default();
        self.clearance = ranges.map(|ranges| {
            let through = ranges.iter().map(|it| it.through).fold(Place::FRONT, Place::max);
            Box::new(Clearance { runs, ranges, through, bytes, renew_at, leaves_out_runs })
        });
    }
}

fn planned_ahead(rules: &Rules) -> Duration {
    if rules.policy.limited { rules.lookahead.for_claims() } else { rules.lookahead.for_runs() }
}
