//! The names of weir's headers, and how users' text is kept harmless inside them.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::model::{Headers, Key};

pub const RUN_ID: &str = "Weir-Run-Id";
pub const FUNCTION: &str = "Weir-Function";
pub const KEY: &str = "Weir-Key";
pub const LABEL: &str = "Weir-Label";
pub const EVENT: &str = "Weir-Event";
pub const EVENT_ID: &str = "Weir-Event-Id";
pub const ENQUEUED_AT: &str = "Weir-Enqueued-At";
pub const ADMITTED_AT: &str = "Weir-Admitted-At";
pub const ATTEMPT: &str = "Weir-Attempt";
pub const DEFERRALS: &str = "Weir-Deferrals";
pub const REQUEUE: &str = "Weir-Requeue";
pub const TIMEOUT: &str = "Weir-Timeout";
pub const MAX_DURATION: &str = "Weir-Max-Duration";
pub const PROGRESS: &str = "Weir-Progress";
pub const USAGE: &str = "Weir-Usage";
pub const LIMIT: &str = "Weir-Limit";
pub const ERROR: &str = "Weir-Error";
pub const ACCEPT_WITHIN: &str = "Weir-Accept-Within";
pub const OUTCOME: &str = "Weir-Outcome";
pub const REASON: &str = "Weir-Reason";
pub const RESULT_CUT: &str = "Weir-Result-Cut";
/// On an event of `submit`: the text whose tag names the callers who may wait for its outcome.
pub const CALLER: &str = "Weir-Caller";
/// On a dead letter: the event's whole header block, in base64.
pub const RAW_HEADERS: &str = "Weir-Raw-Headers";
/// On a dead letter: how many bytes at the start of the body are the event's header block.
pub const FOLDED_HEADERS: &str = "Weir-Folded-Headers";
/// On a dead letter of no function: the functions that its replay must leave out.
pub const DECIDED: &str = "Weir-Decided";
/// On a dead letter: its body is a whole bulk message.
pub const BULK: &str = "Weir-Bulk";

pub const MESSAGE_ID: &str = "Nats-Msg-Id";
pub const SEQUENCE: &str = "Nats-Sequence";
pub const SERVICE_ERROR: &str = "Nats-Service-Error";
pub const SERVICE_ERROR_CODE: &str = "Nats-Service-Error-Code";
pub const RETRY_AFTER: &str = "Retry-After";
pub const CONTENT_TYPE: &str = "Content-Type";

/// A scoped id that begins so only makes a second try harmless, and gives its events no id.
pub const UNNAMED: &str = "weir-unnamed:";

/// A few sentences, which fit well within the room that a payload leaves for Weir's own headers.
const MAX_WORDS_BYTES: usize = 400;
const KEY_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// Whether a header is NATS's or weir's to set, and so not carried from an event to its runs.
pub fn is_reserved(name: &str) -> bool {
    let prefix = name.get(..5).unwrap_or_default();
    prefix.eq_ignore_ascii_case("Nats-") || prefix.eq_ignore_ascii_case("Weir-")
}

/// The headers of the event behind a run or a dead letter, as far as those carry them.
pub fn of_event(carried: &Headers) -> Headers {
    let own = carried.iter().filter(|(name, _)| !is_reserved(name));
    own.chain(carried.get(EVENT_ID).map(|id| (MESSAGE_ID, id))).collect()
}

/// The `Nats-Msg-Id` for a publisher's id. JetStream keeps one set of ids for all the subjects of a
/// stream, so the subject goes in front, and an id is a repeat only for one event name or function.
pub fn scoped_id(subject: &str, id: &str) -> String {
    defuse(&format!("{subject} {}", id.trim())).into()
}

/// The publisher's id, if the message's id has the message's subject in front.
pub fn unscoped_id<'a>(subject: &str, message_id: &'a str) -> Option<&'a str> {
    let (scope, id) = message_id.split_once(' ')?;
    (scope == subject || scope == defuse(subject)).then_some(id)
}

pub fn encode_key(key: &str) -> Cow<'_, str> {
    if key.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'%' | b'N')) {
        return key.into();
    }
    let encoded = String::from_iter(utf8_percent_encode(key, KEY_ESCAPES));
    encoded.replace("Nats-", "Nats%2D").into()
}

/// The header is absent for the empty key.
pub fn decode_key(value: Option<&str>) -> Cow<'_, str> {
    percent_decode_str(value.unwrap_or_default()).decode_utf8_lossy()
}

/// The label of a run or a dead letter, which is encoded like a key.
pub fn label_of(carried: &Headers) -> Option<Key> {
    carried.get(LABEL).map(|label| decode_key(Some(label)).as_ref().into())
}

/// Escapes the header names that JetStream acts on. Servers before 2.11 search the whole header
/// block for those names, and so find them inside other names and values too.
pub fn defuse(text: &str) -> Cow<'_, str> {
    if !text.contains("Nats-") {
        return text.into();
    }
    let escape =
        |text: String, order| text.replace(&format!("Nats-{order}"), &format!("Nats%2D{order}"));
    ["Msg-Id", "Expected-", "Rollup"].into_iter().fold(text.into(), escape).into()
}

/// Makes an error's text fit a header: short, on one line, and harmless to JetStream.
pub fn words(text: &str) -> String {
    let short = &text[..text.floor_char_boundary(MAX_WORDS_BYTES)];
    defuse(&short.replace(char::is_control, " ")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_key_fits_in_a_header_and_reads_back() {
        let key = "a.b *>%é\r\nNats-Msg-Id: x";
        assert_eq!(encode_key(key), "a.b%20*>%25%C3%A9%0D%0ANats%2DMsg-Id:%20x");
        assert_eq!(decode_key(Some(&encode_key(key))), key);
    }

    #[test]
    fn only_orders_to_jetstream_are_escaped() {
        assert_eq!(defuse("Nats-Expected-Stream: x"), "Nats%2DExpected-Stream: x");
        assert_eq!(defuse("Nats-are-fine"), "Nats-are-fine");
        assert_eq!(words("a\r\nNats-Msg-Id: b"), "a  Nats%2DMsg-Id: b");
    }
}
