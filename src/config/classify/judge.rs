//! Evaluates one function's expressions for one event, and decides what each failure leads to.

use std::sync::Arc;

use super::{ExpressionFailure, IF_FAILED, Notes, Refusal, Verdict};
use crate::config::computed::{
    Computed, Reader, read_condition, read_key, read_priority, read_weight,
};
use crate::config::expression::{Failed, Failure, Input};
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

    pub fn verdict(&mut self, condition: Option<&Computed>) -> Option<Verdict> {
        let wanted = self.wants(condition);
        if let Ok(false) = wanted {
            self.notes.filtered += 1;
            return None;
        }
        Some(match wanted.and_then(|_| self.key(&self.function.key)) {
            Ok(key) => self.run(&key).unwrap_or_else(|it| it.verdict(Some(self.name), key)),
            Err(refusal) => refusal.verdict(Some(self.name), Key::empty()),
        })
    }

    /// Without a `plan`, `plan == "pro"` plainly rules the event out. `plan != "test"` may have
    /// been meant to let it through, so the event is kept as a dead letter. An operator who
    /// replays that letter has decided for it, unless the `if` is false by then.
    pub fn wants(&mut self, condition: Option<&Computed>) -> Result<bool, Refusal> {
        let Some(condition) = condition else { return Ok(true) };
        condition.expression.evaluate(self.input, read_condition).or_else(|failed| {
            self.note(condition, &failed);
            if condition.expression.is_false_with_nulls(self.input) {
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
        let weight = self.weight(weight)?;
        let rank = Rank {
            exempt: self.or_default(exempt, read_condition)?,
            priority: self.or_default(priority, read_priority)?,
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
            let partition = self.key(&taken.partition)?;
            demands.push(Demand {
                bucket: BucketId { limit: taken.name.clone(), partition },
                tier: self.key(&taken.tier)?,
                weight: self.weight(&taken.weight)?,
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
    fn key(&mut self, key: &Option<Arc<Computed>>) -> Result<Key, Refusal> {
        let key = self.evaluate(key, read_key, |failure| {
            !matches!(failure, Failure::Body(_) | Failure::Unusable(_))
        });
        Ok(key?.unwrap_or_else(Key::empty))
    }

    fn weight(&mut self, weight: &Option<Arc<Computed>>) -> Result<u64, Refusal> {
        Ok(self.evaluate(weight, read_weight, |_| false)?.unwrap_or(1))
    }

    /// False or 0 stands in for a failure, unless the whole body is unreadable.
    fn or_default<T: Default>(
        &mut self,
        expression: &Option<Arc<Computed>>,
        read: Reader<T>,
    ) -> Result<T, Refusal> {
        let is_tolerated = |failure: &Failure| !matches!(failure, Failure::Body(_));
        Ok(self.evaluate(expression, read, is_tolerated)?.unwrap_or_default())
    }

    /// `None` if the setting is not set, or fails in a way that is tolerated.
    fn evaluate<T>(
        &mut self,
        expression: &Option<Arc<Computed>>,
        read: Reader<T>,
        is_tolerated: fn(&Failure) -> bool,
    ) -> Result<Option<T>, Refusal> {
        let Some(computed) = expression else { return Ok(None) };
        computed.expression.evaluate(self.input, read).map(Some).or_else(|failed| {
            self.note(computed, &failed);
            if is_tolerated(&failed.failure) { Ok(None) } else { Err(malformed(computed, &failed)) }
        })
    }

    fn note(&mut self, computed: &Computed, failed: &Failed) {
        let is_absent = matches!(failed.failure, Failure::Missing | Failure::Null);
        let is_key = self.function.key.as_deref().is_some_and(|key| std::ptr::eq(key, computed));
        self.notes.failed_expressions += u32::from(!(is_absent && is_key));
        self.notes.failures.push(ExpressionFailure {
            function: self.name.clone(),
            setting: computed.setting.clone(),
            cause: failed.cause(),
        });
    }
}

fn malformed(computed: &Computed, failed: &Failed) -> Refusal {
    let error = match &failed.failure {
        Failure::Body(error) => error.to_string(),
        _ => format!("`{}` failed: {}", computed.setting, failed.cause()),
    };
    Refusal(DeadReason::Malformed, error)
}
