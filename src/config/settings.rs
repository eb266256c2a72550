//! A configuration as a list of settings with the defaults filled in, to print and to compare.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::iter::zip;
use std::time::Duration;

use super::expression::Expression;
use super::limits::{ALIGNMENTS, OVERAGES};
use super::uses::LimitUse;
use super::value::Value;
use super::{Config, Function, Storage};
use crate::limits::{Algorithm, Limit, Quota};
use crate::model::{Key, OverLimit};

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
        let mut lines =
            changes_of_all("functions", &old.functions, &self.functions, Function::settings);
        lines.extend(changes_of_all("limits", &old.limits.0, &self.limits.0, limit_settings));
        lines.extend(changes("storage", old.storage.settings(), self.storage.settings()));
        lines
    }
}

fn changes_of_all<Name: Ord + fmt::Display, T>(
    kind: &str,
    old: &BTreeMap<Name, T>,
    new: &BTreeMap<Name, T>,
    settings: fn(&T) -> Settings<'_>,
) -> Vec<String> {
    let of_one = |name| match (format!("{kind}.{name}"), old.get(name), new.get(name)) {
        (table, Some(old), Some(new)) => changes(&table, settings(old), settings(new)),
        (table, None, _) => vec![format!("{table}: added")],
        (table, _, None) => vec![format!("{table}: removed")],
    };
    BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter().flat_map(of_one).collect()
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
        for (name, limit) in &self.limits.0 {
            writeln!(f, "[limits.{name}]")?;
            write_settings(f, limit_settings(limit))?;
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
            ("worker.max_duration", worker.and_then(|worker| worker.max_duration).map(duration)),
            ("worker.attempts", worker.map(|worker| plain(worker.attempts))),
            ("worker.backoff", worker.map(|worker| duration(worker.backoff))),
            ("worker.max_in_flight", worker.map(|worker| plain(worker.max_in_flight))),
            ("limits", list(self.limits.iter().map(|it| limit_use(it)), "[", "]")),
        ]
    }
}

fn limit_use(LimitUse { name, partition, tier, weight }: &LimitUse) -> String {
    inline([
        ("name", Some(quoted(name.as_str()))),
        ("partition", partition.as_ref().map(Setting::Computed)),
        ("tier", tier.as_ref().map(Setting::Computed)),
        ("weight", Some(computed_or(weight, 1, Value::to_weight))),
    ])
}

fn limit_settings(limit: &Limit) -> Settings<'_> {
    let Quota { algorithm, period, .. } = limit.quota;
    let is_rate = !limit.quota.is_concurrency();
    let burst = |quota: &Quota| algorithm.has_burst().then(|| plain(quota.capacity));
    let tier = |(name, quota): (&Key, &Option<Quota>)| {
        let fields = match quota {
            Some(quota) => inline([("limit", Some(plain(quota.limit))), ("burst", burst(quota))]),
            None => inline([("unlimited", Some(plain(true)))]),
        };
        format!(
            "{} = {fields}",
            serde_json::Value::from(name.as_str()).to_string().replace('\u{7f}', r"\u007f")
        )
    };
    let align = ALIGNMENTS.iter().find(|(_, it)| algorithm == Algorithm::FixedWindow(*it));
    let overage = OVERAGES.iter().find(|(_, it)| is_rate && *it == limit.overage);
    vec![
        ("algorithm", Some(quoted(algorithm.as_str()))),
        ("limit", Some(plain(limit.quota.limit))),
        ("period", is_rate.then(|| duration(period))),
        ("burst", burst(&limit.quota)),
        ("align", align.map(|(word, _)| quoted(word))),
        ("overage", overage.map(|(word, _)| quoted(word))),
        ("timeout", Some(duration(limit.timeout))),
        ("tiers", list(limit.tiers.iter().map(tier), "{ ", " }")),
        ("exempt", list(limit.exempt.iter().map(|it| quoted(it.as_str()).to_string()), "[", "]")),
        ("enabled", Some(plain(limit.enabled))),
        ("pool", Some(quoted(limit.pool.as_str()))),
    ]
}

/// Unset if it is empty.
fn list(items: impl Iterator<Item = String>, open: &str, close: &str) -> Option<Setting<'static>> {
    let items = Vec::from_iter(items);
    (!items.is_empty()).then(|| plain(format!("{open}{}{close}", items.join(", "))))
}

fn inline<const N: usize>(fields: [(&str, Option<Setting>); N]) -> String {
    let set = fields.into_iter().filter_map(|(name, value)| Some(format!("{name} = {}", value?)));
    format!("{{ {} }}", Vec::from_iter(set).join(", "))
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
