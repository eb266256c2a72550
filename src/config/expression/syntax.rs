//! Has the `cel` crate parse an expression, and reads what its syntax alone can tell.

use std::sync::LazyLock;

use cel::common::ast::operators as op;
use cel::common::ast::{Expr, IdedExpr, LiteralValue, SourceInfo};
use cel::{Env, ParseErrors};

use crate::config::error::{Problem, pasting_hint};
use crate::config::value::Value;

/// The parser and the evaluator recurse, so these two bounds also bound their use of the stack.
const MAX_BYTES: usize = 4096;
const MAX_NESTING: u16 = 32;

/// This environment has no macros, so `has` and the loops arrive as the calls that the user wrote.
static SYNTAX: LazyLock<Env> = LazyLock::new(Env::default);

pub fn parse(source: &str) -> Result<(IdedExpr, SourceInfo), Problem> {
    if source.len() > MAX_BYTES {
        let cause = format!("the expression is longer than {MAX_BYTES} bytes");
        return Err(
            Problem::new(0, cause).hint("let the publisher compute it, and send the result")
        );
    }
    let parser = SYNTAX.parser().max_recursion_depth(MAX_NESTING).enable_ident_escape_syntax(true);
    parser.parse_with_source_info(source).map_err(|errors| syntax_problem(source, &errors))
}

fn syntax_problem(source: &str, errors: &ParseErrors) -> Problem {
    if errors.errors.iter().any(|error| format!("{error:?}").to_lowercase().contains("recursion")) {
        let cause = format!("the expression nests more than {MAX_NESTING} levels deep");
        return Problem::new(0, cause)
            .hint("look values up in a list or a map instead of chaining");
    }
    let ((line, column), message) =
        errors.errors.first().map_or(((1, 1), ""), |error| (error.pos, &error.msg));
    let lines_before = source.split_inclusive('\n').take((line - 1).max(0) as usize);
    let start = lines_before.map(str::len).sum::<usize>();
    let chars_before = source[start..].chars().take((column - 1).max(0) as usize);
    let offset = start + chars_before.map(char::len_utf8).sum::<usize>();
    let message = message.trim_start_matches("Syntax error: ");
    let message = message.split(" expecting {").next().unwrap_or(message);
    Problem::new(offset, format!("invalid expression: {message}"))
        .hint(pasting_hint(source).unwrap_or(
        r#"CEL looks like event.data.plan == "pro" && !(event.data.n > 5 || event.name != "a")"#,
    ))
}

/// Whether the expression is an integer for every event. To CEL, a body's numbers are doubles.
pub fn is_integer(expr: &IdedExpr) -> bool {
    match &expr.expr {
        Expr::Literal(value) => matches!(value, LiteralValue::Int(_) | LiteralValue::UInt(_)),
        Expr::Select(select) => {
            select.field == "ts" && matches!(&select.operand.expr, Expr::Ident(of) if of == "event")
        }
        Expr::Call(call) => match call.func_name.as_str() {
            op::ADD | op::SUBSTRACT | op::MULTIPLY | op::DIVIDE | op::MODULO | op::NEGATE => {
                call.args.iter().all(is_integer)
            }
            "least" | "greatest" | "abs" => call.args.iter().all(is_integer),
            op::CONDITIONAL => call.args.iter().skip(1).all(is_integer),
            "int" | "uint" | "size" | "indexOf" | "lastIndexOf" => true,
            name => name.starts_with("get"),
        },
        _ => false,
    }
}

pub fn literal(value: &LiteralValue) -> Value {
    match value {
        LiteralValue::Null => Value::Null,
        LiteralValue::Boolean(truth) => Value::Bool(*truth.inner()),
        LiteralValue::Int(n) => Value::Int((*n.inner()).into()),
        LiteralValue::UInt(n) => Value::Int((*n.inner()).into()),
        LiteralValue::Double(n) => Value::number(*n.inner()),
        LiteralValue::String(text) => Value::text(text.inner()),
        LiteralValue::Bytes(bytes) => Value::Bytes(bytes.inner().into()),
    }
}

/// What `type(x)` gives for a value of CEL's type `name`.
pub fn type_named(name: &str) -> Option<&str> {
    match name {
        "int" | "uint" | "double" => Some("number"),
        "null_type" => Some("null"),
        "bool" | "string" | "bytes" | "list" | "map" => Some(name),
        _ => None,
    }
}
