//! The kinds of field that hold an expression, and how each reads the value that it gives.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use serde_json::json;

use super::declare::kinds::Kind;
use super::declare::{Field, Setting, Source};
use super::error::Problem;
use super::expression::{Dialect, Expression, Failure, Needs};
use super::value::Value;
use crate::limits::Limits;
use crate::model::{Key, LimitName};

/// A setting that is computed from each event.
#[derive(Debug)]
pub struct Computed {
    pub expression: Expression,
    pub purpose: Purpose,
    /// The table in which the user wrote it: `defaults` or `functions.<name>`.
    pub table: String,
    /// Its name within that table, like `throttle.key` or `limits.daily.tier`.
    pub setting: String,
}

/// What an expression's value is used as.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Condition,
    Key,
    Priority,
    Weight { capacity: u64 },
}

impl Computed {
    pub fn reads_event(&self) -> bool {
        self.expression.constant().is_none()
    }

    /// A constant is shown by its effect, so `priority = 2.2` equals `priority = 2`, and a default
    /// that is written out is no change.
    fn setting(self: &Arc<Self>) -> Setting {
        let effect = self.expression.constant().and_then(|value| match self.purpose {
            Purpose::Condition => value.to_bool().map(Setting::plain),
            Purpose::Priority => value.to_priority().map(Setting::plain),
            Purpose::Weight { .. } => value.to_weight().map(Setting::plain),
            Purpose::Key => None,
        });
        effect.unwrap_or_else(|| Setting::Expression(self.clone()))
    }
}

/// Where an expression stands makes no difference.
impl PartialEq for Computed {
    fn eq(&self, other: &Self) -> bool {
        self.expression == other.expression
    }
}

impl Source for Computed {
    fn text(&self) -> &str {
        self.expression.source()
    }

    fn means(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

/// The expressions of the file that have been read so far.
#[derive(Default)]
pub struct Expressions {
    pub needs: Needs,
    pub all: Vec<Arc<Computed>>,
}

/// What the declarations of a function need from the rest of the file.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub limits: &'a Limits,
    pub expressions: &'a RefCell<Expressions>,
}

/// The most that one run can ever take, with the words for a weight that is more.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub units: u64,
    pub name: &'static str,
    /// The field that would have to be raised.
    pub field: &'static str,
}

/// In each of these kinds, `limit` names the item of `limits` that the field is in, if any.
impl<'a> Scope<'a> {
    pub fn condition(self, when_absent: bool) -> Kind<'a, Arc<Computed>> {
        let kind = self.computed(None, Purpose::Condition, |constant, field| {
            constant.to_bool().is_none().then(|| {
                field
                    .refuse("must give true or false")
                    .hint(r#"write a comparison, like 'event.data.plan == "pro"'"#)
            })
        });
        kind.when_absent(Setting::plain(when_absent))
    }

    pub fn priority(self) -> Kind<'a, Arc<Computed>> {
        let kind = self.computed(None, Purpose::Priority, |constant, field| {
            constant.to_priority().is_none().then(|| {
                field.refuse("must give a number").hint("higher goes first; the default is 0")
            })
        });
        kind.when_absent(Setting::plain(0))
    }

    pub fn weight(self, limit: Option<&'a LimitName>, most: Capacity) -> Kind<'a, Arc<Computed>> {
        let Capacity { units: capacity, name, field: raised } = most;
        let kind = self.computed(limit, Purpose::Weight { capacity }, move |constant, field| {
            let Some(units) = constant.to_weight() else {
                let hint = "leave it out for a weight of 1";
                return Some(field.refuse("must be 0 or more").hint(hint));
            };
            (units > capacity).then(|| {
                field
                    .refuse(format!(
                        "is more than {name} of {capacity}, so no run could ever start"
                    ))
                    .hint(format!("raise {raised} to {units} or more"))
            })
        });
        kind.when_absent(Setting::plain(1))
    }

    /// A key that is blank, or always empty, is the same as none.
    pub fn key(self, limit: Option<&'a LimitName>) -> Kind<'a, Option<Arc<Computed>>> {
        let read = move |field: &Field| {
            if field.scalar().is_some_and(|text| text.is_empty()) {
                return Ok(None);
            }
            let key = self.compile(field, limit, Purpose::Key)?;
            match key.expression.constant().map(Value::to_key) {
                Some(None) => Err(field
                    .refuse(format!("is longer than {} bytes", Key::MAX_BYTES))
                    .hint("leave it out to give all runs the same")),
                Some(Some(constant)) if constant.is_empty() => {
                    // The expression is dropped, so it must get no warning either.
                    self.expressions.borrow_mut().all.pop();
                    Ok(None)
                }
                _ => Ok(Some(key)),
            }
        };
        let show = |key: &Option<Arc<_>>| key.as_ref().map_or(Setting::Unset, Computed::setting);
        Kind::new(read, show, || schema(Purpose::Key))
    }

    /// An expression that is refused if it is a constant with which `objection` finds a problem.
    fn computed(
        self,
        limit: Option<&'a LimitName>,
        purpose: Purpose,
        objection: impl Fn(&Value, &Field) -> Option<Problem> + 'a,
    ) -> Kind<'a, Arc<Computed>> {
        let read = move |field: &Field| self.compile(field, limit, purpose);
        Kind::new(read, Computed::setting, move || schema(purpose))
            .unless(move |computed, field| objection(computed.expression.constant()?, field))
    }

    fn compile(
        self,
        field: &Field,
        limit: Option<&LimitName>,
        purpose: Purpose,
    ) -> Result<Arc<Computed>, Problem> {
        let source = field.scalar();
        let source = source
            .ok_or_else(|| field.expected("an expression in quotes", r#""event.data.field""#))?;
        if source.is_empty() {
            let hint = "write an expression, or leave the field out";
            return Err(field.refuse("is empty").hint(hint));
        }
        let Expressions { needs, all } = &mut *self.expressions.borrow_mut();
        let dialect = if purpose == Purpose::Key { Dialect::Key } else { Dialect::Standard };
        let expression = Expression::compile(&source, dialect, needs)
            .map_err(|problem| field.locate(&source, problem))?;

        // The names of functions and limits have no dots.
        let mut path = Vec::from_iter(field.path.split('.'));
        if let Some(limit) = limit {
            path.insert(path.len() - 1, limit.as_str());
        }
        let (table, setting) = path.split_at(if path[0] == "functions" { 2 } else { 1 });
        let (table, setting) = (table.join("."), setting.join("."));
        let computed = Arc::new(Computed { expression, purpose, table, setting });
        all.push(computed.clone());
        Ok(computed)
    }
}

fn schema(purpose: Purpose) -> serde_json::Value {
    let constant = if purpose == Purpose::Condition { "boolean" } else { "number" };
    let spelling = format!("A CEL expression over `event`, or a {constant}.");
    json!({ "description": spelling, "type": ["string", constant] })
}

/// Turns the value of an expression into what its setting needs.
pub type Reader<T> = fn(&Value) -> Result<T, Failure>;

pub fn read_condition(value: &Value) -> Result<bool, Failure> {
    value.to_bool().ok_or_else(|| instead_of("true or false", value))
}

pub fn read_key(value: &Value) -> Result<Key, Failure> {
    if *value == Value::Null {
        return Err(Failure::Null);
    }
    let too_long = || Failure::Unusable(format!("longer than {} bytes", Key::MAX_BYTES).into());
    value.to_key().ok_or_else(too_long)
}

pub fn read_weight(value: &Value) -> Result<u64, Failure> {
    value.to_weight().ok_or_else(|| match read_priority(value) {
        Ok(_) => Failure::Unusable("negative".into()),
        Err(no_number) => no_number,
    })
}

pub fn read_priority(value: &Value) -> Result<i64, Failure> {
    value.to_priority().ok_or_else(|| match value {
        Value::Float(_) => Failure::Unusable("not a finite number".into()),
        _ => instead_of("a number", value),
    })
}

fn instead_of(wanted: &str, value: &Value) -> Failure {
    match value {
        Value::Null => Failure::Null,
        _ => Failure::Unusable(format!("a {}, not {wanted}", value.type_name()).into()),
    }
}
