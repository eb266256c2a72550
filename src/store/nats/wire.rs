//! Messages and headers, to and from the forms that async-nats and the server give them.

use std::borrow::Cow;

use async_nats::message::OutboundMessage;
use async_nats::{HeaderMap, HeaderName, StatusCode};
use bytes::Bytes;

use crate::model::Headers;
use crate::store::sendable::is_header_name;
use crate::store::{MESSAGE_ID, Message};

const MAX_SHUFFLES: usize = 256;

/// For a message that has passed `sendable::check`; an invalid header name would panic.
pub fn outbound(message: Message) -> OutboundMessage {
    OutboundMessage {
        subject: message.subject.into(),
        reply: message.reply.map(Into::into),
        payload: message.body,
        headers: Some(header_map(message.headers)),
    }
}

/// Servers before 2.11 take the first mention of `Nats-Msg-Id` anywhere in the headers for the id.
/// A `HeaderMap` is sent in a random order, so a new one is drawn until the real id comes first.
fn header_map(headers: Headers) -> HeaderMap {
    let draw = |headers: Headers| {
        let mut map = HeaderMap::new();
        for (name, value) in headers {
            match name {
                // Weir's own names stand once each, and need neither a search nor a copy.
                Cow::Borrowed(name) if name.starts_with("Weir-") || name == MESSAGE_ID => {
                    map.insert(HeaderName::from_static(name), value);
                }
                name => map.append(name.into_owned(), value),
            }
        }
        map
    };
    // Texts are short, and a search for a whole word takes longer to set up than to run.
    let mentions_id = |text: &str| {
        text.as_bytes()
            .windows(MESSAGE_ID.len())
            .any(|it| it[0] == b'N' && it == MESSAGE_ID.as_bytes())
    };
    let is_decoy = |(name, value)| name != MESSAGE_ID && (mentions_id(name) || mentions_id(value));
    if !headers.iter().any(is_decoy) || headers.get(MESSAGE_ID).is_none() {
        return draw(headers);
    }
    let id_leads = |map: &HeaderMap| {
        let mut up_to_id = lines(map).take_while(|&(name, _)| name != MESSAGE_ID);
        !up_to_id.any(|(name, value)| mentions_id(name) || mentions_id(value))
    };
    let found = (0..MAX_SHUFFLES).map(|_| draw(headers.clone())).find(id_leads);
    found.unwrap_or_else(|| draw(headers))
}

fn lines(map: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    map.iter().flat_map(|(name, values)| values.iter().map(move |it| (name.as_ref(), it.as_str())))
}

pub fn inbound(message: async_nats::Message) -> Message {
    Message {
        subject: message.subject.to_string(),
        no_responders: message.status == Some(StatusCode::NO_RESPONDERS) && message.reply.is_none(),
        reply: message.reply.map(|reply| reply.to_string()),
        headers: headers(message.headers.as_ref()),
        body: message.payload,
        was_emptied: false,
    }
}

pub fn headers(map: Option<&HeaderMap>) -> Headers {
    let lines = map.into_iter().flat_map(lines);
    by_name(lines.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
}

fn by_name(mut lines: Vec<(String, String)>) -> Headers {
    lines.retain(|(name, _)| !name.is_empty());
    lines.sort_by(|(a, _), (b, _)| a.cmp(b));
    lines.into_iter().collect()
}

/// Reads a stored header block as async-nats would, so that a message is the same by either path.
/// Where async-nats would give up, this gives the lines that can be read, and the block as well.
pub fn parse_headers(block: Bytes) -> (Headers, Option<Bytes>) {
    if block.is_empty() {
        return (Headers::default(), None);
    }
    let mut lines = block.split(|&byte| byte == b'\n').map(|line| {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        str::from_utf8(line).ok()
    });
    let mut readable = lines.next().flatten().is_some_and(is_version_line);

    let mut lines = lines.peekable();
    let mut headers = Vec::new();
    while let Some(line) = lines.next() {
        if line == Some("") {
            continue;
        }
        let header = line.and_then(|line| line.split_once(':'));
        let header = header.filter(|(name, _)| name.is_empty() || is_header_name(name));
        let Some((name, value)) = header else {
            readable = false;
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
    (by_name(headers), (!readable).then(|| block.clone()))
}

fn is_version_line(line: &str) -> bool {
    line.strip_prefix("NATS/1.0").is_some_and(|rest| {
        let status = rest.trim().split(' ').next().unwrap_or_default().trim();
        status.is_empty() || status.parse::<StatusCode>().is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only older servers store the status, so the tests on real servers leave this case out.
    #[test]
    fn a_status_that_is_no_number_makes_a_block_unreadable() {
        let block = Bytes::from("NATS/1.0 soon\r\na: b\r\n\r\n");
        assert_eq!(parse_headers(block.clone()), (Headers::from_iter([("a", "b")]), Some(block)));
    }
}
