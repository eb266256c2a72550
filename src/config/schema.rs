//! The tables and fields of `weir.toml`, and the values that each may take.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use toml::de::DeTable;

use super::error::Problem;
use super::expression::{Dialect, Expression, Needs};
use super::fields::{Field, Table};
use super::rate::with_same_rate;
use super::routes::{EventPattern, Routes};
use super::settings::spell_duration;
use super::uses::LimitUse;
use super::value::Value;
use super::{Config, Function, Storage, limits, uses};
use crate::limits::Limits;
use crate::model::{FunctionName, InvalidName, Key, OverLimit, Rate, RunId, WorkerPolicy};

const TEN_YEARS: Duration = Duration::from_hours(3650 * 24);
const PERIOD: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_hours(7 * 24);
const WAIT: RangeInclusive<Duration> = Duration::from_millis(1)..=TEN_YEARS;
const AGE: RangeInclusive<Duration> = Duration::from_secs(10)..=TEN_YEARS;
const WINDOW: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_hours(1);
const MAX_COUNT: u32 = 1_000_000_000;

pub const FUNCTION_FIELDS: &[&str] = &[
    "on",
    "if",
    "throttle",
    "priority",
    "exempt",
    "over_limit",
    "max_wait",
    "max_waiting",
    "worker",
    "limits",
];
pub const THROTTLE_FIELDS: &[&str] = &["limit", "period", "burst", "key", "weight"];
pub const WORKER_FIELDS: &[&str] =
    &["concurrency", "timeout", "max_duration", "attempts", "backoff", "max_in_flight"];
pub const STORAGE_FIELDS: &[&str] = &[
    "runs_max_age",
    "dead_max_age",
    "duplicate_window",
    "events_max_bytes",
    "waiting_max_bytes",
    "runs_max_bytes",
    "dead_max_bytes",
];

pub fn config(text: &str, document: &DeTable<'_>) -> Result<Config, Problem> {
    let mut config = Config::default();
    let mut needs = Needs::default();
    let mut fields = Table::root(text, document).fields();
    // Each of these is needed to read the next.
    fields.sort_by_key(|field| (field.name == "functions", field.name == "defaults"));
    let mut defaults = Vec::new();
    for field in fields {
        match field.name {
            "limits" => config.limits = limits::limits(&field.table()?)?,
            "defaults" => defaults = uses::defaults(&field.table()?, &config.limits, &mut needs)?,
            "functions" => {
                let shared = Shared { limits: &config.limits, defaults: &defaults };
                config.functions = functions(&field.table()?, shared, &mut needs)?;
            }
            "storage" => config.storage = storage(&field.table()?)?,
            _ => return Err(unknown(&field, &["functions", "limits", "defaults", "storage"])),
        }
    }
    let routes = Routes::new(&config.functions);
    Ok(Config { defaults, routes, selection: needs.selection, ..config }.with_fixed_demands())
}

/// What a function's table may refer to.
#[derive(Clone, Copy)]
struct Shared<'a> {
    limits: &'a Limits,
    defaults: &'a [Arc<LimitUse>],
}

pub fn only_limits(text: &str, document: &DeTable<'_>) -> Result<Limits, Problem> {
    let mut limits = Limits::default();
    for field in Table::root(text, document).fields() {
        match field.name {
            "limits" => limits = limits::limits(&field.table()?)?,
            "functions" | "defaults" | "storage" => {}
            _ => return Err(field.unknown(&["limits"])),
        }
    }
    Ok(limits)
}

fn functions(
    table: &Table,
    shared: Shared,
    needs: &mut Needs,
) -> Result<BTreeMap<FunctionName, Function>, Problem> {
    let mut functions = BTreeMap::new();
    let mut tags = HashMap::new();
    for field in table.fields() {
        let name = field.name.parse().map_err(|error: InvalidName| {
            field.refuse_name(error.to_string()).hint("an event's name goes in `on`, not here")
        })?;
        if let Some(other) = tags.insert(RunId::function_tag(&name), field.name) {
            let cause = format!("`{name}` and `{other}` hash alike, so they would share run ids");
            return Err(field.refuse_name(cause).hint("rename one of them"));
        }
        functions.insert(name, function(&field.table()?, shared, needs)?);
    }
    Ok(functions)
}

fn function(table: &Table, shared: Shared, needs: &mut Needs) -> Result<Function, Problem> {
    let mut function = Function { limits: shared.defaults.to_vec(), ..Function::default() };
    for field in table.fields() {
        let policy = &mut function.policy;
        match field.name {
            "on" => function.on = patterns(&field)?,
            "if" => function.condition = Some(condition(&field, needs)?),
            "throttle" => throttle(&field.table()?, &mut function, needs)?,
            "priority" => function.priority = Some(priority(&field, needs)?),
            "exempt" => function.exempt = Some(condition(&field, needs)?),
            "over_limit" => policy.over_limit = over_limit(&field)?,
            "max_wait" => policy.max_wait = Some(field.duration(WAIT)?),
            "max_waiting" => policy.max_waiting = Some(field.count(i64::MAX as u64)?),
            "worker" => policy.worker = Some(worker(&field.table()?)?),
            "limits" => {
                function.limits = uses::uses(&field, shared.limits, shared.defaults, needs)?
            }
            _ => return Err(unknown(&field, FUNCTION_FIELDS)),
        }
    }
    function.policy.limited = !function.limits.is_empty();
    Ok(function)
}

fn throttle(table: &Table, function: &mut Function, needs: &mut Needs) -> Result<(), Problem> {
    let (mut limit, mut period, mut burst, mut weight_field) = (None, None, 1, None);
    let hinted = |problem| with_same_rate(problem, table, Rate::MAX_UNITS.into(), PERIOD);
    for field in table.fields() {
        match field.name {
            "limit" => limit = Some(field.count(Rate::MAX_UNITS).map_err(hinted)?),
            "period" => period = Some(field.duration(PERIOD).map_err(hinted)?),
            "burst" => burst = field.count(Rate::MAX_UNITS)?,
            "key" => function.key = key(&field, needs)?,
            "weight" => weight_field = Some(field),
            _ => return Err(unknown(&field, THROTTLE_FIELDS)),
        }
    }
    let limit = limit.ok_or_else(|| table.missing("limit", "10"))?;
    let period = period.ok_or_else(|| table.missing("period", r#""1m""#))?;
    function.policy.rate = Some(Rate { limit, period, burst });
    if let Some(field) = weight_field {
        function.weight = Some(weight(&field, burst, needs)?);
    }
    Ok(())
}

pub fn key(field: &Field, needs: &mut Needs) -> Result<Option<Expression>, Problem> {
    if field.is_blank() {
        return Ok(None);
    }
    let key = field.expression(Dialect::Key, needs)?;
    match key.constant().map(Value::to_key) {
        Some(None) => Err(field
            .refuse(format!("is longer than {} bytes", Key::MAX_BYTES))
            .hint("leave it out to give all runs the same")),
        Some(Some(constant)) if constant.is_empty() => Ok(None),
        _ => Ok(Some(key)),
    }
}

fn weight(field: &Field, burst: u32, needs: &mut Needs) -> Result<Expression, Problem> {
    let weight = field.expression(Dialect::Standard, needs)?;
    match weight.constant().map(Value::to_weight) {
        Some(None) => Err(field.refuse("must be 0 or more").hint("leave it out for a weight of 1")),
        Some(Some(units)) if units > u64::from(burst) => Err(field
            .refuse(format!("is more than the burst of {burst}, so no run could ever start"))
            .hint(format!("raise `burst` to {units} or more"))),
        _ => Ok(weight),
    }
}

fn priority(field: &Field, needs: &mut Needs) -> Result<Expression, Problem> {
    let priority = field.expression(Dialect::Standard, needs)?;
    match priority.constant().map(Value::to_priority) {
        Some(None) => {
            Err(field.refuse("must give a number").hint("higher goes first; the default is 0"))
        }
        _ => Ok(priority),
    }
}

fn condition(field: &Field, needs: &mut Needs) -> Result<Expression, Problem> {
    let condition = field.expression(Dialect::Standard, needs)?;
    match condition.constant() {
        None | Some(Value::Bool(_)) => Ok(condition),
        Some(_) => Err(field
            .refuse("must give true or false")
            .hint(r#"write a comparison, like 'event.data.plan == "pro"'"#)),
    }
}

fn patterns(field: &Field) -> Result<Vec<EventPattern>, Problem> {
    field.items().iter().map(pattern).collect::<Result<_, _>>().map(EventPattern::without_overlaps)
}

fn pattern(field: &Field) -> Result<EventPattern, Problem> {
    field.text(r#""user/created""#)?.parse().map_err(|complaint| {
        field
            .refuse(complaint)
            .hint(r#"write a name like "user/created", or a prefix like "user/*""#)
    })
}

fn over_limit(field: &Field) -> Result<OverLimit, Problem> {
    match field.text(r#""reject""#)?.trim().to_lowercase().as_str() {
        "delay" => Ok(OverLimit::Delay),
        "reject" => Ok(OverLimit::Reject),
        other => {
            Err(field.refuse(format!("cannot be {other:?}")).suggest(other, &["delay", "reject"]))
        }
    }
}

fn worker(table: &Table) -> Result<WorkerPolicy, Problem> {
    let mut worker = WorkerPolicy::default();
    for field in table.fields() {
        match field.name {
            "concurrency" => worker.concurrency = Some(field.count(MAX_COUNT)?),
            "timeout" => worker.timeout = field.duration(WAIT)?,
            "max_duration" => worker.max_duration = Some(field.duration(WAIT)?),
            "attempts" => worker.attempts = field.count(MAX_COUNT)?,
            "backoff" => worker.backoff = field.duration(Duration::ZERO..=TEN_YEARS)?,
            "max_in_flight" => worker.max_in_flight = field.count(MAX_COUNT)?,
            _ => return Err(unknown(&field, WORKER_FIELDS)),
        }
    }
    Ok(worker)
}

fn storage(table: &Table) -> Result<Storage, Problem> {
    let mut storage = Storage::default();
    let mut window_field = None;
    for field in table.fields() {
        match field.name {
            "runs_max_age" => storage.runs_max_age = field.duration(AGE)?,
            "dead_max_age" => storage.dead_max_age = field.duration(AGE)?,
            "duplicate_window" => window_field = Some(field),
            "events_max_bytes" => storage.events_max_bytes = Some(field.size()?),
            "waiting_max_bytes" => storage.waiting_max_bytes = Some(field.size()?),
            "runs_max_bytes" => storage.runs_max_bytes = Some(field.size()?),
            "dead_max_bytes" => storage.dead_max_bytes = Some(field.size()?),
            _ => return Err(unknown(&field, STORAGE_FIELDS)),
        }
    }
    // Events that find no room to wait stay in their stream, so only its cap can refuse them.
    storage.events_max_bytes = storage.events_max_bytes.or(storage.waiting_max_bytes);
    let shortest_age = storage.runs_max_age.min(storage.dead_max_age);
    storage.duplicate_window = match window_field {
        None => storage.duplicate_window.min(shortest_age),
        Some(field) => duplicate_window(&field, shortest_age)?,
    };
    Ok(storage)
}

fn duplicate_window(field: &Field, shortest_age: Duration) -> Result<Duration, Problem> {
    let window = field.duration(WINDOW)?;
    if window <= shortest_age {
        return Ok(window);
    }
    Err(field
        .refuse("cannot be longer than `runs_max_age` or `dead_max_age`")
        .hint(format!("shorten it to {}, or raise the age", spell_duration(shortest_age))))
}

/// A real field in the wrong table is as common as a misspelled one.
fn unknown(field: &Field, known: &[&str]) -> Problem {
    let homes = [
        (FUNCTION_FIELDS, "directly under [functions.<name>]"),
        (THROTTLE_FIELDS, "inside a function's throttle = { ... }"),
        (WORKER_FIELDS, "inside a function's worker = { ... }"),
        (STORAGE_FIELDS, "under [storage]"),
        (limits::LIMIT_FIELDS, "under [limits.<name>]"),
        (uses::USE_FIELDS, "inside a function's limits = [{ ... }]"),
    ];
    let problem = field.unknown(known);
    match homes.iter().find(|(names, _)| names.contains(&field.name)) {
        Some((_, home)) => problem.hint(format!("`{}` belongs {home}", field.name)),
        None => problem,
    }
}
