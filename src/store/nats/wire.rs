//! Messages and headers, to and from the form that they have on the wire.

use async_nats::StatusCode;
use bytes::Bytes;

use super::socket::Delivery;
use crate::model::{Headers, Time};
use crate::protocol::ReplyKind;
use crate::store::sendable::is_header_name;
use crate::store::{MESSAGE_ID, Message, Stored, reply_headers};

/// Writes exactly [`Headers::wire_bytes`] bytes, for headers that have passed `sendable::check`.
pub fn write_headers(headers: &Headers, block: &mut Vec<u8>) {
    // Servers before 2.11 take the first mention of `Nats-Msg-Id` anywhere in the block for the id,
    // even one inside another header. So the real id goes first.
    let ids = headers.iter().filter(|&(name, _)| name == MESSAGE_ID);
    block.extend_from_slice(b"NATS/1.0\r\n");
    for (name, value) in ids.chain(headers.iter().filter(|&(name, _)| name != MESSAGE_ID)) {
        block.extend_from_slice(name.as_bytes());
        block.extend_from_slice(b": ");
        let start = block.len();
        block.extend_from_slice(value.as_bytes());
        // A line break would let a value pass for further headers.
        for line_break in memchr::memchr2_iter(b'\r', b'\n', value.as_bytes()) {
            block[start + line_break] = b' ';
        }
        block.extend_from_slice(b"\r\n");
    }
    block.extend_from_slice(b"\r\n");
}

/// A message, without any headers that cannot be read.
pub fn message(delivery: &Delivery) -> Message {
    let ParsedHeaders { headers, is_whole } = parse_headers(delivery.header_block());
    let message = Message { headers, body: delivery.compact_body(), ..envelope(delivery) };
    if !is_whole {
        tracing::debug!(message.subject, "left out the headers of a message that cannot be read");
    }
    message
}

pub fn stored(seq: u64, at: Time, subject: String, header_block: &[u8], body: Bytes) -> Stored {
    let ParsedHeaders { headers, is_whole } = parse_headers(header_block);
    let unreadable_headers = (!is_whole).then(|| Bytes::copy_from_slice(header_block));
    Stored { seq, at, subject, headers, unreadable_headers, body }
}

/// A worker's reply. Its body is dropped, unless somebody wants the run's result.
pub fn worker_reply(delivery: &Delivery) -> Message {
    let mut reply = envelope(delivery);
    reply.headers = reply_headers::parse(delivery.header_block());
    if ReplyKind::of(&reply.subject) == ReplyKind::Result {
        reply.body = delivery.compact_body();
    }
    reply
}

/// A message without its headers and body.
pub fn envelope(delivery: &Delivery) -> Message {
    Message {
        subject: subject_text(delivery.subject()),
        reply: delivery.reply().map(subject_text),
        no_responders: is_no_responders(delivery),
        ..Message::default()
    }
}

pub fn is_no_responders(delivery: &Delivery) -> bool {
    delivery.reply().is_none()
        && status(delivery).is_some_and(|(code, _)| code == StatusCode::NO_RESPONDERS)
}

/// The code and the description in a first line like `NATS/1.0 408 Request Timeout`.
pub fn status(delivery: &Delivery) -> Option<(StatusCode, &str)> {
    let line = delivery.header_block().split(|&byte| byte == b'\n').next()?;
    let (code, description) = split_version_line(str::from_utf8(line).ok()?)?;
    Some((code.parse().ok()?, description))
}

/// Each byte that is not UTF-8 becomes U+FFFD, as it does in the server's JSON. So a stored message
/// has the same subject whether a consumer delivers it or it is asked for.
pub fn subject_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| char::REPLACEMENT_CHARACTER));
    }
    text
}

pub struct ParsedHeaders {
    /// The lines that could be read, sorted by name.
    pub headers: Headers,
    pub is_whole: bool,
}

pub fn parse_headers(block: &[u8]) -> ParsedHeaders {
    if block.is_empty() {
        return ParsedHeaders { headers: Headers::default(), is_whole: true };
    }
    let mut lines = block.split(|&byte| byte == b'\n').map(|line| {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        str::from_utf8(line).ok()
    });
    let mut is_whole = lines.next().flatten().is_some_and(is_version_line);

    let mut lines = lines.peekable();
    let mut headers = Vec::new();
    while let Some(line) = lines.next() {
        if line == Some("") {
            continue;
        }
        let header = line.and_then(|line| line.split_once(':'));
        let header = header.filter(|(name, _)| name.is_empty() || is_header_name(name));
        let Some((name, value)) = header else {
            is_whole = false;
            continue;
        };
        let mut value = value.trim_start().to_owned();
        let continues =
            |line: &Option<&str>| line.is_some_and(|it| it.starts_with(char::is_whitespace));
        while let Some(more) = lines.next_if(continues).flatten() {
            value.push_str(more);
        }
        headers.push((name.to_owned(), value.trim_end().replace('\r', " ")));
    }
    headers.retain(|(name, _)| !name.is_empty());
    headers.sort_by(|(a, _), (b, _)| a.cmp(b));
    ParsedHeaders { headers: headers.into_iter().collect(), is_whole }
}

fn is_version_line(line: &str) -> bool {
    split_version_line(line)
        .is_some_and(|(code, _)| code.is_empty() || code.parse::<StatusCode>().is_ok())
}

fn split_version_line(line: &str) -> Option<(&str, &str)> {
    let rest = line.strip_prefix("NATS/1.0")?.trim();
    let (code, description) = rest.split_once(' ').unwrap_or((rest, ""));
    Some((code.trim(), description.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only older servers store the status, so the tests on real servers leave this case out.
    #[test]
    fn a_status_that_is_no_number_makes_a_block_unreadable() {
        let parsed = parse_headers(b"NATS/1.0 soon\r\na: b\r\n\r\n");
        assert_eq!((parsed.headers, parsed.is_whole), (Headers::from_iter([("a", "b")]), false));
    }

    #[test]
    fn the_id_is_written_first_and_each_value_on_one_line() {
        let headers = Headers::from_iter([("A", "x\r\nNats-Msg-Id: 1"), (MESSAGE_ID, "2")]);
        let mut block = Vec::new();
        write_headers(&headers, &mut block);
        assert_eq!(block, b"NATS/1.0\r\nNats-Msg-Id: 2\r\nA: x  Nats-Msg-Id: 1\r\n\r\n");
        assert_eq!(block.len(), headers.wire_bytes());
    }
}
