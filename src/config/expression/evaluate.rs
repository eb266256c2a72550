//! Computes an expression's value for one event.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Failure;
use super::budget::Budget;
use super::operators::{field_name, index};
use super::tree::{Loop, Node};
use crate::config::body::{self, Selection};
use crate::config::value::Value;
use crate::model::Event;

/// An event whose body is decoded when an expression first reads it, and only then.
pub struct Input<'a> {
    event: &'a Event<'a>,
    selection: &'a Selection,
    data: OnceCell<Result<Value, String>>,
}

impl<'a> Input<'a> {
    pub fn new(event: &'a Event<'a>, selection: &'a Selection) -> Self {
        Self { event, selection, data: OnceCell::new() }
    }

    fn data(&self, path: &[Arc<str>]) -> Result<Value, Failure> {
        let data = self.data.get_or_init(|| body::decode(self.event, self.selection));
        let mut value = data.as_ref().map_err(|error| Failure::Body(error.clone()))?;
        for name in path {
            let field = if let Value::Map(fields) = value { fields.get(name) } else { None };
            value = field.ok_or_else(|| Failure::Missing(name.clone()))?;
        }
        Ok(value.clone())
    }
}

pub fn evaluate(root: &Node, input: &Input) -> Result<Value, Failure> {
    Evaluation { input, budget: Budget::full(), variables: Vec::new() }.value(root)
}

struct Evaluation<'a> {
    input: &'a Input<'a>,
    budget: Budget,
    variables: Vec<Value>,
}

impl Evaluation<'_> {
    fn value(&mut self, node: &Node) -> Result<Value, Failure> {
        self.budget.spend(1)?;
        let event = self.input.event;
        match node {
            Node::Literal(value) => Ok(value.clone()),
            Node::List(items) => self.values(items).map(Value::list),
            Node::Map(entries) => self.map(entries),
            Node::Name => self.among_headers(event.name()),
            Node::Id => self.among_headers(event.id()),
            Node::Timestamp => Ok(Value::Int(event.at.as_millis().into())),
            Node::Headers => self.headers(),
            Node::Header(name) => {
                let name = field_name(&self.value(name)?, &mut self.budget)?;
                self.header(&name)?.ok_or(Failure::Missing(name))
            }
            Node::Data(path) => self.budget.spend(path.len()).and_then(|()| self.input.data(path)),
            Node::Variable(depth) => Ok(self.variables[*depth].clone()),
            Node::Index(operands) => {
                let [container, at] = self.pair(operands)?;
                index(&container, &at, &mut self.budget)
            }
            Node::Has(path) => Ok(Value::Bool(self.optional(path)?.is_some())),
            Node::OrValue(operands) => match self.optional(&operands[0])? {
                None | Some(Value::Null) => self.value(&operands[1]),
                Some(value) => Ok(value),
            },
            Node::Not(operand) => Ok(Value::Bool(!self.truth(operand)?)),
            Node::And(operands) => self.decide(false, operands.iter(), Self::truth),
            Node::Or(operands) => self.decide(true, operands.iter(), Self::truth),
            Node::Conditional(operands) => {
                let [test, yes, no] = &**operands;
                let chosen = if self.truth(test)? { yes } else { no };
                self.value(chosen)
            }
            Node::Binary(operator, operands) => {
                let [left, right] = self.pair(operands)?;
                operator.apply(&left, &right, &mut self.budget)
            }
            Node::Matches(text, pattern) => match self.value(text)? {
                Value::Text(text) => pattern.is_match(&text, &mut self.budget).map(Value::Bool),
                other => Err(Failure::wrong_types("matches", [&other])),
            },
            Node::Call(builtin, args) => builtin.call(&self.values(args)?, &mut self.budget),
            Node::Loop(kind, operands) => self.repeat(*kind, &operands[0], &operands[1]),
        }
    }

    fn values(&mut self, nodes: &[Node]) -> Result<Vec<Value>, Failure> {
        nodes.iter().map(|node| self.value(node)).collect()
    }

    fn pair(&mut self, [left, right]: &[Node; 2]) -> Result<[Value; 2], Failure> {
        Ok([self.value(left)?, self.value(right)?])
    }

    fn truth(&mut self, node: &Node) -> Result<bool, Failure> {
        let value = self.value(node)?;
        value.to_bool().ok_or_else(|| {
            Failure::Invalid(format!("a {} is neither true nor false", value.type_name()))
        })
    }

    fn optional(&mut self, node: &Node) -> Result<Option<Value>, Failure> {
        match self.value(node) {
            Err(Failure::Missing(_)) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn map(&mut self, entries: &[(Node, Node)]) -> Result<Value, Failure> {
        let mut fields = BTreeMap::new();
        for (name, value) in entries {
            fields.insert(field_name(&self.value(name)?, &mut self.budget)?, self.value(value)?);
        }
        Ok(Value::Map(fields.into()))
    }

    fn copy(&mut self, text: &str) -> Result<Value, Failure> {
        self.budget.spend_on_bytes(text.len()).map(|()| Value::text(text))
    }

    /// Text that took a search of the headers to find.
    fn among_headers(&mut self, text: Option<&str>) -> Result<Value, Failure> {
        self.budget.spend_on_bytes(self.input.event.headers.wire_bytes())?;
        self.copy(text.unwrap_or_default())
    }

    fn header(&mut self, name: &str) -> Result<Option<Value>, Failure> {
        let headers = self.input.event.headers;
        self.budget.spend_on_bytes(headers.wire_bytes())?;
        Ok(headers.get(name).map(Value::text))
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

    /// CEL's logic: one `decisive` answer settles the matter even if other tests failed.
    fn decide<T>(
        &mut self,
        decisive: bool,
        subjects: impl Iterator<Item = T>,
        mut test: impl FnMut(&mut Self, T) -> Result<bool, Failure>,
    ) -> Result<Value, Failure> {
        let mut outcome = Ok(Value::Bool(!decisive));
        for subject in subjects {
            match test(self, subject) {
                Ok(answer) if answer == decisive => return Ok(Value::Bool(decisive)),
                Ok(_) => {}
                Err(failure) if failure.is_fatal() => return Err(failure),
                Err(failure) => {
                    // Wording the failure took longer than a step.
                    self.budget.spend(8)?;
                    outcome = outcome.and(Err(failure));
                }
            }
        }
        outcome
    }

    fn repeat(&mut self, kind: Loop, range: &Node, body: &Node) -> Result<Value, Failure> {
        let range = self.value(range)?;
        let items: Box<dyn Iterator<Item = Value>> = match &range {
            Value::List(items) => Box::new(items.iter().cloned()),
            Value::Map(fields) => Box::new(fields.keys().cloned().map(Value::Text)),
            _ => return Err(Failure::Invalid(format!("a {} has no items", range.type_name()))),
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
