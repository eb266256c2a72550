//! Decodes an event's body in one pass that checks all of it and keeps only what is read.

mod selection;
#[cfg(test)]
mod tests;

use serde::de::DeserializeSeed;

pub use selection::Selection;

use super::value::Value;
use crate::model::{Event, Headers};
use selection::Decoder;

/// Decoding recurses, so depth needs a bound. This one is below serde_json's own of 128.
const MAX_DEPTH: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Json,
    MessagePack,
}

/// The selected parts of the body, or why it is malformed.
pub fn decode(event: &Event, selection: &Selection) -> Result<Value, String> {
    if event.body.is_empty() {
        Ok(Value::Map(Default::default()))
    } else if Headers::means_msgpack(event.headers.get("Content-Type")) {
        message_pack(event.body, selection)
            .map_err(|cause| format!("the body is not valid MessagePack: {cause}"))
    } else {
        json(event.body, selection).map_err(|cause| format!("the body is not valid JSON: {cause}"))
    }
}

fn json(body: &[u8], selection: &Selection) -> Result<Value, String> {
    let text = str::from_utf8(body).map_err(|error| {
        format!("{error}; MessagePack needs the header Content-Type: application/msgpack")
    })?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    if text.trim_ascii_start().is_empty() {
        return Ok(Value::Map(Default::default()));
    }
    if nests_too_deep(body) {
        return Err(too_deep());
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = Decoder::new(selection, Format::Json).deserialize(&mut reader);
    value.and_then(|value| reader.end().map(|()| value)).map_err(|error| error.to_string())
}

/// serde_json does not count the levels that it skips, and the limit must not depend on those.
fn nests_too_deep(json: &[u8]) -> bool {
    if json.iter().filter(|byte| matches!(byte, b'[' | b'{')).count() <= MAX_DEPTH {
        return false;
    }
    let (mut depth, mut in_string, mut escaped) = (0_usize, false, false);
    json.iter().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

fn message_pack(mut body: &[u8], selection: &Selection) -> Result<Value, String> {
    let mut reader = rmp_serde::Deserializer::new(&mut body);
    reader.set_max_depth(MAX_DEPTH + 1);
    match Decoder::new(selection, Format::MessagePack).deserialize(&mut reader) {
        Ok(value) if body.is_empty() => Ok(value),
        Ok(_) => Err(format!("{} bytes follow its first value", body.len())),
        Err(rmp_serde::decode::Error::DepthLimitExceeded) => Err(too_deep()),
        Err(error) => Err(error.to_string()),
    }
}

fn too_deep() -> String {
    format!("it nests more than {MAX_DEPTH} levels deep")
}
