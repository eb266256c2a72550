//! Expressions that are valid but can never work.
//!
//! They are no errors, because a running node must be able to read whatever file it has stored.

use std::sync::Arc;

use super::expression::{Expression, Failure, Inspector};
use super::reading::{self, Setting};
use super::uses::LimitUse;
use super::value::Value;
use super::{Config, Function};

/// All warnings must fit one reply.
const MAX_WARNINGS: usize = 100;

/// A setting, and the most that a run can ever take if it is a weight.
type Place<'a> = (Setting<'a>, &'a Option<Expression>, u64);

impl Config {
    /// A line for each, like "`functions.f.throttle.key` can never work: division by zero".
    pub fn warnings(&self) -> Vec<String> {
        let (mut inspector, mut warnings) = (Inspector::default(), Vec::new());
        let mut inspect = |table: &str, (setting, expression, capacity): Place| {
            let usable = |value: &Value| check(setting, value, capacity);
            let flaw = expression.as_ref().and_then(|it| it.flaw(&mut inspector, usable));
            warnings.extend(flaw.map(|it| format!("`{table}.{setting}` can never work: {it}")));
        };
        for place in self.defaults.iter().flat_map(|taken| self.places_of_limit(taken)) {
            inspect("defaults", place);
        }
        for (name, function) in &self.functions {
            let table = format!("functions.{name}");
            self.places_of(function).for_each(|place| inspect(&table, place));
        }
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.drain(MAX_WARNINGS - 1..).count();
            warnings.push(format!("{more} more expressions can never work"));
        }
        warnings
    }

    /// A function's settings that hold expressions, except those that come from `[defaults]`.
    fn places_of<'a>(&'a self, function: &'a Function) -> impl Iterator<Item = Place<'a>> {
        let own = [
            (Setting::If, &function.condition),
            (Setting::Key, &function.key),
            (Setting::Weight, &function.weight),
            (Setting::Priority, &function.priority),
            (Setting::Exempt, &function.exempt),
        ];
        let burst = function.policy.rate.map_or(u64::MAX, |rate| rate.burst.into());
        let is_own = |taken: &&Arc<_>| !self.defaults.iter().any(|it| Arc::ptr_eq(it, taken));
        let limits = function.limits.iter().filter(is_own).flat_map(|it| self.places_of_limit(it));
        own.into_iter().map(move |(setting, expression)| (setting, expression, burst)).chain(limits)
    }

    fn places_of_limit<'a>(&self, taken: &'a LimitUse) -> [Place<'a>; 3] {
        let LimitUse { name, partition, tier, weight } = taken;
        let capacity = super::uses::capacity(&self.limits.0[name]);
        [
            (Setting::Partition(name), partition, capacity),
            (Setting::Tier(name), tier, capacity),
            (Setting::LimitWeight(name), weight, capacity),
        ]
    }
}

fn check(setting: Setting, value: &Value, capacity: u64) -> Result<(), Failure> {
    match setting {
        Setting::If | Setting::Exempt => reading::truth(value).map(drop),
        Setting::Key | Setting::Partition(_) | Setting::Tier(_) => reading::key(value).map(drop),
        Setting::Priority => reading::priority(value).map(drop),
        Setting::Weight | Setting::LimitWeight(_) => match reading::weight(value)? {
            units if units <= capacity => Ok(()),
            units => {
                Err(Failure::Unusable(format!("{units}, and at most {capacity} can fit").into()))
            }
        },
    }
}

#[cfg(test)]
mod tests;
