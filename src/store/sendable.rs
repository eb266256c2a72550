//! What a server would refuse, or drop the connection over.

use super::{Message, Result, StoreError};
use crate::model::Headers;

/// A protocol line has 4,096 bytes, of which the verb and the sizes take a few.
const MAX_SUBJECT_AND_REPLY_BYTES: usize = 4096 - 32;
/// Room for the store's own reply subject: the inbox prefix, a ULID of 26 bytes and two numbers.
const INBOX_BYTES: usize = 128;
const MAX_HEADER_BYTES: usize = u16::MAX as usize;

pub fn check(message: &Message, max_payload: usize) -> Result<()> {
    let Message { subject, reply, headers, body, .. } = message;
    let within = |what, bytes, limit| match bytes <= limit {
        true => Ok(()),
        false => Err(StoreError::TooLarge(format!("{what} {bytes} bytes, and {limit} fit"))),
    };
    let reply_bytes = reply.as_ref().map_or(INBOX_BYTES, String::len);
    let subject_limit = MAX_SUBJECT_AND_REPLY_BYTES.saturating_sub(reply_bytes);
    within("its subject takes", subject.len(), subject_limit)?;
    let header_bytes = header_bytes(headers);
    within("its headers take", header_bytes, MAX_HEADER_BYTES)?;
    within("its headers and body take", header_bytes + body.len(), max_payload)?;

    if let Some(bad) = reply.iter().chain([subject]).find(|subject| !is_subject(subject)) {
        return Err(StoreError::TooLarge(format!("{bad:?} cannot be a subject")));
    }
    match headers.iter().find(|(name, _)| !is_header_name(name)) {
        Some((bad, _)) => Err(StoreError::TooLarge(format!("{bad:?} cannot name a header"))),
        None => Ok(()),
    }
}

/// A message without headers has no header block at all.
pub fn header_bytes(headers: &Headers) -> usize {
    headers.iter().next().map_or(0, |_| headers.wire_bytes())
}

pub fn is_subject(text: &str) -> bool {
    !text.is_empty() && !text.bytes().any(|byte| byte.is_ascii_whitespace())
}

pub fn is_header_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':')
}
