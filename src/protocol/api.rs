//! The JSON of the API's requests and replies. The doc comments of these types, and of those in
//! `limits`, `records` and `reports`, are the descriptions in the OpenAPI document.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa::ToSchema;

#[cfg(feature = "server")]
use super::peer::Counts;
use super::schemas::TextOrNumber;
use crate::model::{Blocker, Key, NodeId, RunId, Time, parse_duration};
use crate::throttle::RunResult;

#[derive(Debug, Deserialize, ToSchema)]
pub struct Empty {}

#[cfg(feature = "server")]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NodesReply {
    /// JetStream takes writes, every shard is served, and so is the router.
    pub ready: bool,
    pub shards: u16,
    pub nodes: Vec<NodeSummary>,
    /// As in `status`, but also while shards cannot answer.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[cfg(feature = "server")]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeSummary {
    pub id: NodeId,
    /// How many it is serving.
    pub shards: u16,
    pub router: bool,
    pub answering: bool,
    pub counts: Counts,
    /// How long its latest commits have taken.
    pub commit_ms: f64,
}

// Requests refuse unknown fields: a misspelt `key` would otherwise mean all keys.

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SubmitRequest {
    pub function: String,
    #[schema(value_type = Option<Value>)]
    pub data: Option<Box<RawValue>>,
    pub id: Option<String>,
    /// Headers for the run. Their names may not begin with `Nats-` or `Weir-`.
    pub headers: Option<BTreeMap<String, String>>,
    /// For a function with `worker`: how long to wait for the run's end, up to 5 minutes.
    #[serde(default, deserialize_with = "duration")]
    #[schema(value_type = Option<TextOrNumber>, example = "30s")]
    pub wait: Option<Duration>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct SubmitReply {
    pub run_id: RunId,
    pub state: RunState,
    pub blockers: Vec<Blocker>,
    /// Why the run is dead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Only for a run that is done.
    #[serde(flatten)]
    pub result: Option<ResultReport>,
}

#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RunState {
    Admitted,
    Waiting,
    Rejected,
    /// Only with `wait`.
    Done,
    /// Only with `wait`.
    Dead,
}

/// The body of a worker's reply.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ResultReport {
    /// The body, if it is JSON.
    #[serde(default, deserialize_with = "flattened_json")]
    #[schema(value_type = Option<Value>)]
    pub result: Option<Box<RawValue>>,
    /// Any other body that is not empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result_base64: Option<String>,
    /// The worker has replied with more than this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub result_cut: bool,
}

impl ResultReport {
    /// Cuts the result, unless it fits so many bytes of JSON.
    pub fn of(whole: &RunResult, room: usize) -> Self {
        let text = whole.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&whole.body);
        let is_whole = !whole.is_cut && text.len() <= room;
        if let Some(json) = is_whole.then(|| json_for_reply(text)).flatten() {
            return Self { result: Some(json), ..Self::default() };
        }
        let RunResult { body, is_cut, .. } = whole.cut_to(room / 4 * 3);
        let result_base64 = (!body.is_empty()).then(|| BASE64_STANDARD.encode(body));
        Self { result: None, result_base64, result_cut: is_cut }
    }

    /// For a run that is done, and whose result nobody has kept.
    pub fn unknown() -> Self {
        Self { result_cut: true, ..Self::default() }
    }
}

/// The text on one line, if it is JSON that a reader of the reply can parse.
fn json_for_reply(text: &[u8]) -> Option<Box<RawValue>> {
    let json: &RawValue = serde_json::from_slice(text).ok()?;
    // Parsers have a limit on depth, and a reply holds its results a few levels down.
    serde_json::from_str::<Value>(&format!("[[[[{json}]]]]")).ok()?;
    RawValue::from_string(json.get().replace(['\n', '\r'], " ")).ok()
}

/// For `cooldown`, `pause`, `resume` and `reset`.
#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ControlRequest {
    pub function: Option<String>,
    pub limit: Option<String>,
    #[serde(default, deserialize_with = "given_key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub partition: Option<Key>,
    #[serde(default, deserialize_with = "given_key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub key: Option<Key>,
    #[serde(default, deserialize_with = "duration")]
    #[schema(value_type = Option<TextOrNumber>, example = "90s")]
    pub duration: Option<Duration>,
    /// For `resume`: also end the pauses and cooldowns of the target's single keys or partitions.
    pub all: Option<bool>,
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct ControlReply {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition: Option<Key>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Key>,
    /// When the cooldown ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CancelRequest {
    pub run_id: Option<RunId>,
    pub function: Option<String>,
    #[serde(default, deserialize_with = "given_key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub key: Option<Key>,
    /// Instead of a key: the runs with this label, in all keys.
    #[serde(default, deserialize_with = "label")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub label: Option<Key>,
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct CancelReply {
    pub cancelled: u64,
    /// False if the count may be too low, because some stored events were in no line yet. Their runs
    /// are cancelled too.
    pub complete: bool,
    /// A worker has the run that `run_id` names. That attempt may finish, and no other follows it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub under_way: bool,
}

/// Serde has parsed the fields of a flattened struct already, so their text must be made again.
fn flattened_json<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Box<RawValue>>, D::Error> {
    let value = Option::<Value>::deserialize(deserializer)?;
    value.map(|it| serde_json::value::to_raw_value(&it).map_err(D::Error::custom)).transpose()
}

/// Reads the key of a verb that changes things, where a null must not come to mean every key.
pub(super) fn given_key<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Key>, D::Error> {
    let refusal = || {
        D::Error::custom(r#"null is no key: leave it out for all, or give "" for the empty one"#)
    };
    key(deserializer)?.ok_or_else(refusal).map(Some)
}

/// Reads a label, which is spelled like a key. Neither null nor "" may come to mean every run.
pub(super) fn label<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Key>, D::Error> {
    let label = key(deserializer)?.filter(|label| !label.is_empty());
    label.ok_or_else(|| D::Error::custom("a label cannot be null or empty")).map(Some)
}

/// Reads the label of a verb that only looks, where a null is as good as none.
pub(super) fn optional_label<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Key>, D::Error> {
    match key(deserializer)? {
        Some(label) if label.is_empty() => Err(D::Error::custom("a label cannot be empty")),
        label => Ok(label),
    }
}

/// Reads a key. As in an event, `42`, `42.0` and `"42"` are one key.
pub fn key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Key>, D::Error> {
    let text = match Value::deserialize(deserializer)? {
        Value::Null => return Ok(None),
        Value::String(text) => text,
        Value::Number(number) if number.is_f64() => {
            (number.as_f64().unwrap_or_default() + 0.0).to_string()
        }
        scalar @ (Value::Number(_) | Value::Bool(_)) => scalar.to_string(),
        _ => return Err(D::Error::custom("a key is text or a number")),
    };
    if text.len() > Key::MAX_BYTES {
        return Err(D::Error::custom(format!("a key is at most {} bytes", Key::MAX_BYTES)));
    }
    Ok(Some(text.as_str().into()))
}

pub(super) fn duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    spelled(deserializer)?.map(|text| parse_duration(&text).map_err(D::Error::custom)).transpose()
}

/// Reads text, or a number as its digits.
pub(super) fn spelled<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    })
}
