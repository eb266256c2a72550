//! An expression with its names resolved, and the fields of the event that it reads.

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
    /// `event.ts`.
    Millis,
    Time,
    Headers,
    Header(Box<Node>),
    /// `event.data`, and the fields below it that are known before any event comes.
    Data(Vec<Arc<str>>),
    /// The item of an enclosing loop.
    Variable {
        /// Counted from the outermost loop.
        depth: usize,
        /// Where in the event the items come from, like `event.data.items[*]`.
        path: Option<Arc<str>>,
    },

    /// Both `a.b` and `a[b]`.
    Index(Box<[Node; 2]>),
    Has(Box<Node>),
    OrValue(Box<[Node; 2]>),
    Not(Box<Node>),
    And(Box<[Node; 2]>),
    Or(Box<[Node; 2]>),
    /// The `||` of a key.
    FirstPresent(Box<[Node; 2]>),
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

impl Node {
    fn children(&self) -> Vec<&Self> {
        match self {
            Self::Literal(_) | Self::Data(_) | Self::Variable { .. } => Vec::new(),
            Self::Name | Self::Id | Self::Millis | Self::Time | Self::Headers => Vec::new(),
            Self::Header(one) | Self::Has(one) | Self::Not(one) | Self::Matches(one, _) => {
                vec![one]
            }
            Self::Index(two)
            | Self::OrValue(two)
            | Self::And(two)
            | Self::Or(two)
            | Self::FirstPresent(two)
            | Self::Binary(_, two)
            | Self::Loop(_, two) => two.iter().collect(),
            Self::Conditional(three) => three.iter().collect(),
            Self::List(many) | Self::Call(_, many) => many.iter().collect(),
            Self::Map(entries) => entries.iter().flat_map(|(name, value)| [name, value]).collect(),
        }
    }

    /// Whether this node or any below it passes the test.
    pub fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }

    pub fn is_event_field(&self) -> bool {
        use Node::{Data, Header, Headers, Id, Millis, Name, Time};
        matches!(self, Name | Id | Millis | Time | Headers | Header(_) | Data(_))
    }

    /// The part of the event that this node stands for, like `event.data.items[0].cost`.
    pub fn path(&self) -> Option<String> {
        Some(match self {
            Self::Name => "event.name".into(),
            Self::Id => "event.id".into(),
            Self::Millis => "event.ts".into(),
            Self::Time => "event.time".into(),
            Self::Headers => "event.headers".into(),
            Self::Header(name) => format!("event.headers{}", name.as_selector()),
            Self::Data(names) => {
                names.iter().fold("event.data".to_owned(), |path, name| path + &selector(name))
            }
            Self::Variable { path, .. } => path.as_deref()?.into(),
            Self::Index(operands) => operands[0].path()? + &operands[1].as_selector(),
            _ => return None,
        })
    }

    /// A computed name is shown by where it comes from, since its value is the event's data.
    fn as_selector(&self) -> String {
        match self {
            Self::Literal(Value::Text(name)) => selector(name),
            Self::Literal(value) => format!("[{value}]"),
            _ => format!("[{}]", self.path().as_deref().unwrap_or("...")),
        }
    }

    /// The paths that this node reads, each once, from left to right.
    pub fn fields(&self) -> Vec<String> {
        if let Some(path) = self.path() {
            return vec![path];
        }
        let mut fields = Vec::new();
        for field in self.children().into_iter().flat_map(Self::fields) {
            if !fields.contains(&field) {
                fields.push(field);
            }
        }
        fields
    }
}

fn selector(name: &str) -> String {
    let is_identifier = name.starts_with(|it: char| !it.is_ascii_digit())
        && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
    if is_identifier { format!(".{name}") } else { format!("[{name:?}]") }
}
