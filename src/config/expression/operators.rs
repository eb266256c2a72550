//! Arithmetic, comparison and indexing, with one kind of number.

use std::cmp::Ordering;
use std::iter::zip;
use std::sync::Arc;

use super::budget::Budget;
use super::{Failure, delegate};
use crate::config::value::Value::{self, Bool, Bytes, Float, Int, List, Map, Text, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Add,
    /// The `+` of a key, which also joins text and a number.
    Join,
    Subtract,
    Multiply,
    Divide,
    /// The `/` between two integers, which drops the fraction.
    Quotient,
    Remainder,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
}

use Operator::*;

impl Operator {
    /// The operator that the parser calls `name`, like `_+_`.
    pub fn named(name: &str) -> Option<Self> {
        let symbol = name.strip_prefix('_')?.strip_suffix('_')?;
        let arithmetic = [Add, Subtract, Multiply, Divide, Remainder];
        let comparisons = [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual];
        arithmetic.into_iter().chain(comparisons).find(|operator| operator.symbol() == symbol)
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Add | Join => "+",
            Subtract => "-",
            Multiply => "*",
            Divide | Quotient => "/",
            Remainder => "%",
            Equal => "==",
            NotEqual => "!=",
            Less => "<",
            LessOrEqual => "<=",
            Greater => ">",
            GreaterOrEqual => ">=",
            In => "in",
        }
    }

    pub fn apply(self, left: &Value, right: &Value, budget: &mut Budget) -> Result<Value, Failure> {
        let mut ordered = |holds: fn(Ordering) -> bool| {
            // NaN is neither less, equal nor greater, but it is no error to ask.
            let are_numbers = left.to_float().and(right.to_float()).is_some();
            let answer = order(left, right, budget)?.map(holds);
            Ok(answer.or(are_numbers.then_some(false)).map(Bool))
        };
        let result = match self {
            Equal => Some(Bool(equal(left, right, budget)?)),
            NotEqual => Some(Bool(!equal(left, right, budget)?)),
            Less => ordered(Ordering::is_lt)?,
            LessOrEqual => ordered(Ordering::is_le)?,
            Greater => ordered(Ordering::is_gt)?,
            GreaterOrEqual => ordered(Ordering::is_ge)?,
            In => contains(right, left, budget)?.map(Bool),
            Join => match (left, right) {
                (Text(_), Int(_) | Float(_)) => Add.combine(left, &right.spelled(), budget)?,
                (Int(_) | Float(_), Text(_)) => Add.combine(&left.spelled(), right, budget)?,
                _ => Add.combine(left, right, budget)?,
            },
            Add | Subtract | Multiply | Divide | Quotient | Remainder => {
                self.combine(left, right, budget)?
            }
        };
        result.ok_or_else(|| Failure::wrong_types(self.symbol(), [left, right]))
    }

    fn combine(
        self,
        left: &Value,
        right: &Value,
        budget: &mut Budget,
    ) -> Result<Option<Value>, Failure> {
        Ok(match (self, left, right) {
            (Add, Text(left), Text(right)) => {
                budget.spend_on_bytes(left.len() + right.len())?;
                Some(Value::text(&[&**left, right].concat()))
            }
            (Add, Bytes(left), Bytes(right)) => {
                budget.spend_on_bytes(left.len() + right.len())?;
                Some(Bytes([&**left, right].concat().into()))
            }
            (Add, List(left), List(right)) => {
                budget.spend(left.len() + right.len())?;
                Some(Value::list([left.as_slice(), right].concat()))
            }
            (Add | Subtract, Time(_), Time(_)) => {
                let name = format!("_{}_", self.symbol());
                Some(delegate::call(&name, false, &[left.clone(), right.clone()], budget)?)
            }
            (Divide | Quotient | Remainder, _, Int(0)) => return Err(Failure::DivisionByZero),
            // A `/` that leaves a remainder is computed on floats.
            (_, &Int(left), &Int(right)) if self != Divide || left.wrapping_rem(right) == 0 => {
                let exact = self.on_integers(left, right);
                Some(Int(exact.ok_or_else(|| Failure::out_of_range(self.symbol()))?))
            }
            _ => zip(left.to_float(), right.to_float())
                .find_map(|(left, right)| self.on_floats(left, right))
                .map(Value::number),
        })
    }

    /// `None` on overflow.
    fn on_integers(self, left: i128, right: i128) -> Option<i128> {
        match self {
            Add => left.checked_add(right),
            Subtract => left.checked_sub(right),
            Multiply => left.checked_mul(right),
            Divide | Quotient => left.checked_div(right),
            Remainder => left.checked_rem(right),
            _ => None,
        }
    }

    fn on_floats(self, left: f64, right: f64) -> Option<f64> {
        match self {
            Add => Some(left + right),
            Subtract => Some(left - right),
            Multiply => Some(left * right),
            Divide => Some(left / right),
            Quotient => Some((left / right).trunc()),
            Remainder => Some(left % right),
            _ => None,
        }
    }
}

/// `None` for values that have no order between them.
pub fn order(
    left: &Value,
    right: &Value,
    budget: &mut Budget,
) -> Result<Option<Ordering>, Failure> {
    let mut order_bytes = |left: &[u8], right: &[u8]| {
        budget.spend_on_bytes(left.len().min(right.len())).map(|()| Some(left.cmp(right)))
    };
    match (left, right) {
        (Int(left), Int(right)) => Ok(Some(left.cmp(right))),
        (Bool(left), Bool(right)) => Ok(Some(left.cmp(right))),
        (Text(left), Text(right)) => order_bytes(left.as_bytes(), right.as_bytes()),
        (Bytes(left), Bytes(right)) => order_bytes(left, right),
        (Time(left), Time(right)) => Ok(left.partial_cmp(right)),
        _ => Ok(zip(left.to_float(), right.to_float())
            .find_map(|(left, right)| left.partial_cmp(&right))),
    }
}

fn equal(left: &Value, right: &Value, budget: &mut Budget) -> Result<bool, Failure> {
    budget.spend(1)?;
    match (left, right) {
        (Value::Null, Value::Null) => Ok(true),
        (List(left), List(right)) if left.len() == right.len() => {
            for (left, right) in zip(left.iter(), right.iter()) {
                if !equal(left, right, budget)? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        (Map(left), Map(right)) if left.len() == right.len() => {
            for ((name, left), (other_name, right)) in zip(left.iter(), right.iter()) {
                budget.spend_on_bytes(name.len())?;
                if name != other_name || !equal(left, right, budget)? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        _ => Ok(order(left, right, budget)? == Some(Ordering::Equal)),
    }
}

fn contains(container: &Value, item: &Value, budget: &mut Budget) -> Result<Option<bool>, Failure> {
    match container {
        Map(fields) => Ok(Some(fields.contains_key(&field_name(item, budget)?))),
        List(items) => {
            for candidate in items.iter() {
                if equal(candidate, item, budget)? {
                    return Ok(Some(true));
                }
            }
            Ok(Some(false))
        }
        _ => Ok(None),
    }
}

pub fn index(container: &Value, at: &Value, budget: &mut Budget) -> Result<Value, Failure> {
    if let (List(items), &Int(position)) = (container, at)
        && let Some(item) = usize::try_from(position).ok().and_then(|position| items.get(position))
    {
        return Ok(item.clone());
    }
    let name = field_name(at, budget)?;
    let field = if let Map(fields) = container { fields.get(&name) } else { None };
    field.cloned().ok_or(Failure::Missing)
}

/// Maps are keyed by text, as in JSON, so `m[1]` is `m["1"]`.
pub fn field_name(value: &Value, budget: &mut Budget) -> Result<Arc<str>, Failure> {
    match value {
        Text(name) => budget.spend_on_bytes(name.len()).map(|()| name.clone()),
        Int(_) | Bool(_) => Ok(value.to_string().into()),
        _ => {
            Err(Failure::WrongTypes(format!("a {} cannot name a field", value.type_name()).into()))
        }
    }
}
