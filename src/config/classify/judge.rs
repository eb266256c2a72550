//! Evaluates one function's expressions for one event, and decides what each failure leads to.

use std::sync::Arc;

use super::{ExpressionFailure, IF_FAILED, Notes, Refusal, Verdict};
use crate::config::expression::{Expression, Failed, Failure, Input};
use crate::config::reading::{self, Reading, Setting};
use crate::config::{Config, Function};
use crate::limits::{BucketId, Demand, Limits};
use crate::model::{DeadReason, FunctionName, Key, LineId, Rank, Rate};

pub struct Judge<'a> {
    name: &'a FunctionName,
    function: &'a Function,
    limits: &'a Limits,
    input: &'a Input<'a>,
    notes: &'a mut Notes,
}

impl<'a> Judge<'a> {
    pub fn new(
        config: &'a Config,
        name: &'a FunctionName,
        function: &'a Function,
        input: &'a Input<'a>,
        notes: &'a mut Notes,
    ) -> Self {
        Self { name, function, limits: &config.limits, input, notes }
    }

    pub fn verdict(&mut self, condition: Option<&Expression>) -> Option<Verdict> {
        let wanted = self.wants(condition);
        if let Ok(false) = wanted {
            self.notes.filtered += 1;
            return None;
        }
        Some(match wanted.and_then(|_| self.key(Setting::Key, &self.function.key)) {
            Ok(key) => self.run(&key).unwrap_or_else(|it| it.verdict(Some(self.name), key)),
            Err(refusal) => refusal.verdict(Some(self.name), Key::empty()),
        })
    }

    /// Without a `plan`, `plan == "pro"` plainly rules the event out. `plan != "test"` may have
    /// been meant to let it through, so the event is kept as a dead letter. An operator who
    /// replays that letter has decided for it, unless the `if` is false by then.
    pub fn wants(&mut self, condition: Option<&Expression>) -> Result<bool, Refusal> {
        let Some(condition) = condition else { return Ok(true) };
        condition.evaluate(self.input, reading::truth).or_else(|failed| {
            self.note(Setting::If, &failed);
            if condition.is_false_with_nulls(self.input) {
                return Ok(false);
            }
            match &failed.failure {
                Failure::Body(error) => {
                    Err(Refusal(DeadReason::Malformed, format!("{IF_FAILED}{error}")))
                }
                _ if self.input.is_replay() => Ok(true),
                _ => Err(Refusal(DeadReason::Malformed, format!("{IF_FAILED}{}", failed.cause()))),
            }
        })
    }

    fn run(&mut self, key: &Key) -> Result<Verdict, Refusal> {
        let Function { policy, weight, priority, exempt, .. } = self.function;
        let weight = self.weight(Setting::Weight, weight)?;
        let rank = Rank {
            exempt: self.or_default(Setting::Exempt, exempt, reading::truth)?,
            priority: self.or_default(Setting::Priority, priority, reading::priority)?,
        };
        if let Some(Rate { burst, .. }) = policy.rate
            && weight > u64::from(burst)
            && !rank.exempt
        {
            let error =
                format!("a weight of {weight} can never fit the throttle's burst of {burst}");
            return Err(Refusal(DeadReason::Overweight, error));
        }
        if self.function.fixed_demands.is_none() && !rank.exempt {
            // They are worked out again when the run's turn comes, by the configuration of that time.
            self.demands()?;
        }
        self.notes.empty_keys += u32::from(self.function.key.is_some() && key.is_empty());
        let line = LineId { function: self.name.clone(), key: key.clone() };
        Ok(Verdict::Run { line, rank, weight: weight.min(Rate::MAX_UNITS.into()) as u32 })
    }

    pub fn demands(&mut self) -> Result<Arc<[Demand]>, Refusal> {
        let mut demands = Vec::with_capacity(self.function.limits.len());
        for taken in &self.function.limits {
            let limit = &taken.name;
            let partition = self.key(Setting::Partition(limit), &taken.partition)?;
            demands.push(Demand {
                bucket: BucketId { limit: limit.clone(), partition },
                tier: self.key(Setting::Tier(limit), &taken.tier)?,
                weight: self.weight(Setting::LimitWeight(limit), &taken.weight)?,
            });
        }
        let demands = Demand::merge(demands);
        match self.limits.check(&demands) {
            Err(refusal) if !demands.is_empty() => {
                Err(Refusal(DeadReason::Overweight, refusal.to_string()))
            }
            _ => Ok(demands),
        }
    }

    /// The empty key stands in for one that fails, but not for one that is too long.
    fn key(&mut self, setting: Setting, key: &Option<Expression>) -> Result<Key, Refusal> {
        let key = self.evaluate(setting, key, reading::key, |failure| {
            !matches!(failure, Failure::Body(_) | Failure::Unusable(_))
        });
        Ok(key?.unwrap_or_else(Key::empty))
    }

    fn weight(&mut self, setting: Setting, weight: &Option<Expression>) -> Result<u64, Refusal> {
        Ok(self.evaluate(setting, weight, reading::weight, |_| false)?.unwrap_or(1))
    }

    /// False or 0 stands in for a failure, unless the whole body is unreadable.
    fn or_default<T: Default>(
        &mut self,
        setting: Setting,
        expression: &Option<Expression>,
        read: Reading<T>,
    ) -> Result<T, Refusal> {
        let is_tolerated = |failure: &Failure| !matches!(failure, Failure::Body(_));
        Ok(self.evaluate(setting, expression, read, is_tolerated)?.unwrap_or_default())
    }

    /// `None` if the setting is not set, or fails in a way that is tolerated.
    fn evaluate<T>(
        &mut self,
        setting: Setting,
        expression: &Option<Expression>,
        read: Reading<T>,
        is_tolerated: fn(&Failure) -> bool,
    ) -> Result<Option<T>, Refusal> {
        let outcome = expression.as_ref().map(|it| it.evaluate(self.input, read)).transpose();
        outcome.or_else(|failed| {
            self.note(setting, &failed);
            if is_tolerated(&failed.failure) { Ok(None) } else { Err(malformed(setting, &failed)) }
        })
    }

    fn note(&mut self, setting: Setting, failed: &Failed) {
        let is_absent = matches!(failed.failure, Failure::Missing | Failure::Null);
        self.notes.failed_expressions += u32::from(!(is_absent && setting == Setting::Key));
        self.notes.failures.push(ExpressionFailure {
            function: self.name.clone(),
            setting: setting.to_string(),
            cause: failed.cause(),
        });
    }
}

fn malformed(setting: Setting, failed: &Failed) -> Refusal {
    let error = match &failed.failure {
        Failure::Body(error) => error.to_string(),
        _ => format!("`{setting}` failed: {}", failed.cause()),
    };
    Refusal(DeadReason::Malformed, error)
}
