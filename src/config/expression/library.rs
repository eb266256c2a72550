//! The functions that expressions may call, and what each costs.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, IdedExpr};
use cel::{Context, Env};

use super::Failure;
use super::budget::Budget;
use super::operators::order;
use crate::config::value::Value::{self, Bool, Bytes, Float, Int, List, Map, Text, Time};

/// Going through the `cel` crate's dispatch.
const CALL_STEPS: usize = 40;
/// Its string functions work character by character.
const CEL_BYTES_PER_STEP: usize = 16;

#[derive(Debug, PartialEq)]
pub struct Builtin {
    name: &'static str,
    /// With the receiver, for a method.
    arguments: RangeInclusive<usize>,
    usage: &'static str,
}

const fn builtin(
    name: &'static str,
    arguments: RangeInclusive<usize>,
    usage: &'static str,
) -> Builtin {
    Builtin { name, arguments, usage }
}

static BUILTINS: &[Builtin] = &[
    builtin("size", 1..=1, "size(value)"),
    builtin("type", 1..=1, "type(value)"),
    builtin("dyn", 1..=1, "dyn(value)"),
    builtin("string", 1..=1, "string(value)"),
    builtin("int", 1..=1, "int(value)"),
    builtin("uint", 1..=1, "uint(value)"),
    builtin("double", 1..=1, "double(value)"),
    builtin("bool", 1..=1, "bool(value)"),
    builtin("bytes", 1..=1, "bytes(text)"),
    builtin("contains", 2..=2, "text.contains(part)"),
    builtin("startsWith", 2..=2, "text.startsWith(prefix)"),
    builtin("endsWith", 2..=2, "text.endsWith(suffix)"),
    builtin("lowerAscii", 1..=1, "text.lowerAscii()"),
    builtin("upperAscii", 1..=1, "text.upperAscii()"),
    builtin("trim", 1..=1, "text.trim()"),
    builtin("reverse", 1..=1, "text.reverse()"),
    builtin("charAt", 2..=2, "text.charAt(index)"),
    builtin("indexOf", 2..=3, "text.indexOf(part)"),
    builtin("lastIndexOf", 2..=3, "text.lastIndexOf(part)"),
    builtin("substring", 2..=3, "text.substring(start, end)"),
    builtin("replace", 3..=4, "text.replace(old, new)"),
    builtin("split", 2..=3, "text.split(separator)"),
    builtin("join", 1..=2, "list.join(separator)"),
    builtin("math.ceil", 1..=1, "math.ceil(number)"),
    builtin("math.floor", 1..=1, "math.floor(number)"),
    builtin("math.round", 1..=1, "math.round(number)"),
    builtin("math.abs", 1..=1, "math.abs(number)"),
    builtin("math.least", 1..=usize::MAX, "math.least(a, b)"),
    builtin("math.greatest", 1..=usize::MAX, "math.greatest(a, b)"),
    builtin("timestamp", 1..=1, "timestamp(event.ts / 1000)"),
    builtin("duration", 1..=1, r#"duration("90s")"#),
    builtin("getFullYear", 1..=2, "time.getFullYear(zone)"),
    builtin("getMonth", 1..=2, "time.getMonth(zone)"),
    builtin("getDate", 1..=2, "time.getDate(zone)"),
    builtin("getDayOfYear", 1..=2, "time.getDayOfYear(zone)"),
    builtin("getDayOfMonth", 1..=2, "time.getDayOfMonth(zone)"),
    builtin("getDayOfWeek", 1..=2, "time.getDayOfWeek(zone)"),
    builtin("getHours", 1..=2, "time.getHours(zone)"),
    builtin("getMinutes", 1..=2, "time.getMinutes(zone)"),
    builtin("getSeconds", 1..=2, "time.getSeconds(zone)"),
    builtin("getMilliseconds", 1..=2, "time.getMilliseconds(zone)"),
];

static FUNCTIONS: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    env.add_extension(cel::extensions::strings).expect("it adds no name of the standard library");
    Arc::new(env)
});

impl Builtin {
    pub fn named(name: &str) -> Option<&'static Self> {
        BUILTINS.iter().find(|builtin| builtin.name == name)
    }

    /// Each name, with the way to call it.
    pub fn usages() -> impl Iterator<Item = (&'static str, &'static str)> {
        BUILTINS.iter().map(|builtin| (builtin.name, builtin.usage))
    }

    pub fn takes(&self, arguments: usize) -> bool {
        self.arguments.contains(&arguments)
    }

    /// Common calls, and those on our own kind of number, are answered here and the rest by `cel`.
    pub fn call(&self, args: &[Value], budget: &mut Budget) -> Result<Value, Failure> {
        let count = |n: usize| Int(n as i128);
        budget.spend_on_bytes(args.iter().map(text_bytes).sum())?;
        Ok(match (self.name, args) {
            ("size", [Text(text)]) => count(text.chars().count()),
            ("size", [Bytes(bytes)]) => count(bytes.len()),
            ("size", [List(items)]) => count(items.len()),
            ("size", [Map(fields)]) => count(fields.len()),
            ("type", [value]) => Value::text(value.type_name()),
            ("string", [value @ (Int(_) | Float(_) | Bool(_))]) => Value::text(&value.to_string()),
            ("dyn", [same])
            | ("string", [same @ Text(_)])
            | ("double", [same @ (Int(_) | Float(_))])
            | ("int" | "math.ceil" | "math.floor" | "math.round", [same @ Int(_)]) => same.clone(),
            ("contains", [Text(text), Text(part)]) => Bool(text.contains(&**part)),
            ("startsWith", [Text(text), Text(part)]) => Bool(text.starts_with(&**part)),
            ("endsWith", [Text(text), Text(part)]) => Bool(text.ends_with(&**part)),
            ("lowerAscii", [Text(text)]) => Value::text(&text.to_ascii_lowercase()),
            ("upperAscii", [Text(text)]) => Value::text(&text.to_ascii_uppercase()),
            ("math.ceil", [Float(n)]) => Value::number(n.ceil()),
            ("math.floor", [Float(n)]) => Value::number(n.floor()),
            ("math.round", [Float(n)]) => Value::number(n.round()),
            ("math.abs", [Float(n)]) => Float(n.abs()),
            ("math.abs", [Int(n)]) => Int(n.saturating_abs()),
            ("math.least", _) => self.extreme(args, Ordering::Less, budget)?,
            ("math.greatest", _) => self.extreme(args, Ordering::Greater, budget)?,
            ("timestamp", [Float(seconds)]) => {
                self.call(&[Int(seconds.floor() as i128)], budget)?
            }
            (name, _) if name.starts_with("math.") => return Err(Failure::wrong_types(name, args)),
            (name, _) => {
                budget.spend(self.surcharge(args))?;
                call_cel(name, !self.usage.starts_with(name), args, budget)?
            }
        })
    }

    /// Steps for work that can outgrow the size of the arguments.
    fn surcharge(&self, args: &[Value]) -> usize {
        let product = |a: usize, b: usize| a.saturating_mul(b) / CEL_BYTES_PER_STEP;
        match (self.name, args) {
            ("indexOf" | "lastIndexOf", [Text(text), Text(part), ..]) => {
                product(text.len(), part.len())
            }
            ("replace", [Text(text), Text(old), Text(new), ..]) => {
                product(text.matches(&**old).count(), new.len() + CEL_BYTES_PER_STEP)
            }
            ("split", [Text(text), Text(separator), ..]) => 4 * text.matches(&**separator).count(),
            ("join", [List(items), Text(separator)]) => product(items.len(), separator.len()),
            ("duration", [Text(text)]) => text.len(),
            _ => 0,
        }
    }

    fn extreme(
        &self,
        args: &[Value],
        wanted: Ordering,
        budget: &mut Budget,
    ) -> Result<Value, Failure> {
        let candidates = if let [List(items)] = args { items.as_slice() } else { args };
        budget.spend(candidates.len())?;
        let mut best = candidates.first().ok_or_else(|| Failure::wrong_types(self.name, args))?;
        for candidate in candidates {
            match order(candidate, best, budget)? {
                Some(ordering) if ordering == wanted => best = candidate,
                Some(_) => {}
                None => return Err(Failure::wrong_types(self.name, [best, candidate])),
            }
        }
        Ok(best.clone())
    }
}

fn text_bytes(value: &Value) -> usize {
    if let Text(text) = value { text.len() } else { 0 }
}

/// Has the `cel` crate make one call, of a function or an operator.
pub fn call_cel(
    name: &str,
    is_method: bool,
    args: &[Value],
    budget: &mut Budget,
) -> Result<Value, Failure> {
    budget.spend(CALL_STEPS)?;
    let wrong_types = || Failure::wrong_types(name, args);
    let mut context = Context::with_env(FUNCTIONS.clone());
    let mut operands = Vec::new();
    for (variable, arg) in ["a", "b", "c", "d"].into_iter().zip(args) {
        context.add_variable_from_value(variable, to_cel(arg, budget)?.ok_or_else(wrong_types)?);
        operands.push(IdedExpr { id: 0, expr: Expr::Ident(variable.into()) });
    }
    let target = is_method.then(|| operands.remove(0).into());
    let call = CallExpr { func_name: name.into(), target, args: operands };
    match context.resolve(&IdedExpr { id: 0, expr: Expr::Call(call) }) {
        Ok(result) => from_cel(&result).ok_or_else(wrong_types),
        Err(cel::ExecutionError::NoSuchOverload(_)) => Err(wrong_types()),
        Err(error) => Err(Failure::Invalid(error.to_string())),
    }
}

/// `None` for a value that none of the delegated functions takes.
fn to_cel(value: &Value, budget: &mut Budget) -> Result<Option<cel::Value>, Failure> {
    budget.spend(4 + text_bytes(value) / CEL_BYTES_PER_STEP)?;
    Ok(match value {
        Value::Null | Map(_) => None,
        Bool(truth) => Some((*truth).into()),
        &Int(n) => i64::try_from(n).map(Into::into).or(u64::try_from(n).map(Into::into)).ok(),
        Float(n) => Some((*n).into()),
        Text(text) => Some(text.to_string().into()),
        Bytes(bytes) => {
            budget.spend_on_bytes(bytes.len())?;
            Some(cel::Value::Bytes(bytes.to_vec().into()))
        }
        List(items) => {
            let items = items.iter().map(|item| to_cel(item, budget));
            items
                .collect::<Result<Option<Vec<_>>, _>>()?
                .map(|items| cel::Value::List(items.into()))
        }
        Time(time) => Some((**time).clone()),
    })
}

pub fn from_cel(value: &cel::Value) -> Option<Value> {
    Some(match value {
        cel::Value::Bool(truth) => Bool(*truth),
        cel::Value::Int(n) => Int((*n).into()),
        cel::Value::UInt(n) => Int((*n).into()),
        cel::Value::Float(n) => Value::number(*n),
        cel::Value::String(text) => Value::text(text),
        cel::Value::Bytes(bytes) => Bytes(bytes.as_slice().into()),
        cel::Value::List(items) => Value::list(items.iter().map(from_cel).collect::<Option<_>>()?),
        cel::Value::Timestamp(_) | cel::Value::Duration(_) => Time(value.clone().into()),
        _ => return None,
    })
}
