//! Why an expression has no value, in words that name the event's fields and never quote them.
//!
//! These words reach logs and `status`, and an event's data may be secret.

use super::budget::MAX_STEPS;
use super::tree::Node;
use crate::config::error::one_line;
use crate::config::value::Value;

const MAX_FIELDS_NAMED: usize = 3;
const MAX_FIELD_BYTES: usize = 64;
/// With the setting's name before it, a cause fits the 290 bytes of a dead letter's error.
const MAX_CAUSE_BYTES: usize = 240;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("a lookup finds nothing")]
    Missing,
    /// The setting needs a value, and the expression gave null.
    #[error("the result is null")]
    Null,
    /// The setting cannot use the value. The text completes "it is ...".
    #[error("the result is {0}")]
    Unusable(Box<str>),
    #[error("{0}")]
    WrongTypes(Box<str>),
    #[error("{0}")]
    Invalid(Box<str>),
    /// An argument after the first is wrong, whatever the first may be.
    #[error("{0}")]
    BadOption(&'static str),
    #[error("division by zero")]
    DivisionByZero,
    #[error("a map has the same key twice")]
    RepeatedKey,
    #[error("it takes more than {MAX_STEPS} steps")]
    TooCostly,
    /// The decoder's message may quote the body, so it goes only into the dead letter.
    #[error("the body is not valid JSON or MessagePack")]
    Body(Box<str>),
}

impl Failure {
    pub(super) fn wrong_types<'a>(
        operation: &str,
        operands: impl IntoIterator<Item = &'a Value>,
    ) -> Self {
        Self::inapplicable(operation, operands.into_iter().map(Value::type_name))
    }

    pub(super) fn inapplicable<'a>(operation: &str, types: impl Iterator<Item = &'a str>) -> Self {
        let types = Vec::from_iter(types.take(4)).join(" and ");
        Self::WrongTypes(format!("`{operation}` does not apply to {types}").into())
    }

    pub(super) fn not_a_bool(type_name: &str) -> Self {
        Self::WrongTypes(format!("a {type_name} is neither true nor false").into())
    }

    pub(super) fn no_items(type_name: &str) -> Self {
        Self::WrongTypes(format!("a {type_name} has no items").into())
    }

    pub(super) fn out_of_range(operation: &str) -> Self {
        Self::Invalid(format!("the result of `{operation}` is out of range").into())
    }

    /// Whether the failure ends the evaluation even where `||` or `&&` could do without the value.
    pub(super) fn is_fatal(&self) -> bool {
        matches!(self, Self::TooCostly | Self::Body(_))
    }

    pub(super) fn at(self, node: &Node) -> Failed<'_> {
        Failed { failure: self, node: Some(node) }
    }
}

/// A failure and the node where it happened. The message is built only when it is needed.
#[derive(Debug)]
pub struct Failed<'a> {
    pub failure: Failure,
    node: Option<&'a Node>,
}

impl From<Failure> for Failed<'_> {
    fn from(failure: Failure) -> Self {
        Self { failure, node: None }
    }
}

impl<'a> Failed<'a> {
    /// Blames the innermost node that failed. Running out of steps is blamed on the outermost.
    pub(super) fn within(self, node: &'a Node) -> Self {
        if self.node.is_none() || self.failure == Failure::TooCostly {
            return self.failure.at(node);
        }
        self
    }

    /// Like "`event.data.plan` is missing", or "`event.data.n`: division by zero".
    pub fn cause(&self) -> String {
        let quoted = |field: &String| format!("`{}`", one_line(field, MAX_FIELD_BYTES));
        let path = self.node.and_then(Node::path).as_ref().map(quoted);
        let fields = self.node.map(Node::fields).unwrap_or_default();
        let fields = Vec::from_iter(fields.iter().take(MAX_FIELDS_NAMED).map(quoted)).join(", ");
        let cause = match (&self.failure, path) {
            (Failure::Missing, Some(path)) => format!("{path} is missing"),
            (Failure::Null, Some(path)) => format!("{path} is null"),
            (Failure::Unusable(what), Some(path)) => format!("{path} is {what}"),
            (failure, _) if fields.is_empty() => failure.to_string(),
            (failure, _) => format!("{fields}: {failure}"),
        };
        one_line(&cause, MAX_CAUSE_BYTES)
    }
}
