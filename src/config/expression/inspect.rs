//! Finds operations that fail whatever the event, from the constants and the types in a tree.

use std::collections::BTreeSet;

use super::budget::Budget;
use super::evaluate::{Input, evaluate};
use super::failure::{Failed, Failure};
use super::library::Builtin;
use super::operators::{Operator, field_name};
use super::tree::{Loop, Node};
use super::types::{self, ANY, BOOL, CONTAINER, Types};
use crate::config::body::Selection;
use crate::config::value::Value;
use crate::model::{Event, Headers, Time, Trigger};

/// The start of 2030. In milliseconds, any time of this century is out of range for `timestamp`.
const SOME_TIME: Time = Time::from_nanos(1_893_456_000_000_000_000);

/// What is known of a node's value before any event comes.
pub enum Known {
    Constant(Value),
    OneOf(Types),
}

impl Known {
    fn types(&self) -> Types {
        match self {
            Self::Constant(value) => Types::of(value),
            Self::OneOf(types) => *types,
        }
    }

    /// The constant, or a value of each possible type.
    pub fn examples(&self) -> Vec<Value> {
        match self {
            Self::Constant(value) => vec![value.clone()],
            Self::OneOf(types) => types.examples(),
        }
    }
}

/// One inspector serves a whole file, so that computing all of its constants takes a bounded time.
pub struct Inspector {
    budget: Budget,
    is_in_loop: bool,
}

impl Default for Inspector {
    fn default() -> Self {
        Self { budget: Budget::full(), is_in_loop: false }
    }
}

impl Inspector {
    /// The error is the first operation that can never succeed, even if some events avoid it.
    pub(super) fn infer<'a>(&mut self, node: &'a Node) -> Result<Known, Failed<'a>> {
        if let Node::Literal(value) = node {
            return Ok(Known::Constant(value.clone()));
        }
        if !node.any(&|part| self.varies(part))
            && let Some(value) = self.compute(node)?
        {
            return Ok(Known::Constant(value));
        }
        self.types(node).map(Known::OneOf).map_err(|failed| failed.within(node))
    }

    fn varies(&self, node: &Node) -> bool {
        node.is_event_field() || (self.is_in_loop && matches!(node, Node::Variable { .. }))
    }

    /// The value for an empty event, or `None` once the file's steps are spent.
    fn compute<'a>(&mut self, node: &'a Node) -> Result<Option<Value>, Failed<'a>> {
        let (headers, selection) = (&Headers::default(), Selection::default());
        let event = Event { trigger: Trigger::Start(""), headers, body: &[], at: SOME_TIME };
        match evaluate(node, &Input::new(&event, &selection), &mut self.budget) {
            Err(failed) if failed.failure == Failure::TooCostly => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn types<'a>(&mut self, node: &'a Node) -> Result<Types, Failed<'a>> {
        Ok(match node {
            Node::Literal(value) => Types::of(value),
            Node::List(items) => self.each(items).map(|_| types::LIST)?,
            Node::Map(entries) => self.map(entries)?,
            Node::Name | Node::Id => types::TEXT,
            Node::Millis => types::NUMBER,
            Node::Time => types::TIMESTAMP,
            Node::Headers => types::MAP,
            Node::Header(name) => self.infer(name).map(|_| types::TEXT)?,
            Node::Data(_) => types::DATA,
            Node::Variable { .. } => ANY,
            Node::Index(operands) => {
                self.expect(&operands[0], CONTAINER, Failure::no_items)?;
                self.infer(&operands[1]).map(|_| ANY)?
            }
            Node::Has(path) => self.optional(path).map(|_| BOOL)?,
            Node::OrValue(operands) | Node::FirstPresent(operands) => {
                self.optional(&operands[0])?.or(self.infer(&operands[1])?.types())
            }
            Node::Not(operand) => self.truth(operand)?,
            Node::And(operands) | Node::Or(operands) => {
                self.truth(&operands[0]).and_then(|_| self.truth(&operands[1]))?
            }
            Node::Conditional(operands) => {
                let [test, yes, no] = &**operands;
                self.truth(test)?;
                self.infer(yes)?.types().or(self.infer(no)?.types())
            }
            Node::Binary(operator, operands) => {
                binary(*operator, &self.infer(&operands[0])?, &self.infer(&operands[1])?)?
            }
            Node::Matches(text, _) => {
                let failure = |name: &str| Failure::inapplicable("matches", [name].into_iter());
                self.expect(text, types::TEXT, failure).map(|()| BOOL)?
            }
            Node::Call(builtin, args) => {
                // Trying a call that depends only on `event.ts` finds milliseconds given for seconds.
                let varies_otherwise = |part: &Node| *part != Node::Millis && self.varies(part);
                if builtin.name == "timestamp" && !node.any(&varies_otherwise) {
                    self.compute(node)?;
                }
                call(builtin, &self.each(args)?)?
            }
            Node::Loop(kind, operands) => self.repeat(*kind, &operands[0], &operands[1])?,
        })
    }

    fn each<'a>(&mut self, nodes: &'a [Node]) -> Result<Vec<Known>, Failed<'a>> {
        nodes.iter().map(|node| self.infer(node)).collect()
    }

    fn expect<'a>(
        &mut self,
        node: &'a Node,
        wanted: Types,
        failure: fn(&str) -> Failure,
    ) -> Result<(), Failed<'a>> {
        let types = self.infer(node)?.types();
        if types.overlaps(wanted) { Ok(()) } else { Err(failure(types.name()).at(node)) }
    }

    fn truth<'a>(&mut self, node: &'a Node) -> Result<Types, Failed<'a>> {
        self.expect(node, BOOL, Failure::not_a_bool).map(|()| BOOL)
    }

    fn optional<'a>(&mut self, node: &'a Node) -> Result<Types, Failed<'a>> {
        match self.infer(node) {
            Err(failed) if failed.failure == Failure::Missing => Ok(types::NONE),
            outcome => outcome.map(|known| known.types()),
        }
    }

    fn map<'a>(&mut self, entries: &'a [(Node, Node)]) -> Result<Types, Failed<'a>> {
        let mut names = BTreeSet::new();
        for (name, value) in entries {
            if let Known::Constant(name) = self.infer(name)?
                && !names.insert(field_name(&name, &mut Budget::full())?)
            {
                return Err(Failure::RepeatedKey.into());
            }
            self.infer(value)?;
        }
        Ok(types::MAP)
    }

    fn repeat<'a>(
        &mut self,
        kind: Loop,
        range: &'a Node,
        body: &'a Node,
    ) -> Result<Types, Failed<'a>> {
        self.expect(range, CONTAINER, Failure::no_items)?;
        let was_in_loop = std::mem::replace(&mut self.is_in_loop, true);
        let outcome = match kind {
            Loop::Map => self.infer(body).map(|_| types::LIST),
            Loop::Filter => self.truth(body).map(|_| types::LIST),
            Loop::All | Loop::Exists | Loop::ExistsOne => self.truth(body),
        };
        self.is_in_loop = was_in_loop;
        outcome
    }
}

/// Tries the operator on every pair of types that its operands may have.
fn binary(operator: Operator, left: &Known, right: &Known) -> Result<Types, Failure> {
    let names = || [left, right].map(|known| known.types().name());
    if matches!(operator, Operator::Equal | Operator::NotEqual) {
        // `header != null` fails when the header is missing, so users write it to test for one.
        let asks_for_a_value = operator == Operator::NotEqual
            && [left, right].iter().any(|it| it.types() == types::NULL);
        if left.types().overlaps(right.types()) || asks_for_a_value {
            return Ok(BOOL);
        }
        let [left, right] = names();
        return Err(Failure::WrongTypes(format!("{left} and {right} are never equal").into()));
    }
    let mut results = types::NONE;
    let rights = right.examples();
    for left in left.examples() {
        for right in &rights {
            match operator.apply(&left, right, &mut Budget::full()) {
                Ok(value) => results = results.or(Types::of(&value)),
                Err(Failure::WrongTypes(_)) => {}
                // No example is zero, so the divisor is a constant.
                Err(Failure::DivisionByZero) => return Err(Failure::DivisionByZero),
                // Another value of the same type may do.
                Err(_) => return Ok(ANY),
            }
        }
    }
    if results == types::NONE {
        return Err(Failure::inapplicable(operator.symbol(), names().into_iter()));
    }
    Ok(results)
}

fn call(builtin: &Builtin, args: &[Known]) -> Result<Types, Failure> {
    let types = || args.iter().map(Known::types);
    if !builtin.accepts(types()) {
        return Err(Failure::inapplicable(builtin.name, types().map(Types::name)));
    }
    let constant = |known: &Known| match known {
        Known::Constant(value) => Some(value.clone()),
        Known::OneOf(_) => None,
    };
    if let [subject, options @ ..] = args
        && let Some(options) = options.iter().map(constant).collect::<Option<Vec<_>>>()
    {
        for example in subject.examples() {
            let args = [&[example], options.as_slice()].concat();
            if let Err(bad @ Failure::BadOption(_)) = builtin.call(&args, &mut Budget::full()) {
                return Err(bad);
            }
        }
    }
    Ok(builtin.result)
}
