//! A bulk message: many events as JSON Lines.

use bytes::Bytes;

use crate::model::Headers;

/// The runs and dead letters that one message may give. An event of 200 bytes fills the default
/// `max_payload` with 5,000 lines, so each of those may start 200 functions.
pub const MAX_RUNS: usize = 1_000_000;
/// Each run carries a copy of its message's headers. This allows 500 bytes of them for each of the
/// most runs, or the largest headers that NATS takes for 8,000 runs.
pub const MAX_HEADER_COPIES_BYTES: usize = 512 << 20;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The lines that are not blank, each with its number, and without its ending.
#[derive(Clone, Debug)]
pub struct Lines {
    rest: Bytes,
    /// The number of the line before `rest`.
    number: u32,
}

impl Lines {
    pub fn of(body: Bytes) -> Self {
        Self { rest: body, number: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Takes lines from the front until they add up to `most` or more, and returns them with their
    /// sum. `cost` is given each line's size. A blank line counts only as its bytes.
    pub fn split_front(&mut self, most: usize, cost: impl Fn(usize) -> usize) -> (Self, usize) {
        let (number, mut end, mut sum) = (self.number, 0, 0);
        while sum < most && end < self.rest.len() {
            let bytes = line_bytes(&self.rest[end..]);
            let is_blank = self.rest[end..end + bytes].trim_ascii().is_empty();
            sum += if is_blank { bytes } else { cost(bytes) };
            (end, self.number) = (end + bytes, self.number + 1);
        }
        (Self { rest: self.rest.split_to(end), number }, sum)
    }
}

impl Iterator for Lines {
    type Item = (u32, Bytes);

    fn next(&mut self) -> Option<(u32, Bytes)> {
        while !self.rest.is_empty() {
            let mut line = self.rest.split_to(line_bytes(&self.rest));
            self.number += 1;
            let (start, end) = body_within(&line);
            if !line[start..end].trim_ascii().is_empty() {
                line.truncate(end);
                bytes::Buf::advance(&mut line, start);
                return Some((self.number, line));
            }
        }
        None
    }
}

/// The size of the first line, with its ending.
fn line_bytes(text: &[u8]) -> usize {
    memchr::memchr(b'\n', text).map_or(text.len(), |at| at + 1)
}

/// Files joined with `cat` have a byte order mark wherever one of them began.
fn body_within(line: &[u8]) -> (usize, usize) {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    (if line.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 }, line.len())
}

/// Whether a body comes out of a bulk message byte for byte as it went in.
pub fn is_line(body: &[u8]) -> bool {
    line_bytes(body) == body.len()
        && body_within(body) == (0, body.len())
        && !body.trim_ascii().is_empty()
}

/// Why a message cannot be cut at its line ends, where it says so itself.
pub fn flaw(headers: &Headers, body: &[u8]) -> Option<&'static str> {
    match body {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Some("it is UTF-16"),
        [0x1f, 0x8b, ..] => Some("it is compressed with gzip"),
        _ => Headers::means_msgpack(headers.get("Content-Type")).then_some("it is MessagePack"),
    }
}

/// Takes the error of a JSON parser that has seen only one line, and so calls it the first.
pub fn within_line(error: &str) -> String {
    error.replace(" at line 1 column ", " at column ")
}

pub fn event_id(message_id: &str, line_number: u32) -> String {
    format!("{message_id}:{line_number}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_lines_are_counted_and_endings_and_marks_are_left_out() {
        let body = "\u{feff}a\r\n\r\n \t\n\u{feff} b \n\u{feff}\nc\r";
        let expected = [(1, "a"), (4, " b "), (6, "c")].map(|(n, line)| (n, Bytes::from(line)));
        assert_eq!(Vec::from_iter(Lines::of(body.into())), expected);

        for most in 1..body.len() {
            let mut lines = Lines::of(body.into());
            let next = || (!lines.is_empty()).then(|| lines.split_front(most, |bytes| bytes).0);
            assert_eq!(Vec::from_iter(std::iter::from_fn(next).flatten()), expected);
        }
    }

    #[test]
    fn a_body_is_a_line_only_if_it_reads_back_unchanged() {
        for body in ["{}", " 1 ", "a\rb", "", " ", "{\n}", "{}\n", "{}\r", "\u{feff}{}"] {
            let read = Vec::from_iter(Lines::of(format!("{body}\n").into()));
            assert_eq!(is_line(body.as_bytes()), read == [(1, body.into())], "{body:?}");
        }
    }
}
