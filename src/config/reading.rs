//! The settings that hold expressions, and how each reads the value that its expression gives.

use std::fmt;

use super::expression::Failure;
use super::value::Value;
use crate::model::{Key, LimitName};

/// It displays as the user wrote it, below `functions.<name>`.
#[derive(Clone, Copy, PartialEq)]
pub enum Setting<'a> {
    If,
    Key,
    Weight,
    Priority,
    Exempt,
    Partition(&'a LimitName),
    Tier(&'a LimitName),
    LimitWeight(&'a LimitName),
}

impl fmt::Display for Setting<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::If => f.write_str("if"),
            Self::Key => f.write_str("throttle.key"),
            Self::Weight => f.write_str("throttle.weight"),
            Self::Priority => f.write_str("priority"),
            Self::Exempt => f.write_str("exempt"),
            Self::Partition(limit) => write!(f, "limits.{limit}.partition"),
            Self::Tier(limit) => write!(f, "limits.{limit}.tier"),
            Self::LimitWeight(limit) => write!(f, "limits.{limit}.weight"),
        }
    }
}

pub type Reading<T> = fn(&Value) -> Result<T, Failure>;

pub fn truth(value: &Value) -> Result<bool, Failure> {
    value.to_bool().ok_or_else(|| instead_of("true or false", value))
}

pub fn key(value: &Value) -> Result<Key, Failure> {
    if *value == Value::Null {
        return Err(Failure::Null);
    }
    let too_long = || Failure::Unusable(format!("longer than {} bytes", Key::MAX_BYTES).into());
    value.to_key().ok_or_else(too_long)
}

pub fn weight(value: &Value) -> Result<u64, Failure> {
    value.to_weight().ok_or_else(|| match priority(value) {
        Ok(_) => Failure::Unusable("negative".into()),
        Err(no_number) => no_number,
    })
}

pub fn priority(value: &Value) -> Result<i64, Failure> {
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
