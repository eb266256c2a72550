//! Computes an expression's value for one event.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use super::budget::{Budget, MAX_EVENT_STEPS};
use super::failure::{Failed, Failure};
use super::operators::{field_name, index};
use super::tree::{Loop, Node};
use crate::config::body::{self, Selection};
use crate::config::value::Value;
use crate::model::Event;

/// An event whose body is decoded when an expression first reads it, and only then.
pub struct Input<'a> {
    pub event: &'a Event<'a>,
    selection: &'a Selection,
    data: OnceCell<Result<Value, String>>,
    steps: Cell<usize>,
    ran_out: Cell<bool>,
}

impl<'a> Input<'a> {
    pub fn new(event: &'a Event<'a>, selection: &'a Selection) -> Self {
        Self {
            event,
            selection,
            data: OnceCell::new(),
            steps: Cell::new(0),
            ran_out: Cell::new(false),
        }
    }

    /// What all evaluations on the event have taken so far.
    pub fn steps(&self) -> usize {
        self.steps.get()
    }

    /// Whether an evaluation has failed since the last call only because the event's steps were used
    /// up.
    pub fn take_ran_out(&self) -> bool {
        self.ran_out.take()
    }

    /// The budget of the next evaluation.
    pub(super) fn budget(&self) -> Budget {
        if self.is_used_up() { Budget::last() } else { Budget::full() }
    }

    fn is_used_up(&self) -> bool {
        self.steps() > MAX_EVENT_STEPS
    }

    fn evaluate<'n>(
        &self,
        root: &'n Node,
        budget: &mut Budget,
        missing_is_null: bool,
    ) -> Result<Value, Failed<'n>> {
        let (before, variables) = (budget.remaining(), Vec::new());
        let value = Evaluation { input: self, budget, variables, missing_is_null }.value(root);
        if self.is_used_up() && value.as_ref().is_err_and(|it| it.failure == Failure::TooCostly) {
            self.ran_out.set(true);
        }
        self.steps.set(self.steps() + before - budget.remaining());
        value
    }

    fn data(&self, path: &[Arc<str>]) -> Result<Value, Failure> {
        let data = self.data.get_or_init(|| body::decode(self.event, self.selection));
        let mut value = data.as_ref().map_err(|error| Failure::Body(error.as_str().into()))?;
        for name in path {
            let field = if let Value::Map(fields) = value { fields.get(name) } else { None };
            value = field.ok_or(Failure::Missing)?;
        }
        Ok(value.clone())
    }
}

pub fn evaluate<'n>(
    root: &'n Node,
    input: &Input,
    budget: &mut Budget,
) -> Result<Value, Failed<'n>> {
    input.evaluate(root, budget, false)
}

/// Reads missing fields as null. `has` and `orValue` still see that they are missing.
pub fn with_nulls<'n>(root: &'n Node, input: &Input) -> Result<Value, Failed<'n>> {
    input.evaluate(root, &mut input.budget(), true)
}

/// Building a failure's message takes about this many steps, even if `||` or `&&` discards it.
const FAILURE_STEPS: usize = 8;

struct Evaluation<'a> {
    input: &'a Input<'a>,
    budget: &'a mut Budget,
    variables: Vec<Value>,
    missing_is_null: bool,
}

impl<'n> Evaluation<'_> {
    fn value(&mut self, node: &'n Node) -> Result<Value, Failed<'n>> {
        self.compute(node).or_else(|failed| match failed.failure {
            Failure::Missing if self.missing_is_null => Ok(Value::Null),
            _ => Err(failed.within(node)),
        })
    }

    fn compute(&mut self, node: &'n Node) -> Result<Value, Failed<'n>> {
        self.budget.spend(1)?;
        let event = self.input.event;
        Ok(match node {
            Node::Literal(value) => value.clone(),
            Node::List(items) => Value::list(self.values(items)?),
            Node::Map(entries) => self.map(entries)?,
            Node::Name => self.among_headers(event.name())?,
            Node::Id => self.among_headers(event.id())?,
            Node::Millis => Value::Int(event.at.as_millis().into()),
            Node::Time => Value::timestamp(event.at.as_millis()),
            Node::Headers => self.headers()?,
            Node::Header(name) => {
                let name = field_name(&self.value(name)?, self.budget)?;
                self.budget.spend_on_bytes(event.headers.wire_bytes())?;
                Value::text(event.headers.get(&name).ok_or(Failure::Missing)?)
            }
            Node::Data(path) => {
                self.budget.spend(path.len()).and_then(|()| self.input.data(path))?
            }
            Node::Variable { depth, .. } => self.variables[*depth].clone(),
            Node::Index(operands) => {
                let [container, at] = self.pair(operands)?;
                index(&container, &at, self.budget)?
            }
            Node::Has(path) => Value::Bool(self.optional(path)?.is_some()),
            Node::OrValue(operands) => match self.optional(&operands[0])? {
                None | Some(Value::Null) => self.value(&operands[1])?,
                Some(value) => value,
            },
            Node::Not(operand) => Value::Bool(!self.truth(operand)?),
            Node::And(operands) => self.decide(false, operands.iter(), Self::truth)?,
            Node::Or(operands) => self.decide(true, operands.iter(), Self::truth)?,
            Node::FirstPresent(operands) => self.first_present(operands)?,
            Node::Conditional(operands) => {
                let [test, yes, no] = &**operands;
                let chosen = if self.truth(test)? { yes } else { no };
                self.value(chosen)?
            }
            Node::Binary(operator, operands) => {
                let [left, right] = self.pair(operands)?;
                operator.apply(&left, &right, self.budget)?
            }
            Node::Matches(text, pattern) => match self.value(text)? {
                Value::Text(text) => Value::Bool(pattern.is_match(&text, self.budget)?),
                other => return Err(Failure::wrong_types("matches", [&other]).into()),
            },
            Node::Call(builtin, args) => builtin.call(&self.values(args)?, self.budget)?,
            Node::Loop(kind, operands) => self.repeat(*kind, &operands[0], &operands[1])?,
        })
    }

    fn values(&mut self, nodes: &'n [Node]) -> Result<Vec<Value>, Failed<'n>> {
        nodes.iter().map(|node| self.value(node)).collect()
    }

    fn pair(&mut self, [left, right]: &'n [Node; 2]) -> Result<[Value; 2], Failed<'n>> {
        Ok([self.value(left)?, self.value(right)?])
    }

    fn truth(&mut self, node: &'n Node) -> Result<bool, Failed<'n>> {
        let value = self.value(node)?;
        value.to_bool().ok_or_else(|| Failure::not_a_bool(value.type_name()).at(node))
    }

    fn optional(&mut self, node: &'n Node) -> Result<Option<Value>, Failed<'n>> {
        let missing_is_null = std::mem::take(&mut self.missing_is_null);
        let outcome = self.value(node);
        self.missing_is_null = missing_is_null;
        match outcome {
            Err(failed) if failed.failure == Failure::Missing => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The `||` of a key. It is still "or" on booleans, since `false` gives way to the default too.
    fn first_present(&mut self, [first, default]: &'n [Node; 2]) -> Result<Value, Failed<'n>> {
        match self.value(first) {
            Ok(value) if !value.is_empty() && value != Value::Bool(false) => return Ok(value),
            Ok(_) => {}
            Err(failed) if failed.failure.is_fatal() => return Err(failed),
            Err(_) => self.budget.spend(FAILURE_STEPS)?,
        }
        self.value(default)
    }

    fn map(&mut self, entries: &'n [(Node, Node)]) -> Result<Value, Failed<'n>> {
        let mut fields = BTreeMap::new();
        for (name, value) in entries {
            let name = field_name(&self.value(name)?, self.budget)?;
            if fields.insert(name, self.value(value)?).is_some() {
                return Err(Failure::RepeatedKey.into());
            }
        }
        Ok(Value::Map(fields.into()))
    }

    fn copy(&mut self, text: &str) -> Result<Value, Failure> {
        self.budget.spend_on_bytes(text.len()).map(|()| Value::text(text))
    }

    /// Charges for the search of the headers that found `text`, and for copying it.
    fn among_headers(&mut self, text: Option<&str>) -> Result<Value, Failure> {
        self.budget.spend_on_bytes(self.input.event.headers.wire_bytes())?;
        self.copy(text.unwrap_or_default())
    }

    /// The first value of each header, under its name in lower case.
    fn headers(&mut self) -> Result<Value, Failure> {
        let mut fields = BTreeMap::new();
        for (name, value) in self.input.event.headers.iter() {
            self.budget.spend(4 + name.len() / 16)?;
            fields.entry(name.to_ascii_lowercase().into()).or_insert(self.copy(value)?);
        }
        Ok(Value::Map(fields.into()))
    }

    /// In CEL, one `decisive` answer, such as a true for `||`, is the result even if others fail.
    fn decide<T>(
        &mut self,
        decisive: bool,
        subjects: impl Iterator<Item = T>,
        mut test: impl FnMut(&mut Self, T) -> Result<bool, Failed<'n>>,
    ) -> Result<Value, Failed<'n>> {
        let mut outcome = Ok(Value::Bool(!decisive));
        for subject in subjects {
            match test(self, subject) {
                Ok(answer) if answer == decisive => return Ok(Value::Bool(decisive)),
                Ok(_) => {}
                Err(failed) if failed.failure.is_fatal() => return Err(failed),
                Err(failed) => {
                    self.budget.spend(FAILURE_STEPS)?;
                    outcome = outcome.and(Err(failed));
                }
            }
        }
        outcome
    }

    fn repeat(&mut self, kind: Loop, range: &'n Node, body: &'n Node) -> Result<Value, Failed<'n>> {
        let container = self.value(range)?;
        let items: Box<dyn Iterator<Item = Value>> = match &container {
            Value::List(items) => Box::new(items.iter().cloned()),
            Value::Map(fields) => Box::new(fields.keys().cloned().map(Value::Text)),
            _ => return Err(Failure::no_items(container.type_name()).at(range)),
        };
        let test = |this: &mut Self, item| this.with_variable(item, |this| this.truth(body));
        match kind {
            Loop::All => self.decide(false, items, test),
            Loop::Exists => self.decide(true, items, test),
            Loop::Map => {
                let results = items.map(|item| self.with_variable(item, |this| this.value(body)));
                results.collect::<Result<_, _>>().map(Value::list)
            }
            Loop::Filter | Loop::ExistsOne => {
                let mut kept = Vec::new();
                for item in items {
                    kept.extend(test(self, item.clone())?.then_some(item));
                }
                Ok(if kind == Loop::Filter {
                    Value::list(kept)
                } else {
                    Value::Bool(kept.len() == 1)
                })
            }
        }
    }

    fn with_variable<T>(&mut self, item: Value, work: impl FnOnce(&mut Self) -> T) -> T {
        self.variables.push(item);
        let outcome = work(self);
        self.variables.pop();
        outcome
    }
}
