//! The paths that expressions read, and a serde visitor that builds only those.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::Format;
use crate::config::value::Value;

/// A tree of field names.
#[derive(Debug, Default)]
pub struct Selection {
    /// A path ends here, so everything below is read too.
    is_read: bool,
    fields: BTreeMap<Arc<str>, Selection>,
}

static NO_PATHS: Selection = Selection { is_read: false, fields: BTreeMap::new() };

impl Selection {
    pub fn add(&mut self, path: &[Arc<str>]) {
        let end = path.iter().fold(self, |node, name| node.fields.entry(name.clone()).or_default());
        end.is_read = true;
    }
}

/// Decodes the value at one node of a selection.
#[derive(Clone, Copy)]
pub(super) struct Decoder<'a> {
    selection: &'a Selection,
    keeps_all: bool,
    format: Format,
}

impl<'a> Decoder<'a> {
    pub fn new(selection: &'a Selection, format: Format) -> Self {
        Self { selection, keeps_all: selection.is_read, format }
    }

    fn child(self, selection: &'a Selection) -> Self {
        Self { selection, keeps_all: self.keeps_all || selection.is_read, ..self }
    }

    /// The name and the decoder of a field, unless it is to be skipped.
    fn field(self, name: &str) -> Option<(Arc<str>, Self)> {
        match self.selection.fields.get_key_value(name) {
            Some((name, selection)) => Some((name.clone(), self.child(selection))),
            None => self.keeps_all.then(|| (name.into(), self.child(&NO_PATHS))),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Decoder<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        if self.format != Format::Json || !self.selection.is_read {
            return reader.deserialize_any(self);
        }
        // serde_json rounds integers past 64 bits, which would merge the keys of long ids.
        let json = <&RawValue>::deserialize(reader)?.get();
        if json.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
            return Ok(json.parse().map_or_else(|_| Value::text(json), Value::Int));
        }
        serde_json::Deserializer::from_str(json).deserialize_any(self).map_err(Error::custom)
    }
}

impl<'de> Visitor<'de> for Decoder<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
        Ok(Value::Bool(truth))
    }

    fn visit_i64<E>(self, n: i64) -> Result<Value, E> {
        Ok(Value::Int(n.into()))
    }

    fn visit_u64<E>(self, n: u64) -> Result<Value, E> {
        Ok(Value::Int(n.into()))
    }

    /// Goes through the shortest decimal. Widened bit for bit, 1.1 would be 1.100000023841858.
    fn visit_f32<E>(self, n: f32) -> Result<Value, E> {
        let decimal = (n.fract() != 0.0).then(|| n.to_string().parse().ok()).flatten();
        Ok(Value::number(decimal.unwrap_or(n.into())))
    }

    fn visit_f64<E>(self, n: f64) -> Result<Value, E> {
        Ok(Value::number(n))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::text(text))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Value, E> {
        Ok(Value::Bytes(bytes.into()))
    }

    /// A MessagePack extension, which reads as the list of its tag and its bytes.
    fn visit_newtype_struct<D: Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        reader.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut reader: A) -> Result<Value, A::Error> {
        // No room is reserved, because a sender can claim any length.
        let mut items = Vec::new();
        if self.keeps_all {
            while let Some(item) = reader.next_element_seed(self.child(&NO_PATHS))? {
                items.push(item);
            }
        } else {
            while reader.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(Value::list(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut reader: A) -> Result<Value, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some(field) = reader.next_key_seed(FieldName(self))? {
            if let Some((name, decoder)) = field {
                fields.insert(name, reader.next_value_seed(decoder)?);
            } else {
                reader.next_value::<IgnoredAny>()?;
            }
        }
        Ok(Value::Map(fields.into()))
    }
}

/// Looks up a field's name without copying it. In MessagePack, a name may be an integer or bytes.
struct FieldName<'a>(Decoder<'a>);

impl<'de, 'a> DeserializeSeed<'de> for FieldName<'a> {
    type Value = Option<(Arc<str>, Decoder<'a>)>;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<Self::Value, D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'a> Visitor<'_> for FieldName<'a> {
    type Value = Option<(Arc<str>, Decoder<'a>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text or an integer as a field's name")
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(self.0.field(name))
    }

    fn visit_bytes<E>(self, name: &[u8]) -> Result<Self::Value, E> {
        Ok(self.0.field(&String::from_utf8_lossy(name)))
    }

    fn visit_i64<E>(self, name: i64) -> Result<Self::Value, E> {
        Ok(self.0.field(&name.to_string()))
    }

    fn visit_u64<E>(self, name: u64) -> Result<Self::Value, E> {
        Ok(self.0.field(&name.to_string()))
    }
}
