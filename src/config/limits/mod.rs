//! The `[limits.<name>]` tables.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::error::Problem;
use super::fields::{Field, Table};
use super::rate::with_same_rate;
use crate::limits::{Algorithm, Alignment, Limit, Limits, Overage, Quota};
use crate::model::{InvalidName, Key};

const LONGEST: Duration = Duration::from_hours(366 * 24);
const PERIOD: RangeInclusive<Duration> = Duration::from_secs(1)..=LONGEST;
const TIMEOUT: RangeInclusive<Duration> = Duration::from_millis(100)..=LONGEST;

pub const LIMIT_FIELDS: &[&str] = &[
    "algorithm",
    "limit",
    "period",
    "burst",
    "align",
    "timeout",
    "overage",
    "tiers",
    "exempt",
    "enabled",
    "pool",
];
pub const TIER_FIELDS: &[&str] = &["limit", "burst", "unlimited"];
pub const ALIGNMENTS: [(&str, Alignment); 2] =
    [("utc", Alignment::Utc), ("first-use", Alignment::FirstUse)];
pub const OVERAGES: [(&str, Overage); 3] =
    [("charge", Overage::Charge), ("debt", Overage::Debt), ("forgive", Overage::Forgive)];

pub fn limits(table: &Table) -> Result<Limits, Problem> {
    let named = |field: &Field| {
        let name =
            field.name.parse().map_err(|it: InvalidName| field.refuse_name(it.to_string()))?;
        Ok((name, limit(&field.table()?)?))
    };
    table.fields().iter().map(named).collect::<Result<_, _>>().map(Limits)
}

fn limit(table: &Table) -> Result<Limit, Problem> {
    let mut limit = Limit::new(quota(table)?);
    let algorithm = limit.quota.algorithm;
    for field in table.fields() {
        match field.name {
            "algorithm" | "limit" | "period" | "burst" | "align" => {}
            "timeout" => limit.timeout = field.duration(TIMEOUT)?,
            "overage" => limit.overage = field.choice(&OVERAGES)?,
            "tiers" => limit.tiers = tiers(&field.table()?, limit.quota)?,
            "exempt" => {
                limit.exempt = field.items().iter().map(Field::key).collect::<Result<_, _>>()?;
            }
            "enabled" => limit.enabled = field.flag()?,
            "pool" => {
                let name = field.text(r#""render""#)?.trim().parse();
                limit.pool = name.map_err(|error| field.refuse(format!("is wrong: {error}")))?;
            }
            _ => return Err(field.unknown(LIMIT_FIELDS)),
        }
        applies(&field, algorithm)?;
    }
    Ok(limit)
}

fn quota(table: &Table) -> Result<Quota, Problem> {
    let fields = table.fields();
    // A misspelt field would otherwise be reported as a missing one.
    if let Some(field) = fields.iter().find(|field| !LIMIT_FIELDS.contains(&field.name)) {
        return Err(field.unknown(LIMIT_FIELDS));
    }
    let field = |name| fields.iter().find(|field| field.name == name);
    let algorithms = Algorithm::ALL.map(|algorithm| (algorithm.as_str(), algorithm));
    let mut algorithm =
        field("algorithm").map_or(Ok(Algorithm::Gcra), |it| it.choice(&algorithms))?;
    if let (Algorithm::FixedWindow(alignment), Some(field)) = (&mut algorithm, field("align")) {
        *alignment = field.choice(&ALIGNMENTS)?;
    }
    let hinted = |problem| with_same_rate(problem, table, Quota::MAX_UNITS, PERIOD);
    let limit = field("limit").ok_or_else(|| table.missing("limit", "10"))?;
    let limit = limit.count(Quota::MAX_UNITS).map_err(hinted)?;
    let period = if algorithm == Algorithm::Concurrency {
        field("timeout").map_or(Ok(Limit::DEFAULT_TIMEOUT), |it| it.duration(TIMEOUT))?
    } else {
        let period = field("period").ok_or_else(|| table.missing("period", r#""1m""#))?;
        period.duration(PERIOD).map_err(hinted)?
    };
    let default_burst = if algorithm == Algorithm::Gcra { 1 } else { limit };
    let capacity = field("burst").map_or(Ok(default_burst), |it| it.count(Quota::MAX_UNITS))?;
    Ok(Quota { algorithm, limit, capacity, period })
}

/// A field that the algorithm would ignore is a misunderstanding, and worth saying so.
fn applies(field: &Field, algorithm: Algorithm) -> Result<(), Problem> {
    let hint = match (field.name, algorithm) {
        ("burst", _) if !algorithm.has_burst() => r#"only "gcra" and "token-bucket" have a burst"#,
        ("align", Algorithm::FixedWindow(_)) => return Ok(()),
        ("align", _) => r#"only a "fixed-window" is aligned"#,
        ("period", Algorithm::Concurrency) => "`timeout` says how long a slot can be held",
        ("overage", Algorithm::Concurrency) => "slots are given back, not settled",
        _ => return Ok(()),
    };
    let cause =
        format!("`{}` does not apply to the algorithm {:?}", field.name, algorithm.as_str());
    Err(field.refuse_name(cause).hint(hint))
}

fn tiers(table: &Table, base: Quota) -> Result<BTreeMap<Key, Option<Quota>>, Problem> {
    let named = |field: &Field| {
        if !(1..=Key::MAX_BYTES).contains(&field.name.len()) {
            return Err(
                field.refuse_name(format!("a tier's name has 1 to {} bytes", Key::MAX_BYTES))
            );
        }
        Ok((field.name.into(), tier(&field.table()?, base)?))
    };
    table.fields().iter().map(named).collect()
}

fn tier(table: &Table, base: Quota) -> Result<Option<Quota>, Problem> {
    let (mut limit, mut burst, mut unlimited) = (None, None, None);
    for field in table.fields() {
        applies(&field, base.algorithm)?;
        match field.name {
            "limit" => limit = Some(field.count(Quota::MAX_UNITS)?),
            "burst" => burst = Some(field.count(Quota::MAX_UNITS)?),
            "unlimited" => unlimited = field.flag()?.then_some(field),
            _ => return Err(field.unknown(TIER_FIELDS)),
        }
    }
    match (unlimited, limit.or(burst)) {
        (Some(_), None) => Ok(None),
        (Some(field), Some(_)) => Err(field
            .refuse("cannot go with `limit` or `burst`")
            .hint("keep either `unlimited` or the numbers")),
        (None, None) => Err(table.missing("limit", "1000")),
        (None, Some(_)) => {
            let limit = limit.unwrap_or(base.limit);
            let default_burst =
                if base.algorithm == Algorithm::Gcra { base.capacity } else { limit };
            Ok(Some(Quota { limit, capacity: burst.unwrap_or(default_burst), ..base }))
        }
    }
}

#[cfg(test)]
mod tests;
