//! Has the `cel` crate make one call, of a function or an operator.

use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, IdedExpr};
use cel::{Context, Env, ExecutionError};

use super::Failure;
use super::budget::Budget;
use crate::config::value::Value::{self, Bool, Bytes, Float, Int, List, Map, Text, Time};

/// The cost of a call through the crate: building its context, and looking up the function.
const CALL_STEPS: usize = 40;
/// The crate's string functions work character by character, so text costs four times as much.
pub const BYTES_PER_STEP: usize = 16;

static FUNCTIONS: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    env.add_extension(cel::extensions::strings).expect("it adds no name of the standard library");
    Arc::new(env)
});

/// `name` is a function's, or the parser's name for an operator, like `_+_`.
pub fn call(
    name: &str,
    is_method: bool,
    args: &[Value],
    budget: &mut Budget,
) -> Result<Value, Failure> {
    budget.spend(CALL_STEPS)?;
    let wrong_types = || Failure::wrong_types(name.trim_matches('_'), args);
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
        Err(ExecutionError::FunctionError { function, .. }) => Err(refusal(&function, name, args)),
        Err(ExecutionError::Overflow(..)) => Err(Failure::out_of_range(name.trim_matches('_'))),
        Err(_) => Err(wrong_types()),
    }
}

/// Replaces the crate's message, which quotes the arguments. `culprit` is the function it blames.
fn refusal(culprit: &str, name: &str, args: &[Value]) -> Failure {
    let complaint = match (name, args) {
        _ if culprit == "timezone" => return Failure::BadOption("there is no such time zone"),
        ("timestamp", [Int(_)]) => "takes seconds, not milliseconds; `event.time` is a timestamp",
        ("timestamp", _) => "takes text like 2030-01-31T12:00:00Z",
        ("duration", _) => "takes text like 1h30m, up to 290 years",
        ("charAt" | "indexOf" | "lastIndexOf" | "substring", _) => "has a position out of range",
        ("join", _) => "takes a list of strings",
        _ => "cannot convert the value",
    };
    Failure::Invalid(format!("`{name}` {complaint}").into())
}

/// `None` for a value that none of the delegated functions takes.
fn to_cel(value: &Value, budget: &mut Budget) -> Result<Option<cel::Value>, Failure> {
    budget.spend(4 + value.text_bytes() / BYTES_PER_STEP)?;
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
