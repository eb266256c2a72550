//! What becomes of an event: a run or a dead letter for each function that it matches.

mod judge;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::computed::Computed;
use super::error::one_line;
use super::expression::Input;
use super::{Config, Function};
use crate::limits::Demand;
use crate::model::{DeadReason, Event, FunctionName, Headers, Key, LineId, Rank, Time, Trigger};
use judge::Judge;

/// The text travels in a header.
const MAX_ERROR_BYTES: usize = 290;
/// Begins the error of a letter whose `if` could not be evaluated. Its replay is judged by that.
pub const IF_FAILED: &str = "`if` failed: ";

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

/// What is counted and reported, beside the verdicts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// Functions whose `if` was false, outright or with missing fields read as null.
    pub filtered: u32,
    /// Runs whose key expression gave the empty key.
    pub empty_keys: u32,
    /// The failures, without keys that are merely missing or null, which `empty_keys` counts.
    pub failed_expressions: u32,
    pub failures: Vec<ExpressionFailure>,
}

/// An expression that gave no value that its setting can use.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpressionFailure {
    pub function: FunctionName,
    /// Like `throttle.key` or `limits.tenant-daily.partition`.
    pub setting: String,
    /// One short line, like "`event.data.tenant` is missing". It holds none of the event's data.
    pub cause: String,
}

impl Config {
    /// Depends on nothing but the event and the configuration, so a replay gives the same runs.
    pub fn classify(&self, event: &Event) -> Classification {
        let (input, mut notes) = (Input::new(event, &self.selection), Notes::default());
        let mut verdicts = Vec::new();
        let matched = self.for_each_match(event, |name, function, condition| {
            verdicts
                .extend(Judge::new(self, name, function, &input, &mut notes).verdict(condition));
        });
        if !matched {
            let error = match event.trigger {
                Trigger::Start(name) | Trigger::Replay { function: name, .. } => {
                    format!("there is no function {name:?}")
                }
                Trigger::Event(event) => format!("no function's `on` matches the event {event:?}"),
            };
            verdicts.push(Refusal(DeadReason::Unmatched, error).verdict(None, Key::empty()));
        }
        Classification { verdicts, notes }
    }

    /// How many verdicts [`Self::classify`] gives. It evaluates nothing but each `if`.
    pub fn count_verdicts(&self, event: &Event) -> usize {
        let (input, mut notes, mut count) =
            (Input::new(event, &self.selection), Notes::default(), 0);
        let matched = self.for_each_match(event, |name, function, condition| {
            let wanted = Judge::new(self, name, function, &input, &mut notes).wants(condition);
            count += usize::from(wanted.unwrap_or(true));
        });
        if matched { count } else { 1 }
    }

    /// Visits each function that the event names, with the `if` that applies. False if there is none.
    fn for_each_match(
        &self,
        event: &Event,
        mut visit: impl FnMut(&FunctionName, &Function, Option<&Computed>),
    ) -> bool {
        match event.trigger {
            Trigger::Start(name) | Trigger::Replay { function: name, .. } => {
                let Some((name, function)) = self.functions.get_key_value(name) else {
                    return false;
                };
                let is_undecided =
                    matches!(event.trigger, Trigger::Replay { is_undecided: true, .. });
                visit(name, function, function.condition.as_deref().filter(|_| is_undecided));
                true
            }
            Trigger::Event(event) => {
                let names = self.routes.matching(event);
                for (name, function) in
                    names.iter().filter_map(|it| self.functions.get_key_value(*it))
                {
                    visit(name, function, function.condition.as_deref());
                }
                !names.is_empty()
            }
        }
    }

    /// What a run of that event takes of the named limits, or why it will never start.
    pub fn demands(
        &self,
        function: &FunctionName,
        event: &Event,
    ) -> Result<Arc<[Demand]>, (DeadReason, String)> {
        let Some((name, function)) = self.functions.get_key_value(function) else {
            return Ok(Arc::default());
        };
        let (input, mut notes) = (Input::new(event, &self.selection), Notes::default());
        Judge::new(self, name, function, &input, &mut notes)
            .demands()
            .map_err(|Refusal(reason, error)| (reason, one_line(&error, MAX_ERROR_BYTES)))
    }

    pub(super) fn with_fixed_demands(mut self) -> Self {
        let (trigger, headers) = (Trigger::Start(""), &Headers::default());
        let any_event = Event { trigger, headers, body: &[], at: Time::ZERO };
        let fixed = |(name, function): (&FunctionName, &Function)| {
            let is_fixed = !function.limits.iter().any(|it| it.reads_event());
            is_fixed.then(|| self.demands(name, &any_event).ok()).flatten()
        };
        let fixed = Vec::from_iter(self.functions.iter().map(fixed));
        self.functions.values_mut().zip(fixed).for_each(|(it, fixed)| it.fixed_demands = fixed);
        self
    }
}

struct Refusal(DeadReason, String);

impl Refusal {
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
