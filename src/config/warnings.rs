//! Settings that are valid but can never work.
//!
//! They are not errors, because a running node must be able to read whatever file it has stored.

use super::expression::Inspector;
use super::{Config, Function};

/// All warnings must fit one reply. Each has a few hundred bytes, so these take some tens of KiB.
const MAX_WARNINGS: usize = 100;

impl Config {
    /// A line for each, like "`functions.f.throttle.key` can never work: division by zero".
    pub fn warnings(&self) -> Vec<String> {
        let mut expressions = Vec::from_iter(&self.needs.expressions);
        expressions.sort_by_key(|it| it.path.strip_suffix(it.setting())?.strip_suffix('.'));
        let mut inspector = Inspector::default();
        let mut warnings = Vec::from_iter(expressions.into_iter().filter_map(|it| {
            Some(format!("`{}` can never work: {}", it.path, it.flaw(&mut inspector)?))
        }));
        let deaf = self
            .functions
            .iter()
            .filter(|(_, it)| it.policy.adaptive.is_some() && it.policy.worker.is_none());
        warnings.extend(deaf.map(|(name, _)| {
            format!(
                "`functions.{name}.throttle.adaptive` can never work: only a `worker` reports 429s"
            )
        }));
        let is_overruled = |it: &Function| {
            it.policy.worker.is_some_and(|it| it.ordered && it.concurrency > Some(1))
        };
        warnings.extend(self.functions.iter().filter(|(_, it)| is_overruled(it)).map(|(name, _)| {
            format!("`functions.{name}.worker.concurrency` can never work: with `ordered`, a key has one run at a time")
        }));
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.drain(MAX_WARNINGS - 1..).count();
            warnings.push(format!("{more} more expressions can never work"));
        }
        warnings
    }
}

#[cfg(test)]
mod tests;
