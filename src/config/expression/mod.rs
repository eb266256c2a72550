//! CEL expressions over an event.
//!
//! The `cel` crate parses them and supplies most functions, but the tree is walked here. That
//! crate's interpreter cannot be stopped after a number of steps, iterates maps in a different
//! order in each process, and refuses to mix `int`, `uint` and `double`, which JSON cannot tell apart.

mod budget;
mod compile;
mod evaluate;
mod library;
mod operators;
mod pattern;
mod syntax;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;

pub use evaluate::Input;

use super::body::Selection;
use super::error::Problem;
use super::value::Value;
use tree::Node;

#[derive(Debug)]
pub struct Expression {
    source: String,
    root: Node,
}

/// What the expressions of one configuration need between them.
#[derive(Default)]
pub struct Needs {
    pub selection: Selection,
    patterns: usize,
}

/// Why an expression has no value for an event.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("`{0}` is missing")]
    Missing(Arc<str>),
    #[error("{0}")]
    Invalid(String),
    #[error("it takes more than {} steps", budget::MAX_STEPS)]
    TooCostly,
    #[error("{0}")]
    Body(String),
}

impl Failure {
    fn wrong_types<'a>(operation: &str, operands: impl IntoIterator<Item = &'a Value>) -> Self {
        let types = Vec::from_iter(operands.into_iter().map(Value::type_name));
        Self::Invalid(format!("`{operation}` does not apply to {}", types.join(" and ")))
    }

    /// Whether it ends the evaluation even where `||` or `&&` could do without the value.
    fn is_fatal(&self) -> bool {
        matches!(self, Self::TooCostly | Self::Body(_))
    }
}

impl Expression {
    /// A problem's offset counts from the start of `source`.
    pub fn compile(source: &str, needs: &mut Needs) -> Result<Self, Problem> {
        Ok(Self { source: source.into(), root: compile::compile(source, needs)? })
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    /// The value, if the expression is a bare literal.
    pub fn constant(&self) -> Option<&Value> {
        if let Node::Literal(value) = &self.root { Some(value) } else { None }
    }

    pub fn evaluate(&self, input: &Input) -> Result<Value, Failure> {
        evaluate::evaluate(&self.root, input)
    }
}

/// Spacing, quoting and the names of variables make no difference.
impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.root == other.root
    }
}
