//! The `[functions.<name>]` tables.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::computed::{Capacity, Computed, Scope};
use super::declare::kinds::{Kind, NAME_PATTERN, choice, count, duration, named, subtable};
use super::declare::{Field, Table};
use super::file::home_of;
use super::rate::with_same_rate;
use super::routes::{EventPattern, event_patterns};
use super::storage::TEN_YEARS;
use super::uses::{LimitUse, ParsedUse, declare_uses};
use crate::limits::Demand;
use crate::model::{
    FunctionName, InvalidName, LimitName, OverLimit, Policy, Rate, RunId, WorkerPolicy,
};

const PERIOD: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_hours(7 * 24);
const WAIT: RangeInclusive<Duration> = Duration::from_millis(1)..=TEN_YEARS;
/// Beyond any real use, and small enough that the sum of two such counts fits 32 bits.
const MAX_COUNT: u32 = 1_000_000_000;
/// TOML's integers are signed.
const MAX_INTEGER: u64 = i64::MAX as u64;
const OVER_LIMIT: &[(&str, OverLimit)] =
    &[("delay", OverLimit::Delay), ("reject", OverLimit::Reject)];

/// One `[functions.<name>]` table.
#[derive(Debug, Default)]
pub struct Function {
    pub policy: Policy,
    pub(super) on: Vec<EventPattern>,
    pub(super) condition: Option<Arc<Computed>>,
    pub(super) key: Option<Arc<Computed>>,
    pub(super) weight: Option<Arc<Computed>>,
    pub(super) priority: Option<Arc<Computed>>,
    pub(super) exempt: Option<Arc<Computed>>,
    /// The function's own limits, and then those of `[defaults]`.
    pub(super) limits: Vec<Arc<LimitUse>>,
    pub(super) fixed_demands: Option<Arc<[Demand]>>,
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
        weight.as_ref().map_or(Some(1), |weight| weight.expression.constant()?.to_weight())
    }

    /// What each run takes of the named limits, if that is the same for all runs and can fit.
    pub fn fixed_demands(&self) -> Option<Arc<[Demand]>> {
        self.fixed_demands.clone()
    }

    /// Whether a later run can go ahead of an earlier one.
    pub fn has_priorities(&self) -> bool {
        self.priority.as_ref().is_some_and(|priority| priority.reads_event())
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
            let cause = format!("`{name}` and `{other}` hash alike, so they would share run ids");
            return Err(field.refuse_name(cause).hint("rename one of them"));
        }
        Ok(name)
    };
    let about = "A named piece of work. An event starts one run of each function that it matches.";
    named(read_name, NAME_PATTERN, move |table| function(table, scope, defaults), about)
}

fn function(table: &Table, scope: Scope, defaults: &[ParsedUse]) -> Function {
    let table = table.with_homes(home_of);

    let about = "An event name, or a list of them. A trailing * matches any rest.";
    let on = table.field("on", event_patterns(), about).or(Vec::new());

    let about = "An event for which this is false starts no run.";
    let condition = table.field("if", scope.condition(true), about).optional();

    let throttle = subtable(|table| throttle(table, scope));
    let Throttle { rate, key, weight } =
        table.field("throttle", throttle, "A rate for each key.").optional().unwrap_or_default();

    let about = "Higher goes first; equals go in order.";
    let priority = table.field("priority", scope.priority(), about).optional();

    let about = "A run for which this is true skips the throttle.";
    let exempt = table.field("exempt", scope.condition(false), about).optional();

    let about = "Whether a run that cannot start at once waits, or is dead as `rejected`.";
    let over_limit = table.field("over_limit", choice(OVER_LIMIT), about).or(OverLimit::Delay);

    let about = "A run that waits longer is dead as `expired`.";
    let max_wait = table.field("max_wait", duration(WAIT), about).optional();

    let about = "The length of a key's line. Newer runs are dead as `overflow`.";
    let max_waiting = table.field("max_waiting", count(MAX_INTEGER), about).optional();

    let about = "Sends runs as requests on weir.work.<function>, and retries those that fail.";
    let worker = table.field("worker", subtable(worker), about).optional();

    let limits =
        Vec::from_iter(declare_uses(table, scope, defaults).into_iter().map(|it| it.value));

    let limited = !limits.is_empty();
    let policy = Policy { rate, over_limit, max_wait, max_waiting, worker, limited };
    Function { policy, on, condition, key, weight, priority, exempt, limits, fixed_demands: None }
}

#[derive(Default)]
struct Throttle {
    rate: Option<Rate>,
    key: Option<Arc<Computed>>,
    weight: Option<Arc<Computed>>,
}

fn throttle(table: &Table, scope: Scope) -> Throttle {
    let table = table.with_homes(home_of);
    let units = || count(Rate::MAX_UNITS);
    let hinted = |problem| with_same_rate(problem, table, Rate::MAX_UNITS.into(), PERIOD);
    let rate = Rate {
        limit: table
            .field("limit", units().map_problem(hinted), "Units in each period.")
            .required(10),
        period: table
            .field("period", duration(PERIOD).map_problem(hinted), "From 1s to 7d.")
            .required(Duration::from_mins(1)),
        burst: table.field("burst", units(), "The bucket's whole capacity.").or(1),
    };
    let capacity = Capacity { units: rate.burst.into(), name: "the burst", field: "`burst`" };
    Throttle {
        rate: Some(rate),
        key: table
            .field("key", scope.key(None), "Each key has its own bucket and its own line.")
            .optional()
            .flatten(),
        weight: table
            .field("weight", scope.weight(None, capacity), "The units that a run spends.")
            .optional(),
    }
}

fn worker(table: &Table) -> WorkerPolicy {
    let (table, default) = (table.with_homes(home_of), WorkerPolicy::default());

    let about = "Unfinished runs of one key.";
    let concurrency = table.field("concurrency", count(MAX_COUNT), about).optional();

    let about = "How long a worker may stay silent.";
    let timeout = table.field("timeout", duration(WAIT), about).or(default.timeout);

    let about = "How long an attempt may take, whatever its progress.";
    let max_duration = table.field("max_duration", duration(WAIT), about).optional();

    let about = "Failures until the run is dead as `failed`.";
    let attempts = table.field("attempts", count(MAX_COUNT), about).or(default.attempts);

    let (pause, about) = (Duration::ZERO..=TEN_YEARS, "The first pause between attempts.");
    let backoff = table.field("backoff", duration(pause), about).or(default.backoff);

    let about = "Unfinished runs of the function on one node.";
    let max_in_flight =
        table.field("max_in_flight", count(MAX_COUNT), about).or(default.max_in_flight);

    WorkerPolicy { concurrency, timeout, max_duration, attempts, backoff, max_in_flight }
}
