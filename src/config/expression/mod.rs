//! CEL expressions over an event.
//!
//! The `cel` crate parses them and supplies most functions, but the tree is walked here. That
//! crate's interpreter cannot be stopped after a number of steps, iterates maps in a different
//! order in each process, and refuses to mix `int`, `uint` and `double`, which JSON cannot tell apart.

mod budget;
mod compile;
mod delegate;
mod evaluate;
mod failure;
mod inspect;
mod keys;
mod library;
mod operators;
mod pattern;
mod re2;
mod syntax;
#[cfg(test)]
mod tests;
mod tree;
mod types;

pub use evaluate::Input;
pub use failure::{Failed, Failure};
pub use inspect::Inspector;
pub use keys::sha256_hex;

use super::body::Selection;
use super::error::Problem;
use super::value::Value;
use budget::Budget;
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

/// What `+` and `||` mean.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Standard,
    /// For a key, a partition or a tier: `+` joins text and a number, and `||` gives a default.
    Key,
}

impl Expression {
    /// A problem's offset counts from the start of `source`.
    pub fn compile(source: &str, dialect: Dialect, needs: &mut Needs) -> Result<Self, Problem> {
        Ok(Self { source: source.into(), root: compile::compile(source, dialect, needs)? })
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    /// The value, if the expression is a bare literal.
    pub fn constant(&self) -> Option<&Value> {
        if let Node::Literal(value) = &self.root { Some(value) } else { None }
    }

    /// The value for an event, as `read` understands it.
    pub fn evaluate<T>(
        &self,
        input: &Input,
        read: impl FnOnce(&Value) -> Result<T, Failure>,
    ) -> Result<T, Failed<'_>> {
        let value = evaluate::evaluate(&self.root, input, &mut Budget::full())?;
        read(&value).map_err(|failure| failure.at(&self.root))
    }

    /// Whether the value is `false` when every missing field is read as null.
    pub fn is_false_with_nulls(&self, input: &Input) -> bool {
        matches!(evaluate::with_nulls(&self.root, input), Ok(Value::Bool(false)))
    }

    /// Why it, or an operation in it, fails for every event. `usable` judges its results.
    pub fn flaw(
        &self,
        inspector: &mut Inspector,
        usable: impl Fn(&Value) -> Result<(), Failure>,
    ) -> Option<String> {
        let failed = match inspector.infer(&self.root) {
            Ok(known) => {
                let examples = known.examples();
                let failures = examples.iter().map(|value| usable(value).err());
                failures.collect::<Option<Vec<_>>>()?.into_iter().next()?.at(&self.root)
            }
            Err(failed) => failed,
        };
        Some(failed.cause())
    }
}

/// Spacing, quoting and the names of variables make no difference.
impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.root == other.root
    }
}
