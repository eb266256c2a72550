//! The JSON of `audit`, `dead`, `replay` and `purge`.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::api::{given_key, key, label, optional_label, spelled};
use super::schemas::TextOrNumber;
use crate::model::{Blocker, DeadReason, FunctionName, Key, LimitName, RunId, Time};

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AuditRequest {
    /// An age such as `2h` or in seconds, or a time.
    #[serde(default, deserialize_with = "spelled")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub since: Option<String>,
    /// The `next` of an earlier reply.
    pub before: Option<u64>,
    pub function: Option<String>,
    pub limit: Option<AuditLimit>,
    /// 100 by default, and at most 1,000.
    pub count: Option<usize>,
}

/// A named limit. A number is taken for `count`, as in most other APIs.
#[derive(Debug, Deserialize, ToSchema)]
#[serde(untagged, expecting = "`limit` is the name of a limit, or a count")]
pub enum AuditLimit {
    Name(String),
    Count(usize),
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct AuditReply {
    /// The newest first.
    pub entries: Vec<AuditEntry>,
    /// The `before` of the next page, if there are older entries to search.
    pub next: Option<u64>,
}

/// It is stored too, so new fields go last and have a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub when: Time,
    /// A verb, `rejected`, `overflow` or `loss`.
    pub what: String,
    pub why: Option<String>,
    pub function: Option<FunctionName>,
    pub key: Option<Key>,
    pub details: Vec<String>,
    /// What turned runs away.
    pub blockers: Vec<Blocker>,
    #[serde(default)]
    pub limit: Option<LimitName>,
    #[serde(default)]
    pub partition: Option<Key>,
}

impl AuditEntry {
    pub fn new(what: &str, when: Time) -> Self {
        Self { when, what: what.into(), ..Self::default() }
    }
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeadRequest {
    pub reason: Option<DeadReason>,
    pub function: Option<String>,
    #[serde(default, deserialize_with = "key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub key: Option<Key>,
    #[serde(default, deserialize_with = "optional_label")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub label: Option<Key>,
    /// Only letters with a lower sequence.
    pub before: Option<u64>,
    /// 50 by default, and at most 1,000.
    pub count: Option<usize>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct DeadReply {
    /// The newest first.
    pub letters: Vec<DeadLetter>,
    /// The `before` of the next page, if there are older letters to search.
    pub next: Option<u64>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct DeadLetter {
    /// In the dead stream.
    pub sequence: u64,
    pub at: Time,
    pub reason: String,
    pub error: Option<String>,
    pub function: Option<String>,
    pub key: Option<Key>,
    pub run_id: Option<RunId>,
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub label: Option<Key>,
    /// The start of the body, as text.
    pub preview: String,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplayRequest {
    /// Of the dead letter.
    pub sequence: u64,
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct ReplayReply {
    pub run_id: Option<RunId>,
}

/// It needs at least one of `function`, `key`, `reason` and `before`.
#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PurgeRequest {
    pub function: Option<String>,
    #[serde(default, deserialize_with = "given_key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub key: Option<Key>,
    #[serde(default, deserialize_with = "label")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub label: Option<Key>,
    /// Only runs that are dead for this reason.
    pub reason: Option<DeadReason>,
    /// Only runs that ended before then: a time, or an age such as `30d`.
    #[serde(default, deserialize_with = "spelled")]
    pub before: Option<String>,
    /// The `next` of an earlier reply.
    pub after: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct PurgeReply {
    /// The dead letters and the entries of the history together.
    pub purged: u64,
    pub letters: u64,
    pub history: u64,
    /// If the call's time was up first: the `after` with which to go on.
    pub next: Option<String>,
}
