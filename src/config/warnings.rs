//! Expressions that are valid but can never work.
//!
//! They are not errors, because a running node must be able to read whatever file it has stored.

use super::Config;
use super::computed::{Computed, Purpose, read_condition, read_key, read_priority, read_weight};
use super::expression::{Failure, Inspector};
use super::value::Value;

/// All warnings must fit one reply. Each has a few hundred bytes, so these take some tens of KiB.
const MAX_WARNINGS: usize = 100;

impl Config {
    /// A line for each, like "`functions.f.throttle.key` can never work: division by zero".
    pub fn warnings(&self) -> Vec<String> {
        let mut expressions = Vec::from_iter(&self.expressions);
        expressions.sort_by_key(|computed| &computed.table);
        let mut inspector = Inspector::default();
        let mut warnings = Vec::from_iter(expressions.into_iter().filter_map(|computed| {
            let Computed { expression, purpose, table, setting } = &**computed;
            let flaw = expression.flaw(&mut inspector, |value| check(*purpose, value))?;
            Some(format!("`{table}.{setting}` can never work: {flaw}"))
        }));
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.drain(MAX_WARNINGS - 1..).count();
            warnings.push(format!("{more} more expressions can never work"));
        }
        warnings
    }
}

/// Whether a value can serve that purpose.
fn check(purpose: Purpose, value: &Value) -> Result<(), Failure> {
    match purpose {
        Purpose::Condition => read_condition(value).map(drop),
        Purpose::Key => read_key(value).map(drop),
        Purpose::Priority => read_priority(value).map(drop),
        Purpose::Weight { capacity } => match read_weight(value)? {
            units if units <= capacity => Ok(()),
            units => {
                Err(Failure::Unusable(format!("{units}, and at most {capacity} can fit").into()))
            }
        },
    }
}

#[cfg(test)]
mod tests;
