//! Sets of types, for what is known of a value before any event comes.

use crate::config::value::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Types(u16);

pub const NONE: Types = Types(0);
pub const NULL: Types = Types(1);
pub const BOOL: Types = Types(1 << 1);
pub const NUMBER: Types = Types(1 << 2);
pub const TEXT: Types = Types(1 << 3);
pub const BYTES: Types = Types(1 << 4);
pub const LIST: Types = Types(1 << 5);
pub const MAP: Types = Types(1 << 6);
pub const TIMESTAMP: Types = Types(1 << 7);
pub const DURATION: Types = Types(1 << 8);

pub const CONTAINER: Types = LIST.or(MAP);
pub const TIME: Types = TIMESTAMP.or(DURATION);
/// What JSON and MessagePack decode to.
pub const DATA: Types = NULL.or(BOOL).or(NUMBER).or(TEXT).or(BYTES).or(CONTAINER);
pub const ANY: Types = DATA.or(TIME);

impl Types {
    pub fn of(value: &Value) -> Self {
        match value {
            Value::Null => NULL,
            Value::Bool(_) => BOOL,
            Value::Int(_) | Value::Float(_) => NUMBER,
            Value::Text(_) => TEXT,
            Value::Bytes(_) => BYTES,
            Value::List(_) => LIST,
            Value::Map(_) => MAP,
            Value::Time(time) if matches!(**time, cel::Value::Duration(_)) => DURATION,
            Value::Time(_) => TIMESTAMP,
        }
    }

    pub const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// One harmless value of each type, to try an operation on.
    pub fn examples(self) -> Vec<Value> {
        let all = [
            Value::Int(1),
            Value::text("1"),
            Value::Bool(true),
            Value::Bytes([].into()),
            Value::list(Vec::new()),
            Value::Map(Default::default()),
            Value::timestamp(0),
            Value::Time(cel::Value::Duration(Default::default()).into()),
            Value::Null,
        ];
        all.into_iter().filter(|value| self.overlaps(Self::of(value))).collect()
    }

    /// The name of one of the types, or a word for whatever a body may hold.
    pub fn name(self) -> &'static str {
        let example = self.examples().into_iter().next().filter(|_| self.0 & DATA.0 != DATA.0);
        example.as_ref().map_or("data", Value::type_name)
    }
}
