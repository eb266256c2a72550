//! The JSON Schema of `weir.toml`.
//!
//! It gives editors the fields and their meaning. Only the parser checks expressions and durations.

use serde_json::{Value, json};

use super::Storage;
use super::settings::spell_duration;
use crate::model::{Rate, WorkerPolicy};

pub fn json_schema() -> Value {
    let mut schema = table(
        "The configuration of Weir, a throttling queue for NATS.",
        json!({
            "functions": named("The functions, by name.", function()),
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
            "attempts": by_default(attempts, units("Failures until the run is dead as `failed`.")),
            "backoff": by_default(backoff, duration("The first pause between attempts.")),
            "max_in_flight":
                by_default(max_in_flight, units("Unfinished runs of the function on one node.")),
        }),
    )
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
    use crate::config::schema::{FUNCTION_FIELDS, STORAGE_FIELDS, THROTTLE_FIELDS, WORKER_FIELDS};

    #[test]
    fn it_has_the_fields_that_the_parser_knows() {
        for (table, known) in [
            (function(), FUNCTION_FIELDS),
            (throttle(), THROTTLE_FIELDS),
            (worker(), WORKER_FIELDS),
            (storage(), STORAGE_FIELDS),
        ] {
            let described = table["properties"].as_object().unwrap().keys().map(String::as_str);
            assert_eq!(BTreeSet::from_iter(described), BTreeSet::from_iter(known.iter().copied()));
        }
    }
}
