//! A configuration as a list of settings with the defaults filled in, to print and to compare.

use std::collections::BTreeSet;
use std::fmt;
use std::iter::zip;
use std::time::Duration;

use super::expression::Expression;
use super::value::Value;
use super::{Config, Function, Storage};
use crate::model::OverLimit;

/// Every field of a table, in a fixed order; `None` where it is unset and has no default.
type Settings<'a> = Vec<(&'static str, Option<Setting<'a>>)>;

#[derive(PartialEq)]
enum Setting<'a> {
    /// TOML, in the one spelling that this file gives each value.
    Plain(String),
    Computed(&'a Expression),
}

impl Config {
    /// A line for each difference, like `functions.f.throttle.limit: 1 -> 2`.
    pub fn changes_from(&self, old: &Self) -> Vec<String> {
        let names = BTreeSet::from_iter(old.functions.keys().chain(self.functions.keys()));
        let mut lines = Vec::new();
        for name in names {
            let table = format!("functions.{name}");
            match (old.functions.get(name), self.functions.get(name)) {
                (Some(old), Some(new)) => {
                    lines.extend(changes(&table, old.settings(), new.settings()))
                }
                (None, _) => lines.push(format!("{table}: added")),
                (_, None) => lines.push(format!("{table}: removed")),
            }
        }
        lines.extend(changes("storage", old.storage.settings(), self.storage.settings()));
        lines
    }
}

fn changes(table: &str, old: Settings, new: Settings) -> Vec<String> {
    let show = |setting: Option<Setting>| setting.map_or("unset".into(), |set| set.to_string());
    zip(old, new)
        .filter(|(old, new)| old != new)
        .map(|((field, old), (_, new))| format!("{table}.{field}: {} -> {}", show(old), show(new)))
        .collect()
}

/// TOML that parses back to the same configuration.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, function) in &self.functions {
            writeln!(f, "[functions.{name}]")?;
            write_settings(f, function.settings())?;
            writeln!(f)?;
        }
        writeln!(f, "[storage]")?;
        write_settings(f, self.storage.settings())
    }
}

fn write_settings(f: &mut fmt::Formatter<'_>, settings: Settings) -> fmt::Result {
    settings
        .into_iter()
        .filter_map(|(field, setting)| Some((field, setting?)))
        .try_for_each(|(field, setting)| writeln!(f, "{field} = {setting}"))
}

impl fmt::Display for Setting<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(toml) => f.write_str(toml),
            Self::Computed(expression) => quoted(expression.source()).fmt(f),
        }
    }
}

impl Function {
    fn settings(&self) -> Settings<'_> {
        let (rate, worker) = (self.policy.rate, self.policy.worker);
        let on = Vec::from_iter(self.on.iter().map(|pattern| quoted(pattern.as_str()).to_string()));
        let over_limit = match self.policy.over_limit {
            OverLimit::Delay => "delay",
            OverLimit::Reject => "reject",
        };
        vec![
            ("on", Some(plain(format!("[{}]", on.join(", "))))),
            ("if", Some(computed_or(&self.condition, true, Value::to_bool))),
            ("throttle.limit", rate.map(|rate| plain(rate.limit))),
            ("throttle.period", rate.map(|rate| duration(rate.period))),
            ("throttle.burst", rate.map(|rate| plain(rate.burst))),
            ("throttle.key", self.key.as_ref().map(Setting::Computed)),
            ("throttle.weight", rate.map(|_| computed_or(&self.weight, 1, Value::to_weight))),
            ("priority", Some(computed_or(&self.priority, 0, Value::to_priority))),
            ("exempt", Some(computed_or(&self.exempt, false, Value::to_bool))),
            ("over_limit", Some(quoted(over_limit))),
            ("max_wait", self.policy.max_wait.map(duration)),
            ("max_waiting", self.policy.max_waiting.map(plain)),
            ("worker.concurrency", worker.and_then(|worker| worker.concurrency).map(plain)),
            ("worker.timeout", worker.map(|worker| duration(worker.timeout))),
            ("worker.attempts", worker.map(|worker| plain(worker.attempts))),
            ("worker.backoff", worker.map(|worker| duration(worker.backoff))),
            ("worker.max_in_flight", worker.map(|worker| plain(worker.max_in_flight))),
        ]
    }
}

impl Storage {
    fn settings(&self) -> Settings<'static> {
        vec![
            ("runs_max_age", Some(duration(self.runs_max_age))),
            ("dead_max_age", Some(duration(self.dead_max_age))),
            ("duplicate_window", Some(duration(self.duplicate_window))),
            ("events_max_bytes", self.events_max_bytes.map(size)),
            ("waiting_max_bytes", self.waiting_max_bytes.map(size)),
            ("runs_max_bytes", self.runs_max_bytes.map(size)),
            ("dead_max_bytes", self.dead_max_bytes.map(size)),
        ]
    }
}

fn plain<'a>(value: impl ToString) -> Setting<'a> {
    Setting::Plain(value.to_string())
}

/// Unusual characters go in double quotes, where a terminal's escapes for them keep their meaning.
fn quoted(text: &str) -> Setting<'static> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return plain(toml::Value::from(text));
    }
    plain(serde_json::Value::from(text).to_string().replace('\u{7f}', r"\u007f"))
}

/// A constant is shown by its effect, which also makes a default that is spelled out no change.
fn computed_or<T: ToString>(
    expression: &Option<Expression>,
    default: T,
    effect: fn(&Value) -> Option<T>,
) -> Setting<'_> {
    let Some(expression) = expression else { return plain(default) };
    expression.constant().and_then(effect).map_or(Setting::Computed(expression), plain)
}

fn duration(duration: Duration) -> Setting<'static> {
    quoted(&spell_duration(duration))
}

fn size(bytes: u64) -> Setting<'static> {
    use bytesize::{GB, GIB, MB, MIB};
    let units = [(GIB, "GiB"), (GB, "GB"), (MIB, "MiB"), (MB, "MB")];
    match units.iter().find(|(unit, _)| bytes.is_multiple_of(*unit)) {
        Some((unit, name)) => quoted(&format!("{} {name}", bytes / unit)),
        None => plain(bytes),
    }
}

/// Like `90s` or `60d`: humantime's own spelling would bring in months of 30.44 days.
pub fn spell_duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "d"), (3_600, "h"), (60, "m"), (1, "s")];
    match units.iter().find(|(unit, _)| seconds.is_multiple_of(*unit)) {
        Some((unit, name)) if seconds > 0 && duration.subsec_nanos() == 0 => {
            format!("{}{name}", seconds / unit)
        }
        _ => humantime::format_duration(duration).to_string(),
    }
}
