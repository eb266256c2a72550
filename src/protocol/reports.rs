//! The JSON of `status`, `list` and `explain`.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::api::{ResultReport, key, optional_label, spelled};
use super::cursor::Cursor;
use super::limits::{LimitReport, LimitSummary, PartitionReport};
use super::schemas::TextOrNumber;
use crate::model::{Blocker, FunctionName, Key, RateInForce, RunId, Time};

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct StatusRequest {
    /// Without it, the reply is the overview.
    pub function: Option<String>,
    #[serde(default, deserialize_with = "key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub key: Option<Key>,
    /// Instead of a key: the runs with this label, in all keys.
    #[serde(default, deserialize_with = "optional_label")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub label: Option<Key>,
    /// A named limit, instead of a function.
    pub limit: Option<String>,
    #[serde(default, deserialize_with = "key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub partition: Option<Key>,
    /// By default, that of the partition's latest claim.
    #[serde(default, deserialize_with = "key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub tier: Option<Key>,
    /// For the overview: the `next` of an earlier reply.
    pub after: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
#[serde(untagged)]
pub enum StatusReply {
    Overview(Overview),
    Function(FunctionStatus),
    Key(KeyStatus),
    Label(LabelStatus),
    Limit(LimitReport),
    Partition(PartitionReport),
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Overview {
    pub at: Time,
    /// Of the configuration.
    pub revision: u64,
    /// Every shard answered. Otherwise the figures are too low.
    pub complete: bool,
    /// Stored events whose runs are in no line yet.
    pub router_lag: u64,
    pub functions: Vec<FunctionSummary>,
    pub limits: Vec<LimitSummary>,
    #[serde(flatten)]
    pub problems: Problems,
    /// The `after` of the next page, if the functions and the limits do not fit one message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// What an operator should look into.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Problems {
    /// How long the latest commits have taken, on the node where they are slowest.
    pub commit_ms: f64,
    /// What is wrong, in words.
    pub warnings: Vec<String>,
    /// Expressions that have failed in the last 24 hours, the latest first.
    pub failures: Vec<FailingExpression>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FailingExpression {
    pub function: FunctionName,
    /// Like `throttle.key` or `limits.tenant-daily.partition`.
    pub setting: String,
    /// Of the latest failure. It names the event's field, and holds none of its data.
    pub cause: String,
    /// Since the nodes started.
    pub count: u64,
    pub last_at: Time,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct FunctionSummary {
    pub function: FunctionName,
    pub throttle: Option<Throttle>,
    pub worker: bool,
    pub waiting: u64,
    pub running: u64,
    /// Keys with waiting or running runs.
    pub active_keys: u64,
    /// Keys with an override.
    #[serde(default)]
    pub overrides: u64,
    /// Keys that are slower than their ceiling, because of what `adaptive` has learned.
    #[serde(default)]
    pub learned: u64,
    /// When the event of the run that has waited longest was stored.
    pub waiting_since: Option<Time>,
    /// The key of that run.
    pub oldest_key: Option<Key>,
    /// A pause or a cooldown of the whole function, or its lack of workers.
    pub blockers: Vec<Blocker>,
    /// A counter for rates. It drops when a shard moves.
    pub arrived: u64,
    /// A counter for rates. It drops when a shard moves.
    pub admitted: u64,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Throttle {
    pub limit: u32,
    pub period: String,
    pub burst: u32,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct FunctionStatus {
    pub at: Time,
    #[serde(flatten)]
    pub summary: FunctionSummary,
    /// The 20 keys with the most unfinished runs, the busiest first, and then empty ones on hold.
    pub keys: Vec<KeyStatus>,
    #[serde(flatten)]
    pub problems: Problems,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct KeyStatus {
    pub at: Time,
    pub function: FunctionName,
    pub key: Key,
    pub waiting: u64,
    pub running: u32,
    /// Null if the key has no throttle.
    pub rate: Option<RateInForce>,
    /// Whole units that the throttle and the named limits leave. Null if neither counts.
    pub remaining: Option<u64>,
    /// What holds up the next run.
    pub blockers: Vec<Blocker>,
    /// When the head starts, or in an empty line a run sent now. Null if time alone won't start it.
    pub next_at: Option<Time>,
    /// When the last waiting run starts.
    pub drained_at: Option<Time>,
    /// More than the key's throttle has a say in these two times.
    pub estimate: bool,
    pub waiting_since: Option<Time>,
    /// How long the latest commits of the key's node have taken.
    pub commit_ms: f64,
    /// Why they keep the key under its rate, if they do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slowed_by_commits: Option<String>,
    /// The run that has failed and pauses the key, under `on_failure = "pause"`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed_run: Option<RunId>,
    /// That run's error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct LabelStatus {
    pub at: Time,
    pub function: FunctionName,
    pub label: Key,
    pub waiting: u64,
    pub running: u64,
    /// Keys with unfinished runs of this label.
    pub active_keys: u64,
    /// When the last waiting run starts. Null if none waits, or if time alone won't start one.
    pub drained_at: Option<Time>,
    /// More than the keys' throttles have a say in that time.
    pub estimate: bool,
    /// What holds up that last run.
    pub blockers: Vec<Blocker>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ListRequest {
    pub function: String,
    /// By default, every key.
    #[serde(default, deserialize_with = "key")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub key: Option<Key>,
    /// Instead of a key: the runs with this label, in all keys.
    #[serde(default, deserialize_with = "optional_label")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub label: Option<Key>,
    pub after: Option<Cursor>,
    /// 50 by default, and at most 1,000.
    pub count: Option<usize>,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ListReply {
    pub at: Time,
    pub waiting: u64,
    /// By key, and within a key in the order in which they will start.
    pub runs: Vec<RunReport>,
    /// Runs that a worker has, that back off, or that are passed over and about to expire.
    pub started: Vec<RunReport>,
    /// The `after` of the next page, if there is one.
    pub next: Option<Cursor>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct RunReport {
    pub run_id: RunId,
    pub key: Key,
    pub enqueued_at: Time,
    /// The event's name, unless the run was started directly.
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub label: Option<Key>,
    #[serde(flatten)]
    pub prospect: Prospect,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Prospect {
    pub state: State,
    /// The head is 1.
    pub position: Option<u64>,
    /// Null if time alone won't start it.
    pub eta: Option<Time>,
    /// More than the key's throttle has a say in `eta`.
    pub estimate: bool,
    /// When `max_wait` or `give_up_after` ends it, unless it starts or finishes first.
    pub expires_at: Option<Time>,
    /// Attempts that have failed.
    pub failures: u32,
    /// Attempts so far, with one that is under way. A 429 uses none.
    #[serde(default)]
    pub attempts: u32,
    /// What the last failed attempt ended with, or why the run is dead.
    pub last_error: Option<String>,
    pub blockers: Vec<Blocker>,
    /// What held it up when it began to wait.
    pub first_blockers: Vec<Blocker>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Its event is stored, and the router has not come to it yet.
    Unrouted,
    Waiting,
    /// A worker has it.
    Running,
    /// An attempt has failed, and the next is not due yet.
    BackingOff,
    /// It has started, and no worker has it any more. In a preview: it would start at once.
    Admitted,
    /// Only in a preview: it could neither start nor wait.
    Rejected,
    Dead,
    /// Only with `history`: a worker has done it.
    Done,
    /// Only with `history`: the function's `if` was false for the event.
    Filtered,
    /// It was admitted or is dead, and a search of the dead letters cannot tell which.
    #[default]
    Gone,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ExplainRequest {
    pub run_id: Option<RunId>,
    /// The runs of the events with this id, in the functions with `history`.
    #[serde(default, deserialize_with = "spelled")]
    #[schema(value_type = Option<TextOrNumber>)]
    pub event_id: Option<String>,
    /// With `data`, for a preview that spends nothing. With `event_id`, only this one's runs.
    pub function: Option<String>,
    #[schema(value_type = Option<serde_json::Value>)]
    pub data: Option<Box<RawValue>>,
}

#[derive(Debug, Serialize, ToSchema)]
#[serde(untagged)]
pub enum ExplainReply {
    Run(Box<Explanation>),
    Event(EventRuns),
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct EventRuns {
    pub at: Time,
    /// The newest last.
    pub runs: Vec<Explanation>,
    /// False if older runs were left out.
    pub complete: bool,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    pub at: Time,
    /// Null in a preview.
    pub run_id: Option<RunId>,
    pub function: FunctionName,
    /// Null once the run has left its line, unless it is dead or has a history.
    pub key: Option<Key>,
    pub enqueued_at: Option<Time>,
    #[serde(flatten)]
    pub prospect: Prospect,
    /// Why it is dead, or would be.
    pub error: Option<String>,
    /// Only from the history.
    pub ended_at: Option<Time>,
    #[serde(flatten)]
    pub result: ResultReport,
}
