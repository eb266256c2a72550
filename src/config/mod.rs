//! The configuration file, its expressions and its diagnostics.
//!
//! Text becomes a [`Config`] through `source` (bytes to text), `schema` (which fields exist) and
//! `fields` (how each kind of value is spelled). `classify` then applies it to events: `routes`
//! finds the functions, `body` decodes what they read, and `expression` computes with it.

mod body;
mod classify;
mod error;
mod expression;
mod fields;
mod json_schema;
mod limits;
mod rate;
mod reading;
mod removals;
mod routes;
mod schema;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod tightening;
mod uses;
mod value;
mod warnings;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use classify::{Classification, ExpressionFailure, IF_FAILED, Notes, Verdict};
pub use error::ConfigError;
pub use expression::sha256_hex;
pub use json_schema::json_schema;
pub use settings::spell_duration;
pub use source::{parse_limits, read_text};

use crate::limits::{Demand, Limits};
use crate::model::{FunctionName, LimitName, Policy, PoolName};
use body::Selection;
use expression::Expression;
use routes::{EventPattern, Routes};
use uses::LimitUse;

/// A valid `weir.toml`.
#[derive(Debug, Default)]
pub struct Config {
    pub functions: BTreeMap<FunctionName, Function>,
    pub limits: Limits,
    pub storage: Storage,
    /// The limits of `[defaults]`, which each function holds too.
    defaults: Vec<Arc<LimitUse>>,
    routes: Routes,
    /// The parts of a body that some expression reads.
    selection: Selection,
}

/// One `[functions.<name>]` table.
#[derive(Debug, Default)]
pub struct Function {
    pub policy: Policy,
    on: Vec<EventPattern>,
    condition: Option<Expression>,
    key: Option<Expression>,
    weight: Option<Expression>,
    priority: Option<Expression>,
    exempt: Option<Expression>,
    /// With those of `[defaults]`.
    limits: Vec<Arc<LimitUse>>,
    fixed_demands: Option<Arc<[Demand]>>,
}

impl Config {
    /// The pool of the function's named limits, if it has any.
    pub fn pool_of(&self, function: &FunctionName) -> Option<&PoolName> {
        let first = self.functions.get(function)?.limits.first()?;
        self.limits.0.get(&first.name).map(|limit| &limit.pool)
    }
}

impl Function {
    pub fn takes(&self, limit: &LimitName) -> bool {
        self.limit_names().any(|name| name == limit)
    }

    pub fn limit_names(&self) -> impl Iterator<Item = &LimitName> {
        self.limits.iter().map(|it| &it.name)
    }

    /// What a run takes of that limit, if it does not depend on the event.
    pub fn constant_weight(&self, limit: &LimitName) -> Option<u64> {
        let weight = &self.limits.iter().find(|it| it.name == *limit)?.weight;
        weight.as_ref().map_or(Some(1), |weight| weight.constant()?.to_weight())
    }

    /// What each run takes of the named limits, if that is the same for all and can fit.
    pub fn fixed_demands(&self) -> Option<Arc<[Demand]>> {
        self.fixed_demands.clone()
    }

    /// Whether a later run can go ahead of an earlier one.
    pub fn has_priorities(&self) -> bool {
        self.priority.as_ref().is_some_and(|priority| priority.constant().is_none())
    }
}

/// How much the streams keep, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Storage {
    pub runs_max_age: Duration,
    pub dead_max_age: Duration,
    /// Never longer than either age, which JetStream would refuse.
    pub duplicate_window: Duration,
    /// Past this, new events are refused.
    pub events_max_bytes: Option<u64>,
    /// Past this, events stay in their stream.
    pub waiting_max_bytes: Option<u64>,
    /// Near this, the oldest runs go that no durable consumer needs.
    pub runs_max_bytes: Option<u64>,
    /// Past this, the oldest dead letters go.
    pub dead_max_bytes: Option<u64>,
}

impl Storage {
    /// How long a run stays that a durable consumer has not acknowledged.
    pub fn unacknowledged_max_age(&self) -> Duration {
        self.runs_max_age.max(self.dead_max_age)
    }
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            runs_max_age: Duration::from_hours(24),
            dead_max_age: Duration::from_hours(14 * 24),
            duplicate_window: Duration::from_mins(2),
            events_max_bytes: None,
            waiting_max_bytes: None,
            runs_max_bytes: None,
            dead_max_bytes: None,
        }
    }
}
