//! The `[functions.<name>]` tables.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;
use url::Url;

use super::computed::Scope;
use super::declare::kinds::{Kind, NAME_PATTERN, choice, count, duration, named, subtable};
use super::declare::{Field, Table, fields};
use super::error::Problem;
use super::expression::{Expression, Purpose};
use super::file::home_of;
use super::learning::adaptive;
use super::rate::with_same_rate;
use super::routes::{EventPattern, event_patterns};
use super::storage::TEN_YEARS;
use super::uses::{LimitUse, ParsedUse, declare_uses};
use super::worker::worker;
use crate::limits::Demand;
use crate::model::{
    Adaptive, FunctionName, InvalidName, Leave, LimitName, OverLimit, Policy, Rate, RunId,
};

pub(super) const WAIT: RangeInclusive<Duration> = Duration::from_millis(1)..=TEN_YEARS;
const OVER_LIMIT: &[(&str, OverLimit)] =
    &[("delay", OverLimit::Delay), ("reject", OverLimit::Reject)];

/// One `[functions.<name>]` table.
#[derive(Debug, Default)]
pub struct Function {
    pub policy: Policy,
    pub(super) on: Vec<EventPattern>,
    pub(super) condition: Option<Arc<Expression>>,
    pub(super) key: Option<Arc<Expression>>,
    pub(super) label: Option<Arc<Expression>>,
    pub(super) share: Option<Arc<Expression>>,
    pub(super) weight: Option<Arc<Expression>>,
    pub(super) priority: Option<Arc<Expression>>,
    pub(super) exempt: Option<Arc<Expression>>,
    /// The function's own limits, and then those of `[defaults]`.
    pub(super) limits: Vec<Arc<LimitUse>>,
    pub(super) fixed_demands: Option<Arc<[Demand]>>,
    /// Some of its limits learn from workers' replies.
    pub has_learning_limits: bool,
    /// Where its attempts are posted, if its worker is an HTTP endpoint.
    pub url: Option<Url>,
}

impl Function {
    pub fn takes(&self, limit: &LimitName) -> bool {
        self.limit_names().any(|name| name == limit)
    }

    pub fn limit_names(&self) -> impl Iterator<Item = &LimitName> {
        self.limits.iter().map(|it| &it.name)
    }

    /// What a run takes of that limit, if the amount does not depend on the event.
    pub fn constant_weight(&self, limit: &LimitName) -> Option<u64> {
        let weight = &self.limits.iter().find(|it| it.name == *limit)?.weight;
        weight.as_ref().map_or(Some(1), |weight| weight.constant()?.to_weight().ok())
    }

    /// The most that a run must leave of that limit.
    pub fn leave_of(&self, limit: &LimitName) -> Leave {
        self.limits
            .iter()
            .filter(|it| it.name == *limit)
            .map(|it| it.leave)
            .max()
            .unwrap_or_default()
    }

    /// What each run takes of the named limits, if that is the same for all runs and can fit.
    pub fn fixed_demands(&self) -> Option<Arc<[Demand]>> {
        self.fixed_demands.clone()
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// Whether the share of a run depends on its event, or is not 1.
    pub fn has_shares(&self) -> bool {
        self.share.is_some()
    }

    /// Whether a later run can go ahead of an earlier one.
    pub fn has_priorities(&self) -> bool {
        self.priority.as_ref().is_some_and(|priority| priority.constant().is_none())
    }
}

pub fn functions<'a>(
    scope: Scope<'a>,
    defaults: &'a [ParsedUse],
) -> Kind<'a, BTreeMap<FunctionName, Function>> {
    let by_tag = RefCell::new(HashMap::new());
    let read_name = move |field: &Field| {
        let name: FunctionName = field.name.parse().map_err(|error: InvalidName| {
            field.refuse_name(error.to_string()).hint("an event's name goes in `on`, not here")
        })?;
        if let Some(other) = by_tag.borrow_mut().insert(RunId::function_tag(&name), name.clone()) {
            return Err(hash_alike(field, other.as_str()));
        }
        Ok(name)
    };
    let about = "A named piece of work. An event starts one run of each function that it matches.";
    named(read_name, NAME_PATTERN, move |table| function(table, scope, defaults), about)
}

pub(super) fn hash_alike(function: &Field, other: &str) -> Problem {
    let cause =
        format!("`{}` and `{other}` hash alike, so they would share run ids", function.name);
    function.refuse_name(cause).hint("rename one of them")
}

fn function(table: &Table, scope: Scope, defaults: &[ParsedUse]) -> Function {
    fields! { table.with_homes(home_of);
        /// An event name, or a list of them. A trailing * matches any rest.
        on: event_patterns() => or(Vec::new());
        /// An event for which this is false starts no run.
        r#if: scope.expression(Purpose::Condition) => optional_like(true);
        /// A rate for each key.
        throttle: subtable(|table| throttle(table, scope)) => optional().unwrap_or_default();
    }
    let (has_key, hint) = (throttle.key.is_some(), "keep one of the two: they mean the same");
    let key =
        scope.expression(Purpose::Key).unless(|_| has_key, "cannot go with `throttle.key`", hint);
    fields! { table;
        /// Each key has its own line, and its own fair share of the named limits.
        key: key => optional();
        /// Finds runs across keys, for `status`, `list`, `cancel` and `dead`.
        label: scope.expression(Purpose::Key) => optional();
        /// How much a key gets of a scarce limit, and of `max_in_flight`, beside the other keys.
        share: scope.expression(Purpose::Share) => optional_like(1);
        /// Higher goes first; equals go in order.
        priority: scope.expression(Purpose::Priority) => optional_like(0);
        /// A run for which this is true skips the throttle.
        exempt: scope.expression(Purpose::Condition) => optional_like(false);
        /// Whether a run that cannot start at once waits, or is dead as `rejected`.
        over_limit: choice(OVER_LIMIT) => or(OverLimit::Delay);
        /// A run that waits longer is dead as `expired`.
        max_wait: duration(WAIT) => optional();
        /// The length of a key's line. Newer runs are dead as `overflow`.
        max_waiting: count(i64::MAX as u64) => optional();
        /// How long each run's outcome and its worker's reply are kept.
        history: duration(Duration::from_secs(1)..=TEN_YEARS) => optional();
        /// Sends runs as requests on weir.work.<function>, and retries those that fail.
        worker: subtable(worker) => optional();
    }
    let limits: Vec<_> =
        declare_uses(table, scope, defaults).into_iter().map(|it| it.value).collect();
    let Throttle { rate, adaptive, key: throttle_key, weight } = throttle;
    let limited = !limits.is_empty();
    let (worker, url) = worker.unzip();
    Function {
        policy: Policy {
            rate,
            adaptive,
            over_limit,
            max_wait,
            max_waiting,
            worker,
            limited,
            history,
        },
        url: url.flatten(),
        label,
        on,
        condition: r#if,
        key: key.or(throttle_key),
        share,
        weight,
        priority,
        exempt,
        has_learning_limits: limits.iter().any(|it| scope.limits.0[&it.name].learns()),
        limits,
        fixed_demands: None,
    }
}

#[derive(Default)]
struct Throttle {
    rate: Option<Rate>,
    adaptive: Option<Adaptive>,
    key: Option<Arc<Expression>>,
    weight: Option<Arc<Expression>>,
}

fn throttle(table: &Table, scope: Scope) -> Throttle {
    let hinted = |problem| with_same_rate(problem, table, Rate::MAX_UNITS.into(), Rate::PERIODS);
    let fits = |units| Purpose::Weight { units, bound: "the burst", raise: "`burst`" };
    fields! { table.with_homes(home_of);
        /// Units in each period.
        limit: count(Rate::MAX_UNITS).map_problem(hinted) => required(10);
        /// From 1s to 7d.
        period: duration(Rate::PERIODS).map_problem(hinted) => required(Duration::from_mins(1));
        /// The bucket's whole capacity.
        burst: count(Rate::MAX_UNITS) => or(1);
        /// Each key has its own bucket and its own line.
        key: scope.expression(Purpose::Key) => optional();
        /// The units that a run spends.
        weight: scope.expression(fits(burst.into())) => optional_like(1);
        /// A worker's 429 lowers the key's rate, and success raises it again.
        adaptive: adaptive(limit.into()) => optional().flatten();
    }
    Throttle { rate: Some(Rate { limit, period, burst }), adaptive, key, weight }
}
