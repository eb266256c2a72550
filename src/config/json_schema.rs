//! The JSON Schema of `weir.toml`.
//!
//! It gives editors the fields and their meaning. Only the parser checks expressions and durations.

use serde_json::{Value, json};

use super::Storage;
use super::settings::spell_duration;
use crate::limits::{Algorithm, Limit, Quota};
use crate::model::{Rate, WorkerPolicy};

pub fn json_schema() -> Value {
    let mut schema = table(
        "The configuration of Weir, a throttling queue for NATS.",
        json!({
            "functions": named("The functions, by name.", function()),
            "limits": named("The budgets that functions and outside callers share.", limit()),
            "defaults": table("What every function has.", json!({ "limits": limit_uses() })),
            "storage": storage(),
        }),
    );
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "weir.toml".into();
    schema
}

fn function() -> Value {
    table(
        "A named piece of work. An event starts one run of each function that it matches.",
        json!({
            "on": {
                "description": "An event name, or a list of them. A trailing * matches any rest.",
                "type": ["string", "array"],
                "items": { "type": "string" },
            },
            "if": expression("An event for which this is false starts no run.", "boolean"),
            "throttle": throttle(),
            "priority": expression("Higher goes first; equals go in order.", "number"),
            "exempt": expression("A run for which this is true skips the throttle.", "boolean"),
            "over_limit": choice(
                "Whether a run that cannot start at once waits, or is dead as `rejected`.",
                &["delay", "reject"],
            ),
            "max_wait": duration("A run that waits longer is dead as `expired`."),
            "max_waiting": count(
                "The length of a key's line. Newer runs are dead as `overflow`.",
                i64::MAX as u64,
            ),
            "worker": worker(),
            "limits": limit_uses(),
        }),
    )
}

fn throttle() -> Value {
    let mut throttle = table(
        "A rate for each key.",
        json!({
            "limit": units("Units in each period."),
            "period": duration("From 1s to 7d."),
            "burst": by_default(1, units("The bucket's whole capacity.")),
            "key": expression("Each key has its own bucket and its own line.", "number"),
            "weight": by_default(1, expression("The units that a run spends.", "number")),
        }),
    );
    throttle["required"] = json!(["limit", "period"]);
    throttle
}

fn worker() -> Value {
    let WorkerPolicy { timeout, attempts, backoff, max_in_flight, .. } = WorkerPolicy::default();
    let [timeout, backoff] = [timeout, backoff].map(spell_duration);
    table(
        "Sends runs as requests on weir.work.<function>, and retries those that fail.",
        json!({
            "concurrency": units("Unfinished runs of one key."),
            "timeout": by_default(timeout, duration("How long a worker may stay silent.")),
            "max_duration": duration("How long an attempt may take, whatever its progress."),
            "attempts": by_default(attempts, units("Failures until the run is dead as `failed`.")),
            "backoff": by_default(backoff, duration("The first pause between attempts.")),
            "max_in_flight":
                by_default(max_in_flight, units("Unfinished runs of the function on one node.")),
        }),
    )
}

fn limit_uses() -> Value {
    json!({
        "description": "Named limits of one pool. A run takes them all or none.",
        "type": "array",
        "items": { "anyOf": [{ "type": "string" }, limit_use()] },
    })
}

fn limit_use() -> Value {
    let mut limit_use = table(
        "What a run takes of one named limit.",
        json!({
            "name": { "description": "Of a table under [limits].", "type": "string" },
            "partition": expression("Each partition has its own bucket.", "number"),
            "tier": expression("Chooses among the limit's tiers.", "number"),
            "weight": by_default(1, expression("The units that a run reserves.", "number")),
        }),
    );
    limit_use["required"] = json!(["name"]);
    limit_use
}

fn limit() -> Value {
    let timeout = duration("How long a lease can be settled, and holds a concurrency slot.");
    let mut limit = table(
        "A budget, with one bucket for each partition.",
        json!({
            "algorithm": choice("How use is counted.", &Algorithm::ALL.map(Algorithm::as_str)),
            "limit": count("Units in each period, or concurrency slots.", Quota::MAX_UNITS),
            "period": duration("From 1s to 366d."),
            "burst": count("The capacity of a gcra or a token-bucket.", Quota::MAX_UNITS),
            "align": choice("Where a fixed window begins.", &["utc", "first-use"]),
            "timeout": by_default(spell_duration(Limit::DEFAULT_TIMEOUT), timeout),
            "overage": choice("What becomes of real use above the estimate.", &["charge", "debt", "forgive"]),
            "tiers": {
                "description": "Other numbers, by the tier's name.",
                "type": "object",
                "additionalProperties": tier(),
            },
            "exempt": {
                "description": "Partitions that are never limited.",
                "type": ["array", "string"],
                "items": { "type": ["string", "number"] },
            },
            "enabled": by_default(true, flag("False lets everything through.")),
            "pool": by_default("default", json!({
                "description": "Only limits of one pool can be taken together.",
                "type": "string",
            })),
        }),
    );
    limit["required"] = json!(["limit"]);
    limit
}

fn tier() -> Value {
    table(
        "The numbers of one tier.",
        json!({
            "limit": count("Units in each period, or concurrency slots.", Quota::MAX_UNITS),
            "burst": count("The capacity of a gcra or a token-bucket.", Quota::MAX_UNITS),
            "unlimited": flag("Nothing is counted for this tier."),
        }),
    )
}

fn flag(description: &str) -> Value {
    json!({ "description": description, "type": ["boolean", "string"] })
}

fn storage() -> Value {
    let Storage { runs_max_age, dead_max_age, duplicate_window, .. } = Storage::default();
    let [runs, dead, window] = [runs_max_age, dead_max_age, duplicate_window].map(spell_duration);
    table(
        "How much the streams keep, and for how long.",
        json!({
            "runs_max_age": by_default(runs, duration("How long an admitted run is kept.")),
            "dead_max_age": by_default(dead, duration("How long a dead letter is kept.")),
            "duplicate_window":
                by_default(window, duration("How long a repeated Nats-Msg-Id is ignored.")),
            "events_max_bytes": size("Room for incoming events. Past it, new ones are refused."),
            "waiting_max_bytes": size("Room for waiting runs. Past it, events stay unrouted."),
            "runs_max_bytes": size("Room for admitted runs. Past it, the oldest go."),
            "dead_max_bytes": size("Room for dead letters. Past it, the oldest go."),
        }),
    )
}

fn table(description: &str, fields: Value) -> Value {
    json!({
        "description": description,
        "type": "object",
        "properties": fields,
        "additionalProperties": false,
    })
}

fn named(description: &str, each: Value) -> Value {
    json!({
        "description": description,
        "type": "object",
        "propertyNames": { "pattern": "^[A-Za-z0-9_-]{1,128}$" },
        "additionalProperties": each,
    })
}

fn by_default(default: impl Into<Value>, mut field: Value) -> Value {
    field["default"] = default.into();
    field
}

/// The first option is the default.
fn choice(description: &str, options: &[&str]) -> Value {
    json!({ "description": description, "enum": options, "default": options[0] })
}

fn count(description: &str, most: u64) -> Value {
    json!({
        "description": description,
        "type": ["integer", "string"],
        "minimum": 1,
        "maximum": most,
        "pattern": "^ *[0-9]+ *$",
    })
}

fn units(description: &str) -> Value {
    count(description, Rate::MAX_UNITS.into())
}

fn expression(description: &str, constant: &str) -> Value {
    let description = format!("{description} A CEL expression over `event`, or a {constant}.");
    json!({ "description": description, "type": ["string", constant] })
}

fn duration(description: &str) -> Value {
    let description = format!(r#"{description} Like "90s" or "1h30m", or a number of seconds."#);
    json!({ "description": description, "type": ["string", "number"], "minimum": 0 })
}

fn size(description: &str) -> Value {
    let description = format!(r#"{description} Like "10 GiB", or a number of bytes."#);
    json!({ "description": description, "type": ["string", "integer"] })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::limits::{LIMIT_FIELDS, TIER_FIELDS};
    use crate::config::schema::{FUNCTION_FIELDS, STORAGE_FIELDS, THROTTLE_FIELDS, WORKER_FIELDS};
    use crate::config::uses::USE_FIELDS;

    #[test]
    fn it_has_the_fields_that_the_parser_knows() {
        for (table, known) in [
            (function(), FUNCTION_FIELDS),
            (throttle(), THROTTLE_FIELDS),
            (worker(), WORKER_FIELDS),
            (storage(), STORAGE_FIELDS),
            (limit(), LIMIT_FIELDS),
            (tier(), TIER_FIELDS),
            (limit_use(), USE_FIELDS),
        ] {
            let described = table["properties"].as_object().unwrap().keys().map(String::as_str);
            assert_eq!(BTreeSet::from_iter(described), BTreeSet::from_iter(known.iter().copied()));
        }
    }
}
