//! An expression with its names resolved.

use std::sync::Arc;

use super::library::Builtin;
use super::operators::Operator;
use super::pattern::Pattern;
use crate::config::value::Value;

#[derive(Debug, PartialEq)]
pub enum Node {
    Literal(Value),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),

    Name,
    Id,
    Timestamp,
    Headers,
    Header(Box<Node>),
    /// `event.data`, and the fields below it that are known before any event comes.
    Data(Vec<Arc<str>>),
    /// The item of an enclosing loop, counted from the outermost.
    Variable(usize),

    /// Both `a.b` and `a[b]`.
    Index(Box<[Node; 2]>),
    Has(Box<Node>),
    OrValue(Box<[Node; 2]>),
    Not(Box<Node>),
    And(Box<[Node; 2]>),
    Or(Box<[Node; 2]>),
    Conditional(Box<[Node; 3]>),
    Binary(Operator, Box<[Node; 2]>),
    Matches(Box<Node>, Pattern),
    /// A method's receiver is its first argument.
    Call(&'static Builtin, Vec<Node>),
    /// What to go through, and what to compute for each item.
    Loop(Loop, Box<[Node; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loop {
    All,
    Exists,
    ExistsOne,
    Filter,
    Map,
}
