//! Evaluates one function's expressions for one event, and decides what each failure leads to.

use std::sync::Arc;

use super::{ExpressionFailure, IF_FAILED, Notes, Verdict};
use crate::config::Function;
use crate::config::expression::{Expression, Failed, Failure, Input};
use crate::config::value::Value;
use crate::limits::{BucketId, Demand};
use crate::model::{
    DeadReason, Death, Extras, FunctionName, Key, LineId, Rank, Rate, Share, Tag, Tags, Trigger,
};

pub struct Judge<'a> {
    pub name: &'a FunctionName,
    pub function: &'a Function,
    pub input: &'a Input<'a>,
    pub notes: &'a mut Notes,
}

impl Judge<'_> {
    /// `None` if the function's `if` rules the event out, and no history wants to know.
    pub fn verdict(&mut self) -> Option<Verdict> {
        let wanted = self.passes_if();
        if let Ok(false) = wanted {
            self.notes.filtered += 1;
            return self.findable_id().map(|_| Verdict::Filtered(self.name.clone()));
        }
        Some(match wanted.and_then(|_| self.key(&self.function.key)) {
            Ok(key) => self.run(&key).unwrap_or_else(|it| it.verdict(Some(self.name), key)),
            Err(refusal) => refusal.verdict(Some(self.name), Key::empty()),
        })
    }

    /// An `if` can fail, as when the event has no `plan`. Then `plan == "pro"` plainly rules the
    /// event out. But `plan != "test"` may have been meant to let it through, so the event becomes
    /// a dead letter. An operator who replays it has decided for it, unless the `if` is now false.
    pub fn passes_if(&mut self) -> Result<bool, Death> {
        let is_replay = match self.input.event.trigger {
            Trigger::Event(_) => false,
            Trigger::Replay { is_undecided: true, .. } => true,
            Trigger::Start(_) | Trigger::Replay { .. } => return Ok(true),
        };
        let Some(condition) = &self.function.condition else { return Ok(true) };
        condition.evaluate(self.input, Value::to_condition).or_else(|failed| {
            self.note(condition, &failed);
            let cause = match &failed.failure {
                _ if condition.is_false_with_nulls(self.input) => return Ok(false),
                Failure::Body(error) => error.to_string(),
                _ if is_replay => return Ok(true),
                _ => failed.cause(),
            };
            Err(Death::new(DeadReason::Malformed, &format!("{IF_FAILED}{cause}")))
        })
    }

    fn run(&mut self, key: &Key) -> Result<Verdict, Death> {
        let Function { policy, weight, priority, exempt, .. } = self.function;
        let weight = self.weight(weight)?;
        let rank = Rank {
            exempt: self.or_default(exempt, Value::to_condition)?,
            priority: self.or_default(priority, Value::to_priority)?,
        };
        // An override may give the key any burst, so its line judges every other weight.
        if weight > Rate::MAX_UNITS.into() && !rank.exempt {
            policy.rate.and_then(|rate| rate.refuse_weight(weight)).map_or(Ok(()), Err)?;
        }
        let label = self.label()?;
        let tags = Tags {
            label: label.as_ref().map_or(Tag::NONE, |label| Tag::of(label.as_str())),
            event_id: self.findable_id().map_or(Tag::NONE, Tag::of),
        };
        let mut extras = Extras { share: self.share()?, tags, ..Extras::default() };
        if self.function.fixed_demands.is_none() && !rank.exempt {
            // The demands are not stored. They are computed again when the run is due.
            let demands = self.demands()?;
            if self.function.key.is_none() {
                extras.partitions = Demand::partitions(&demands);
            }
        }
        self.notes.empty_keys += u32::from(self.function.key.is_some() && key.is_empty());
        let line = LineId { function: self.name.clone(), key: key.clone() };
        Ok(Verdict::Run {
            line,
            rank,
            weight: weight.min(Rate::MAX_UNITS.into()) as u32,
            extras,
            label,
        })
    }

    /// The event's id, if `explain` can find the function's runs by it.
    fn findable_id(&self) -> Option<&str> {
        self.function.policy.history.and_then(|_| self.input.event.id())
    }

    /// A label is read like a key, and the empty one is none.
    pub fn label(&mut self) -> Result<Option<Key>, Death> {
        if self.function.label.is_none() {
            return Ok(None);
        }
        Ok(Some(self.key(&self.function.label)?).filter(|label| !label.is_empty()))
    }

    pub fn share(&mut self) -> Result<Share, Death> {
        self.or_default(&self.function.share, Value::to_share)
    }

    pub fn demands(&mut self) -> Result<Arc<[Demand]>, Death> {
        let mut demands = Vec::with_capacity(self.function.limits.len());
        for taken in &self.function.limits {
            let partition = self.key(&taken.partition)?;
            demands.push(Demand {
                bucket: BucketId { limit: taken.name.clone(), partition },
                tier: self.key(&taken.tier)?,
                weight: self.weight(&taken.weight)?,
                leave: taken.leave,
            });
        }
        Ok(Demand::merge(demands))
    }

    /// A key that fails is the empty key, unless it is too long or the body is unreadable.
    fn key(&mut self, key: &Option<Arc<Expression>>) -> Result<Key, Death> {
        let key = self.evaluate(key, Value::to_key, |failure| {
            !matches!(failure, Failure::Body(_) | Failure::Unusable(_))
        });
        Ok(key?.unwrap_or_else(Key::empty))
    }

    fn weight(&mut self, weight: &Option<Arc<Expression>>) -> Result<u64, Death> {
        Ok(self.evaluate(weight, Value::to_weight, |_| false)?.unwrap_or(1))
    }

    /// False, a priority of 0 or a share of 1 stands in for a failure, unless the whole body is unreadable.
    fn or_default<T: Default>(
        &mut self,
        expression: &Option<Arc<Expression>>,
        read: fn(&Value) -> Result<T, Failure>,
    ) -> Result<T, Death> {
        let is_tolerated = |failure: &Failure| !matches!(failure, Failure::Body(_));
        Ok(self.evaluate(expression, read, is_tolerated)?.unwrap_or_default())
    }

    /// `None` if the setting is not set, or fails in a way that is tolerated.
    fn evaluate<T>(
        &mut self,
        expression: &Option<Arc<Expression>>,
        read: fn(&Value) -> Result<T, Failure>,
        is_tolerated: fn(&Failure) -> bool,
    ) -> Result<Option<T>, Death> {
        let Some(expression) = expression else { return Ok(None) };
        expression.evaluate(self.input, read).map(Some).or_else(|failed| {
            self.note(expression, &failed);
            if is_tolerated(&failed.failure) {
                Ok(None)
            } else {
                Err(malformed(expression, &failed))
            }
        })
    }

    fn note(&mut self, expression: &Expression, failed: &Failed) {
        let is_absent = matches!(failed.failure, Failure::Missing | Failure::Null);
        let is = |own: &Option<Arc<Expression>>| {
            own.as_deref().is_some_and(|it| std::ptr::eq(it, expression))
        };
        // Many functions have a label for only some of their events.
        if is_absent && is(&self.function.label) {
            return;
        }
        self.notes.failed_expressions += u32::from(!(is_absent && is(&self.function.key)));
        self.notes.failures.push(ExpressionFailure {
            function: self.name.clone(),
            setting: expression.setting().into(),
            cause: failed.cause(),
        });
    }
}

fn malformed(expression: &Expression, failed: &Failed) -> Death {
    let error = match &failed.failure {
        Failure::Body(error) => error.to_string(),
        _ => format!("`{}` failed: {}", expression.setting(), failed.cause()),
    };
    Death::new(DeadReason::Malformed, &error)
}
