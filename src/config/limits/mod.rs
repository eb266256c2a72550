//! The `[limits.<name>]` tables. The client reads them too, so nothing here may use expressions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::json;

use super::declare::kinds::{Kind, NAME_PATTERN, choice, count, duration, flag, named};
use super::declare::{Declaration, Field, Setting, Table};
use super::error::Problem;
use super::rate::with_same_rate;
use super::{ConfigError, source};
use crate::limits::{Algorithm, Alignment, Limit, Limits, Overage, Quota};
use crate::model::{InvalidName, Key, LimitName, PoolName};

/// A leap year, so that a yearly budget fits.
const LONGEST: Duration = Duration::from_hours(366 * 24);
const PERIOD: RangeInclusive<Duration> = Duration::from_secs(1)..=LONGEST;
const TIMEOUT: RangeInclusive<Duration> = Duration::from_millis(100)..=LONGEST;
const ALIGNMENTS: &[(&str, Alignment)] =
    &[("utc", Alignment::Utc), ("first-use", Alignment::FirstUse)];
const OVERAGES: &[(&str, Overage)] =
    &[("charge", Overage::Charge), ("debt", Overage::Debt), ("forgive", Overage::Forgive)];
const ABOUT_LIMIT: &str = "Units in each period, or concurrency slots.";

/// The named limits of a configuration. Its other tables are not looked into.
pub fn parse_limits(text: &str, file: &str) -> Result<Limits, ConfigError> {
    source::parse(text, file, |root| {
        let mut all = Limits::default();
        for field in root.fields()? {
            match field.name {
                "limits" => all = Limits((limits().parse)(&field)?.value),
                "functions" | "defaults" | "storage" => {}
                _ => return Err(field.unknown(&["limits"])),
            }
        }
        Ok(all)
    })
}

pub fn limits<'a>() -> Kind<'a, BTreeMap<LimitName, Limit>> {
    let read_name = |field: &Field| {
        field.name.parse().map_err(|error: InvalidName| field.refuse_name(error.to_string()))
    };
    named(read_name, NAME_PATTERN, limit, "A budget, with one bucket for each partition.")
}

fn limit(table: &Table) -> Limit {
    let mut quota = quota(table);
    let default = Limit::new(quota);

    let overage = table
        .field("overage", choice(OVERAGES), "What becomes of real use above the estimate.")
        .only_if(
            !quota.is_concurrency(),
            misfit(quota.algorithm, "slots are given back, not settled"),
        )
        .or(default.overage);

    let about = "How long a lease can be settled, and holds a concurrency slot.";
    let timeout = table.field("timeout", duration(TIMEOUT), about).or(Limit::DEFAULT_TIMEOUT);
    if quota.is_concurrency() {
        quota.period = timeout;
    }

    let tiers = named(tier_name, None, move |table| tier(table, quota), "The numbers of one tier.");
    Limit {
        quota,
        overage,
        timeout,
        tiers: table.field("tiers", tiers, "Other numbers, by the tier's name.").or(default.tiers),
        exempt: table
            .field("exempt", keys(), "Partitions that are never limited.")
            .or(default.exempt),
        enabled: table
            .field("enabled", flag(), "False lets everything through.")
            .or(default.enabled),
        pool: table
            .field("pool", pool_name(), "Only limits of one pool can be taken together.")
            .or(default.pool),
    }
}

fn quota(table: &Table) -> Quota {
    let hinted = |problem| with_same_rate(problem, table, Quota::MAX_UNITS, PERIOD);

    let algorithms = Algorithm::ALL.map(|algorithm| (algorithm.as_str(), algorithm));
    let algorithm =
        table.field("algorithm", choice(&algorithms), "How use is counted.").or(Algorithm::Gcra);

    let units = count(Quota::MAX_UNITS).map_problem(hinted);
    let limit = table.field("limit", units, ABOUT_LIMIT).required(10);

    let is_rate = algorithm != Algorithm::Concurrency;
    let period = table
        .field("period", duration(PERIOD).map_problem(hinted), "From 1s to 366d.")
        .only_if(is_rate, misfit(algorithm, "`timeout` says how long a slot can be held"))
        .required(Duration::from_mins(1));

    let capacity = declare_burst(table, algorithm).or_derived(if algorithm == Algorithm::Gcra {
        1
    } else {
        limit
    });

    let is_fixed = matches!(algorithm, Algorithm::FixedWindow(_));
    let alignment = table
        .field("align", choice(ALIGNMENTS), "Where a fixed window begins.")
        .only_if(is_fixed, misfit(algorithm, r#"only a "fixed-window" is aligned"#))
        .or(Alignment::Utc);

    let algorithm = if is_fixed { Algorithm::FixedWindow(alignment) } else { algorithm };
    Quota { algorithm, limit, capacity, period }
}

/// `None` is an unlimited tier. What a tier leaves out comes from `base`, the limit's own numbers.
fn tier(table: &Table, base: Quota) -> Option<Quota> {
    let has_numbers = table.given("limit").or(table.given("burst")).is_some();
    let limit = table
        .field("limit", count(Quota::MAX_UNITS), ABOUT_LIMIT)
        .printed_if(has_numbers)
        .or_derived(base.limit);
    let capacity = declare_burst(table, base.algorithm)
        .printed_if(has_numbers)
        .or_derived(if base.algorithm == Algorithm::Gcra { base.capacity } else { limit });

    let without_numbers = flag().unless(move |&unlimited, field| {
        (unlimited && has_numbers).then(|| {
            field
                .refuse("cannot go with `limit` or `burst`")
                .hint("keep either `unlimited` or the numbers")
        })
    });
    let unlimited = table
        .field("unlimited", without_numbers, "Nothing is counted for this tier.")
        .printed_if(!has_numbers)
        .or(false);
    if !unlimited && !has_numbers {
        table.report_missing("limit", &Setting::plain(1000));
    }
    has_numbers.then_some(Quota { limit, capacity, ..base })
}

fn declare_burst<'a>(table: &'a Table, algorithm: Algorithm) -> Declaration<'a, u64> {
    let hint = r#"only "gcra" and "token-bucket" have a burst"#;
    table
        .field("burst", count(Quota::MAX_UNITS), "The capacity of a gcra or a token-bucket.")
        .only_if(algorithm.has_burst(), misfit(algorithm, hint))
}

/// Refuses a field that the algorithm would ignore, since whoever wrote it expects some effect.
fn misfit(algorithm: Algorithm, hint: &str) -> impl Fn(&Field) -> Problem {
    move |field| {
        let cause =
            format!("`{}` does not apply to the algorithm {:?}", field.name, algorithm.as_str());
        field.refuse_name(cause).hint(hint)
    }
}

fn tier_name(field: &Field) -> Result<Key, Problem> {
    if (1..=Key::MAX_BYTES).contains(&field.name.len()) {
        return Ok(field.name.into());
    }
    Err(field.refuse_name(format!("a tier's name has 1 to {} bytes", Key::MAX_BYTES)))
}

/// As in an event, `42`, `42.0` and `"42"` are one key.
fn keys<'a>() -> Kind<'a, BTreeSet<Key>> {
    let key = |item: &Field| {
        let text = item.text("").ok().map(String::from).or_else(|| item.scalar());
        let text = text.filter(|text| text.len() <= Key::MAX_BYTES).ok_or_else(|| {
            item.expected("text of at most 1 KiB, or a list of such", r#"["internal"]"#)
        })?;
        Ok(Key::from(text.as_str()))
    };
    Kind::new(
        move |field| field.items().iter().map(key).collect(),
        |keys: &BTreeSet<Key>| Setting::list(keys.iter().map(|key| Setting::text(key.as_str()))),
        || json!({ "type": ["array", "string"], "items": { "type": ["string", "number"] } }),
    )
}

fn pool_name<'a>() -> Kind<'a, PoolName> {
    let read = |field: &Field| {
        let name = field.text(r#""render""#)?.trim().parse::<PoolName>();
        name.map_err(|error| field.refuse(format!("is wrong: {error}")))
    };
    Kind::new(read, |name| Setting::text(name.as_str()), || json!({ "type": "string" }))
}

#[cfg(test)]
mod tests;
