//! What becomes of an event: a run or a dead letter for each function that it matches.

use std::sync::Arc;

use super::error::one_line;
use super::expression::{Expression, Failure, Input};
use super::value::Value;
use super::{Config, Function};
use crate::limits::{BucketId, Demand, Limits};
use crate::model::{
    DeadReason, Event, FunctionName, Headers, Key, LineId, Rank, Rate, Time, Trigger,
};

/// The text travels in a header.
const MAX_ERROR_BYTES: usize = 290;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Classification {
    /// By function name. There is none for a function whose `if` is false.
    pub verdicts: Vec<Verdict>,
    pub notes: Notes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Run { line: LineId, rank: Rank, weight: u32 },
    Dead { function: Option<FunctionName>, key: Key, reason: DeadReason, error: String },
}

/// What is only counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// Functions whose `if` was false, or failed.
    pub filtered: u32,
    /// Runs whose key expression gave the empty key.
    pub empty_keys: u32,
    /// Expressions that failed. A key that is merely missing is not among them.
    pub failed_expressions: u32,
}

impl Config {
    /// Depends on nothing but the event and the configuration, so a replay gives the same runs.
    pub fn classify(&self, event: &Event) -> Classification {
        let mut judge = self.judge(event);
        let verdicts = match event.trigger {
            Trigger::Start(name) | Trigger::Replay { function: name, .. } => {
                match self.functions.get_key_value(name) {
                    Some((name, function)) => Vec::from_iter(judge.verdict(name, function, None)),
                    None => unmatched(format!("there is no function {name:?}")),
                }
            }
            Trigger::Event(event) => match self.routes.matching(event).as_slice() {
                [] => unmatched(format!("no function's `on` matches the event {event:?}")),
                names => names
                    .iter()
                    .filter_map(|name| {
                        let function = self.functions.get(*name)?;
                        judge.verdict(name, function, function.condition.as_ref())
                    })
                    .collect(),
            },
        };
        Classification { verdicts, notes: judge.notes }
    }

    /// What a run of that event takes of the named limits, or why it will never start.
    pub fn demands(
        &self,
        function: &FunctionName,
        event: &Event,
    ) -> Result<Arc<[Demand]>, (DeadReason, String)> {
        let demands =
            self.functions.get(function).map(|function| self.judge(event).demands(function));
        demands
            .unwrap_or_else(|| Ok(Arc::default()))
            .map_err(|Refusal(reason, error)| (reason, one_line(&error, MAX_ERROR_BYTES)))
    }

    pub(super) fn with_fixed_demands(mut self) -> Self {
        let (trigger, headers) = (Trigger::Start(""), &Headers::default());
        let any_event = Event { trigger, headers, body: &[], at: Time::ZERO };
        let fixed = |function: &Function| {
            let is_fixed = !function.limits.iter().any(|it| it.reads_event());
            is_fixed.then(|| self.judge(&any_event).demands(function).ok()).flatten()
        };
        let fixed = Vec::from_iter(self.functions.values().map(fixed));
        self.functions.values_mut().zip(fixed).for_each(|(it, fixed)| it.fixed_demands = fixed);
        self
    }

    fn judge<'a>(&'a self, event: &'a Event) -> Judge<'a> {
        Judge {
            input: Input::new(event, &self.selection),
            limits: &self.limits,
            notes: Notes::default(),
        }
    }
}

fn unmatched(error: String) -> Vec<Verdict> {
    vec![Refusal(DeadReason::Unmatched, error).verdict(None, Key::empty())]
}

struct Refusal(DeadReason, String);

impl Refusal {
    fn malformed(error: impl ToString) -> Self {
        Self(DeadReason::Malformed, error.to_string())
    }

    fn verdict(self, function: Option<&FunctionName>, key: Key) -> Verdict {
        let Self(reason, error) = self;
        Verdict::Dead {
            function: function.cloned(),
            key,
            reason,
            error: one_line(&error, MAX_ERROR_BYTES),
        }
    }
}

/// Evaluates the expressions of one function after another against the same event.
struct Judge<'a> {
    input: Input<'a>,
    limits: &'a Limits,
    notes: Notes,
}

impl Judge<'_> {
    fn verdict(
        &mut self,
        name: &FunctionName,
        function: &Function,
        condition: Option<&Expression>,
    ) -> Option<Verdict> {
        let wanted = condition.map_or(Ok(true), |test| self.or_default(test, Value::to_bool));
        if let Ok(false) = wanted {
            self.notes.filtered += 1;
            return None;
        }
        let key = wanted
            .and_then(|_| function.key.as_ref().map_or(Ok(Key::empty()), |it| self.key(it, "key")));
        Some(match key {
            Ok(key) => {
                self.run(name, function, &key).unwrap_or_else(|it| it.verdict(Some(name), key))
            }
            Err(refusal) => refusal.verdict(Some(name), Key::empty()),
        })
    }

    fn run(
        &mut self,
        name: &FunctionName,
        function: &Function,
        key: &Key,
    ) -> Result<Verdict, Refusal> {
        let Function { policy, weight, priority, exempt, .. } = function;
        let weight = weight.as_ref().map_or(Ok(1), |weight| self.weight(weight))?;
        let rank = Rank {
            exempt: exempt.as_ref().map_or(Ok(false), |it| self.or_default(it, Value::to_bool))?,
            priority: priority
                .as_ref()
                .map_or(Ok(0), |it| self.or_default(it, Value::to_priority))?,
        };
        if let Some(Rate { burst, .. }) = policy.rate
            && weight > u64::from(burst)
            && !rank.exempt
        {
            let error =
                format!("a weight of {weight} can never fit the throttle's burst of {burst}");
            return Err(Refusal(DeadReason::Overweight, error));
        }
        if function.fixed_demands.is_none() && !rank.exempt {
            // They are worked out again when the run's turn comes, by the configuration of that time.
            self.demands(function)?;
        }
        self.notes.empty_keys += u32::from(function.key.is_some() && key.is_empty());
        let line = LineId { function: name.clone(), key: key.clone() };
        Ok(Verdict::Run { line, rank, weight: weight.min(Rate::MAX_UNITS.into()) as u32 })
    }

    fn demands(&mut self, function: &Function) -> Result<Arc<[Demand]>, Refusal> {
        let mut demands = Vec::with_capacity(function.limits.len());
        for taken in &function.limits {
            let mut text = |it: &Option<_>, what| {
                it.as_ref().map_or(Ok(Key::empty()), |it| self.key(it, what))
            };
            let (partition, tier) =
                (text(&taken.partition, "partition")?, text(&taken.tier, "tier")?);
            let weight = taken.weight.as_ref().map_or(Ok(1), |weight| self.weight(weight))?;
            demands.push(Demand {
                bucket: BucketId { limit: taken.name.clone(), partition },
                tier,
                weight,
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

    fn key(&mut self, expression: &Expression, what: &str) -> Result<Key, Refusal> {
        match self.evaluate(expression)? {
            Ok(value) => value.to_key().ok_or_else(|| {
                Refusal::malformed(format!("the {what} is longer than {} bytes", Key::MAX_BYTES))
            }),
            Err(failure) => {
                self.notes.failed_expressions += u32::from(!matches!(failure, Failure::Missing(_)));
                Ok(Key::empty())
            }
        }
    }

    fn weight(&mut self, expression: &Expression) -> Result<u64, Refusal> {
        let cause = match self.evaluate(expression)? {
            Ok(value) => match value.to_weight() {
                Some(weight) => return Ok(weight),
                None => format!("it must be a number, 0 or more, but is {}", value.excerpt()),
            },
            Err(failure) => failure.to_string(),
        };
        self.notes.failed_expressions += 1;
        let source = one_line(expression.source(), 100);
        Err(Refusal::malformed(format!("the weight `{source}` failed: {cause}")))
    }

    /// False or 0, and counted, when the expression fails or gives the wrong type.
    fn or_default<T: Default>(
        &mut self,
        expression: &Expression,
        convert: fn(&Value) -> Option<T>,
    ) -> Result<T, Refusal> {
        let converted = self.evaluate(expression)?.ok().as_ref().and_then(convert);
        self.notes.failed_expressions += u32::from(converted.is_none());
        Ok(converted.unwrap_or_default())
    }

    /// Sets apart an unreadable body, which no default can stand in for.
    fn evaluate(&self, expression: &Expression) -> Result<Result<Value, Failure>, Refusal> {
        match expression.evaluate(&self.input) {
            Err(Failure::Body(error)) => Err(Refusal::malformed(error)),
            outcome => Ok(outcome),
        }
    }
}

#[cfg(test)]
mod tests;
