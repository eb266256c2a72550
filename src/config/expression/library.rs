//! The functions that expressions may call, and what each costs.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use super::budget::Budget;
use super::operators::order;
use super::types::{
    ANY, BOOL, BYTES, CONTAINER, DURATION, LIST, NUMBER, TEXT, TIME, TIMESTAMP, Types,
};
use super::{Failure, delegate, keys};
use crate::config::value::Value::{self, Bool, Bytes, Float, Int, List, Map, Text, Time};

#[derive(Debug, PartialEq)]
pub struct Builtin {
    pub name: &'static str,
    /// How many arguments there may be. A method's receiver counts as one.
    arguments: RangeInclusive<usize>,
    /// The types that each argument may have. Further arguments may have any type.
    parameters: &'static [Types],
    pub result: Types,
    usage: &'static str,
}

const fn builtin(
    name: &'static str,
    arguments: RangeInclusive<usize>,
    parameters: &'static [Types],
    result: Types,
    usage: &'static str,
) -> Builtin {
    Builtin { name, arguments, parameters, result, usage }
}

const STRING: Types = TEXT.or(BYTES);
const AMOUNT: Types = TEXT.or(NUMBER);

static BUILTINS: &[Builtin] = &[
    builtin("size", 1..=1, &[STRING.or(CONTAINER)], NUMBER, "size(value)"),
    builtin("type", 1..=1, &[ANY], TEXT, "type(value)"),
    builtin("dyn", 1..=1, &[ANY], ANY, "dyn(value)"),
    builtin("string", 1..=1, &[AMOUNT.or(BYTES).or(BOOL).or(TIME)], TEXT, "string(value)"),
    builtin("int", 1..=1, &[AMOUNT.or(TIMESTAMP)], NUMBER, "int(value)"),
    builtin("uint", 1..=1, &[AMOUNT], NUMBER, "uint(value)"),
    builtin("double", 1..=1, &[AMOUNT], NUMBER, "double(value)"),
    builtin("bool", 1..=1, &[TEXT.or(BOOL)], BOOL, "bool(value)"),
    builtin("bytes", 1..=1, &[STRING], BYTES, "bytes(text)"),
    builtin("contains", 2..=2, &[TEXT, TEXT], BOOL, "text.contains(part)"),
    builtin("startsWith", 2..=2, &[TEXT, TEXT], BOOL, "text.startsWith(prefix)"),
    builtin("endsWith", 2..=2, &[TEXT, TEXT], BOOL, "text.endsWith(suffix)"),
    builtin("lowerAscii", 1..=1, &[TEXT], TEXT, "text.lowerAscii()"),
    builtin("upperAscii", 1..=1, &[TEXT], TEXT, "text.upperAscii()"),
    builtin("trim", 1..=1, &[TEXT], TEXT, "text.trim()"),
    builtin("reverse", 1..=1, &[TEXT], TEXT, "text.reverse()"),
    builtin("charAt", 2..=2, &[TEXT, NUMBER], TEXT, "text.charAt(index)"),
    builtin("indexOf", 2..=3, &[TEXT, TEXT, NUMBER], NUMBER, "text.indexOf(part)"),
    builtin("lastIndexOf", 2..=3, &[TEXT, TEXT, NUMBER], NUMBER, "text.lastIndexOf(part)"),
    builtin("substring", 2..=3, &[TEXT, NUMBER, NUMBER], TEXT, "text.substring(start, end)"),
    builtin("replace", 3..=4, &[TEXT, TEXT, TEXT, NUMBER], TEXT, "text.replace(old, new)"),
    builtin("split", 2..=3, &[TEXT, TEXT, NUMBER], LIST, "text.split(separator)"),
    builtin("join", 1..=2, &[LIST, TEXT], TEXT, "list.join(separator)"),
    builtin("sha256", 1..=1, &[AMOUNT.or(BYTES)], TEXT, "sha256(text)"),
    builtin("fold", 1..=1, &[AMOUNT], TEXT, "fold(text)"),
    builtin("ipPrefix", 3..=3, &[TEXT, NUMBER, NUMBER], TEXT, "ipPrefix(address, 32, 64)"),
    builtin("math.ceil", 1..=1, &[NUMBER], NUMBER, "math.ceil(number)"),
    builtin("math.floor", 1..=1, &[NUMBER], NUMBER, "math.floor(number)"),
    builtin("math.round", 1..=1, &[NUMBER], NUMBER, "math.round(number)"),
    builtin("math.abs", 1..=1, &[NUMBER], NUMBER, "math.abs(number)"),
    builtin("math.least", 1..=usize::MAX, &[], ANY, "math.least(a, b)"),
    builtin("math.greatest", 1..=usize::MAX, &[], ANY, "math.greatest(a, b)"),
    builtin("timestamp", 1..=1, &[AMOUNT.or(TIMESTAMP)], TIMESTAMP, "timestamp(text)"),
    builtin("duration", 1..=1, &[TEXT.or(DURATION)], DURATION, r#"duration("90s")"#),
    builtin("getFullYear", 1..=2, &[TIMESTAMP, TEXT], NUMBER, "time.getFullYear(zone)"),
    builtin("getMonth", 1..=2, &[TIMESTAMP, TEXT], NUMBER, "time.getMonth(zone)"),
    builtin("getDate", 1..=2, &[TIMESTAMP, TEXT], NUMBER, "time.getDate(zone)"),
    builtin("getDayOfYear", 1..=2, &[TIMESTAMP, TEXT], NUMBER, "time.getDayOfYear(zone)"),
    builtin("getDayOfMonth", 1..=2, &[TIMESTAMP, TEXT], NUMBER, "time.getDayOfMonth(zone)"),
    builtin("getDayOfWeek", 1..=2, &[TIMESTAMP, TEXT], NUMBER, "time.getDayOfWeek(zone)"),
    builtin("getHours", 1..=2, &[TIME, TEXT], NUMBER, "time.getHours(zone)"),
    builtin("getMinutes", 1..=2, &[TIME, TEXT], NUMBER, "time.getMinutes(zone)"),
    builtin("getSeconds", 1..=2, &[TIME, TEXT], NUMBER, "time.getSeconds(zone)"),
    builtin("getMilliseconds", 1..=2, &[TIME, TEXT], NUMBER, "time.getMilliseconds(zone)"),
];

impl Builtin {
    /// The function of that name, if it takes so many arguments.
    pub fn named(name: &str, arguments: usize) -> Option<&'static Self> {
        BUILTINS.iter().find(|it| it.name == name && it.arguments.contains(&arguments))
    }

    /// Each name, with the way to call it.
    pub fn usages() -> impl Iterator<Item = (&'static str, &'static str)> {
        BUILTINS.iter().map(|builtin| (builtin.name, builtin.usage))
    }

    /// False if no call with arguments of these types can succeed.
    pub fn accepts(&self, arguments: impl Iterator<Item = Types>) -> bool {
        arguments.zip(self.parameters).all(|(given, wanted)| given.overlaps(*wanted))
    }

    /// Common calls and calls on numbers are computed here. The `cel` crate computes the rest.
    pub fn call(&self, args: &[Value], budget: &mut Budget) -> Result<Value, Failure> {
        let count = |n: usize| Int(n as i128);
        budget.spend_on_bytes(args.iter().map(Value::text_bytes).sum())?;
        Ok(match (self.name, args) {
            ("size", [Text(text)]) => count(text.chars().count()),
            ("size", [Bytes(bytes)]) => count(bytes.len()),
            ("size", [List(items)]) => count(items.len()),
            ("size", [Map(fields)]) => count(fields.len()),
            ("type", [value]) => Value::text(value.type_name()),
            ("string", [value @ (Int(_) | Float(_) | Bool(_))]) => value.spelled(),
            ("dyn", [same])
            | ("string", [same @ Text(_)])
            | ("double", [same @ (Int(_) | Float(_))])
            | ("int" | "math.ceil" | "math.floor" | "math.round", [same @ Int(_)]) => same.clone(),
            ("contains", [Text(text), Text(part)]) => Bool(text.contains(&**part)),
            ("startsWith", [Text(text), Text(part)]) => Bool(text.starts_with(&**part)),
            ("endsWith", [Text(text), Text(part)]) => Bool(text.ends_with(&**part)),
            ("lowerAscii", [Text(text)]) => Value::text(&text.to_ascii_lowercase()),
            ("upperAscii", [Text(text)]) => Value::text(&text.to_ascii_uppercase()),
            ("sha256", [Text(text)]) => keys::sha256(text.as_bytes(), budget)?,
            ("sha256", [Bytes(bytes)]) => keys::sha256(bytes, budget)?,
            ("fold", [Text(text)]) => keys::fold(text, budget)?,
            // As in a key, 42 and "42" are the same.
            ("sha256" | "fold", [number @ (Int(_) | Float(_))]) => {
                self.call(&[number.spelled()], budget)?
            }
            ("ipPrefix", [Text(text), Int(v4), Int(v6)]) => {
                keys::ip_prefix(text, *v4, *v6, budget)?
            }
            // The `cel` crate gives the whole duration in milliseconds, against the specification.
            ("getMilliseconds", [Time(time)]) if let cel::Value::Duration(span) = **time => {
                Int((span.num_milliseconds() % 1000).into())
            }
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
            (name, _)
                if name.starts_with("math.")
                    || name == "ipPrefix"
                    || !self.accepts(args.iter().map(Types::of)) =>
            {
                return Err(Failure::wrong_types(name, args));
            }
            (name, _) => {
                budget.spend(self.surcharge(args))?;
                delegate::call(name, !self.usage.starts_with(name), args, budget)?
            }
        })
    }

    /// Steps for work that can outgrow the size of the arguments.
    fn surcharge(&self, args: &[Value]) -> usize {
        let product = |a: usize, b: usize| a.saturating_mul(b) / delegate::BYTES_PER_STEP;
        match (self.name, args) {
            ("indexOf" | "lastIndexOf", [Text(text), Text(part), ..]) => {
                product(text.len(), part.len())
            }
            ("replace", [Text(text), Text(old), Text(new), ..]) => {
                product(text.matches(&**old).count(), new.len() + delegate::BYTES_PER_STEP)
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
