//! What becomes of an event: a run or a dead letter for each function that it matches.

mod judge;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::error::one_line;
use super::expression::{Input, MAX_EVENT_STEPS};
use super::{Config, Function};
use crate::limits::Demand;
use crate::model::{
    DeadReason, Death, Event, Extras, FunctionName, Headers, Key, LineId, Rank, Share, Time,
    Trigger,
};
use judge::Judge;

/// A dead letter's error travels in a header. With the `...` of a cut, it stays under 300 bytes.
const MAX_ERROR_BYTES: usize = 290;
/// Begins the error of a dead letter whose `if` failed. A replay then evaluates the `if` again.
pub const IF_FAILED: &str = "`if` failed: ";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Classification {
    /// In the order of the functions' names. A function whose `if` is false seldom has one.
    pub verdicts: Vec<Verdict>,
    pub notes: Notes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Run {
        line: LineId,
        rank: Rank,
        weight: u32,
        extras: Extras,
        label: Option<Key>,
    },
    Dead {
        function: Option<FunctionName>,
        key: Key,
        reason: DeadReason,
        error: String,
    },
    /// The `if` is false. Only a function with `history` gets this, for an event with an id.
    Filtered(FunctionName),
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
    /// What all expressions took together.
    pub steps: usize,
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
    /// The result depends only on the event and the configuration, so a replay gives the same runs.
    pub fn classify(&self, event: &Event) -> Classification {
        let (input, mut notes) = (Input::new(event, &self.needs.selection), Notes::default());
        let (mut verdicts, mut undecided) = (Vec::new(), Vec::new());
        let decide = |mut judge: Judge| {
            let (name, before) = (judge.name, judge.notes.counts());
            let verdict = judge.verdict();
            if input.take_ran_out() {
                judge.notes.restore(before);
                undecided.push(name.clone());
            } else {
                verdicts.extend(verdict);
            }
        };
        if !self.judge_matches(&input, &mut notes, decide) {
            let error = match event.trigger {
                Trigger::Start(name) | Trigger::Replay { function: name, .. } => {
                    format!("there is no function {name:?}")
                }
                Trigger::Event(event) => format!("no function's `on` matches the event {event:?}"),
            };
            verdicts.push(Death::new(DeadReason::Unmatched, &error).verdict(None, Key::empty()));
        }
        if let Some(first) = undecided.first() {
            // A letter for each would copy a large event hundreds of times.
            let (count, steps) = (undecided.len(), MAX_EVENT_STEPS);
            let error = format!(
                "its functions' expressions take more than {steps} steps together, which leaves \
                 {count} of them undecided, from {first} on"
            );
            verdicts.push(Death::new(DeadReason::Malformed, &error).verdict(None, Key::empty()));
        }
        Classification { verdicts, notes: Notes { steps: input.steps(), ..notes } }
    }

    /// The most verdicts that [`Self::classify`] can give an event with this trigger.
    pub fn most_verdicts(&self, trigger: Trigger) -> usize {
        match trigger {
            Trigger::Event(name) => self.routes.matching(name).len().max(1),
            Trigger::Start(_) | Trigger::Replay { .. } => 1,
        }
    }

    /// How many runs and dead letters [`Self::classify`] gives. Only each `if` is evaluated.
    pub fn count_verdicts(&self, event: &Event) -> usize {
        let (input, mut count) = (Input::new(event, &self.needs.selection), 0);
        let add = |mut judge: Judge| count += usize::from(judge.passes_if().unwrap_or(true));
        let has_matches = self.judge_matches(&input, &mut Notes::default(), add);
        if has_matches && !input.take_ran_out() {
            count
        } else {
            self.classify(event).verdicts.len()
        }
    }

    /// Calls `visit` for each function that the event names. Returns false if there is none.
    fn judge_matches(
        &self,
        input: &Input,
        notes: &mut Notes,
        mut visit: impl FnMut(Judge),
    ) -> bool {
        let mut judge = |name: &str| {
            let Some((name, function)) = self.functions.get_key_value(name) else { return false };
            visit(Judge { name, function, input, notes });
            true
        };
        match input.event.trigger {
            Trigger::Start(name) | Trigger::Replay { function: name, .. } => judge(name),
            Trigger::Event(event) => {
                self.routes.matching(event).iter().filter(|name| judge(name.as_str())).count() > 0
            }
        }
    }

    /// What a run of that event takes of the named limits, or why it will never start. Only their
    /// pool can tell whether it fits, since a partition may have an override.
    pub fn demands(&self, function: &FunctionName, event: &Event) -> Result<Arc<[Demand]>, Death> {
        let Some((name, function)) = self.functions.get_key_value(function) else {
            return Ok(Arc::default());
        };
        let (input, notes) = (&Input::new(event, &self.needs.selection), &mut Notes::default());
        Judge { name, function, input, notes }.demands()
    }

    /// The share that an event gives its key.
    pub fn share(&self, function: &FunctionName, event: &Event) -> Share {
        let found = self.functions.get_key_value(function).filter(|(_, it)| it.has_shares());
        let Some((name, function)) = found else { return Share::ONE };
        let (input, notes) = (&Input::new(event, &self.needs.selection), &mut Notes::default());
        Judge { name, function, input, notes }.share().unwrap_or_default()
    }

    /// The label of a run that is dead on arrival, and so has none in its verdict.
    pub fn label(&self, function: &FunctionName, event: &Event) -> Option<Key> {
        let (name, function) =
            self.functions.get_key_value(function).filter(|(_, it)| it.label.is_some())?;
        let (input, notes) = (&Input::new(event, &self.needs.selection), &mut Notes::default());
        Judge { name, function, input, notes }.label().ok()?
    }

    /// Whether a run of that event fits its named limits as they are configured.
    pub fn fits_limits(&self, function: &FunctionName, event: &Event) -> bool {
        self.demands(function, event).is_ok_and(|it| self.limits.check_weights(&it).is_ok())
    }

    /// Works out once the demands of each function whose limits read nothing of an event.
    pub(super) fn with_fixed_demands(mut self) -> Self {
        let (trigger, headers) = (Trigger::Start(""), &Headers::default());
        let any_event = Event { trigger, headers, body: &[], at: Time::ZERO };
        let fixed = |(name, function): (&FunctionName, &Function)| {
            let is_fixed = !function.limits.iter().any(|it| it.reads_event())
                && self.fits_limits(name, &any_event);
            is_fixed.then(|| self.demands(name, &any_event).ok()).flatten()
        };
        let fixed = Vec::from_iter(self.functions.iter().map(fixed));
        self.functions.values_mut().zip(fixed).for_each(|(it, fixed)| it.fixed_demands = fixed);
        self
    }
}

impl Verdict {
    pub fn function(&self) -> Option<&FunctionName> {
        match self {
            Self::Run { line, .. } => Some(&line.function),
            Self::Dead { function, .. } => function.as_ref(),
            Self::Filtered(function) => Some(function),
        }
    }
}

impl Notes {
    fn counts(&self) -> ([u32; 3], usize) {
        ([self.filtered, self.empty_keys, self.failed_expressions], self.failures.len())
    }

    /// Forgets what was noted since [`Self::counts`] gave these.
    fn restore(&mut self, (counts, failures): ([u32; 3], usize)) {
        [self.filtered, self.empty_keys, self.failed_expressions] = counts;
        self.failures.truncate(failures);
    }
}

impl Death {
    fn new(reason: DeadReason, error: &str) -> Self {
        Self { reason, error: one_line(error, MAX_ERROR_BYTES) }
    }

    fn verdict(self, function: Option<&FunctionName>, key: Key) -> Verdict {
        Verdict::Dead { function: function.cloned(), key, reason: self.reason, error: self.error }
    }
}
