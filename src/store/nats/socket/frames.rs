//! Cutting the server's bytes into frames.
//!
//! Only the sizes in a message's first line decide where it ends. Its subjects, headers and body
//! are passed on as bytes, so nothing that a publisher puts there can disturb the next frame.

use std::io;
use std::ops::Range;

use async_nats::ServerInfo;
use bytes::{Buf, Bytes, BytesMut};
use tokio_util::codec::Decoder;

/// Frames share read buffers of this size, some 150 small events each. A larger frame gets its own.
const READ_BUFFER_BYTES: usize = 64 << 10;
/// Far more than the longest line, which is the `INFO` of a large cluster.
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub enum Frame {
    Message(Delivery),
    Info(Box<ServerInfo>),
    Ping,
    Pong,
    Ok,
    Error(String),
}

/// A message as it lies in the read buffer, which it keeps alive.
#[derive(Debug)]
pub struct Delivery {
    /// The id of the subscription that it is for.
    pub(super) sid: u64,
    frame: Bytes,
    subject: Range<usize>,
    reply: Option<Range<usize>>,
    header_block: Range<usize>,
    body: Range<usize>,
}

impl Delivery {
    pub fn subject(&self) -> &[u8] {
        &self.frame[self.subject.clone()]
    }

    pub fn reply(&self) -> Option<&[u8]> {
        self.reply.clone().map(|reply| &self.frame[reply])
    }

    /// Empty if the message has no headers.
    pub fn header_block(&self) -> &[u8] {
        &self.frame[self.header_block.clone()]
    }

    pub fn body(&self) -> &[u8] {
        &self.frame[self.body.clone()]
    }

    /// The body without a copy. It keeps the whole read buffer alive.
    pub fn shared_body(&self) -> Bytes {
        self.frame.slice(self.body.clone())
    }

    /// The body for a queue that counts bytes. It is copied unless it fills half of its buffer,
    /// since a body of 10 bytes would otherwise hold on to 64 KiB.
    pub fn compact_body(&self) -> Bytes {
        match self.body.len() * 2 >= self.frame.len().max(READ_BUFFER_BYTES) {
            true => self.shared_body(),
            false => Bytes::copy_from_slice(self.body()),
        }
    }

    /// The size of its subjects, headers and body.
    pub fn size_bytes(&self) -> usize {
        let subjects = self.subject.len() + self.reply.as_ref().map_or(0, Range::len);
        subjects + self.header_block.len() + self.body.len()
    }
}

pub struct FrameDecoder;

impl Decoder for FrameDecoder {
    type Item = Frame;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame>> {
        loop {
            let Some(newline) = memchr::memchr(b'\n', buffer) else {
                if buffer.len() > MAX_LINE_BYTES {
                    return Err(not_nats(buffer));
                }
                make_room(buffer, (buffer.len() + 1).next_power_of_two());
                return Ok(None);
            };
            let line = buffer[..newline].strip_suffix(b"\r").unwrap_or(&buffer[..newline]);
            let has_headers = line.starts_with(b"HMSG ");
            if !has_headers && !line.starts_with(b"MSG ") {
                let frame = control_frame(line).ok_or_else(|| not_nats(line))?;
                buffer.advance(newline + 1);
                return Ok(Some(frame));
            }

            let sizes = Sizes::parse(line, has_headers).ok_or_else(|| not_nats(line))?;
            let start = newline + 1;
            let (body_start, end) = (start + sizes.header_bytes, start + sizes.total_bytes);
            let frame_bytes = end + "\r\n".len();
            if buffer.len() < frame_bytes {
                make_room(buffer, frame_bytes);
                return Ok(None);
            }
            let address = Address::parse(sizes.rest_of_line);
            let frame = buffer.split_to(frame_bytes).freeze();
            let Some(Address { subject, sid, reply }) = address else {
                let line = excerpt(&frame[..newline]);
                tracing::warn!(line, "skipped a message with white space in its subject");
                continue;
            };
            let (header_block, body) = (start..body_start, body_start..end);
            let delivery = Delivery { sid, frame, subject, reply, header_block, body };
            return Ok(Some(Frame::Message(delivery)));
        }
    }
}

/// Moves to a new buffer if this one cannot hold that much. `BytesMut::reserve` would reuse the
/// buffer of a large frame for small ones, and `compact_body` could not tell what they keep alive.
fn make_room(buffer: &mut BytesMut, bytes: usize) {
    if buffer.capacity() < bytes {
        let mut larger = BytesMut::with_capacity(bytes.max(READ_BUFFER_BYTES));
        larger.extend_from_slice(buffer);
        *buffer = larger;
    }
}

fn control_frame(line: &[u8]) -> Option<Frame> {
    if let Some(json) = line.strip_prefix(b"INFO ") {
        return serde_json::from_str(&String::from_utf8_lossy(json)).ok().map(Frame::Info);
    }
    if let Some(quoted) = line.strip_prefix(b"-ERR") {
        let text = String::from_utf8_lossy(quoted);
        return Some(Frame::Error(text.trim().trim_matches('\'').to_owned()));
    }
    match line {
        b"PING" => Some(Frame::Ping),
        b"PONG" => Some(Frame::Pong),
        b"+OK" => Some(Frame::Ok),
        _ => None,
    }
}

/// The end of a message's line: `… [<header bytes>] <total bytes>`.
struct Sizes<'a> {
    rest_of_line: &'a [u8],
    header_bytes: usize,
    total_bytes: usize,
}

impl<'a> Sizes<'a> {
    fn parse(line: &'a [u8], has_headers: bool) -> Option<Self> {
        let split_off_size = |line: &'a [u8]| {
            let space = line.iter().rposition(|&byte| byte == b' ')?;
            // The server counts a message's bytes in 31 bits.
            let size = i32::try_from(number(&line[space + 1..])?).ok()?;
            Some((&line[..space], size as usize))
        };
        let (rest, total_bytes) = split_off_size(line)?;
        let (rest_of_line, header_bytes) =
            if has_headers { split_off_size(rest)? } else { (rest, 0) };
        Some(Self { rest_of_line, header_bytes: header_bytes.min(total_bytes), total_bytes })
    }
}

/// The start of a message's line: `<verb> <subject> <sid> [<reply subject>]`.
struct Address {
    subject: Range<usize>,
    sid: u64,
    reply: Option<Range<usize>>,
}

impl Address {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut start = 0;
        let ends = memchr::memchr_iter(b' ', line).chain([line.len()]);
        let fields = ends.map(|end| std::mem::replace(&mut start, end + 1)..end);
        let mut fields = fields.filter(|field| !field.is_empty()).skip(1);
        let (subject, sid, reply) = (fields.next()?, number(&line[fields.next()?])?, fields.next());
        fields.next().is_none().then_some(Self { subject, sid, reply })
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

fn not_nats(line: &[u8]) -> io::Error {
    let cause = format!("the server sent {:?}, which is not NATS's protocol", excerpt(line));
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

fn excerpt(line: &[u8]) -> String {
    String::from_utf8_lossy(&line[..line.len().min(80)]).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sid, subject, reply subject, header block and body of a message. A `PING` is `None`.
    type Parts = Option<(u64, Vec<u8>, Option<Vec<u8>>, Vec<u8>, Vec<u8>)>;

    fn parts(frame: Frame) -> Parts {
        match frame {
            Frame::Message(it) => {
                let (subject, reply) = (it.subject().into(), it.reply().map(Vec::from));
                Some((it.sid, subject, reply, it.header_block().into(), it.compact_body().into()))
            }
            Frame::Ping => None,
            other => panic!("{other:?} was not sent"),
        }
    }

    fn random_frame(rng: &mut fastrand::Rng, wire: &mut Vec<u8>) -> Parts {
        if rng.u8(..8) == 0 {
            wire.extend(b"PING\r\n");
            return None;
        }
        let mut text = |pieces: &[&[u8]], counts: Range<usize>| -> Vec<u8> {
            (0..rng.usize(counts)).flat_map(|_| rng.choice(pieces).unwrap().to_vec()).collect()
        };
        let in_subjects: [&[u8]; 6] = [b"a", b".", b"7", b"\xff", b"\r", "\u{a0}".as_bytes()];
        let anywhere: [&[u8]; 6] = [b"\r\n", b"PING\r\n", b"MSG a 1 2\r\n", b"\xff", b" ", b"x"];
        let (subject, reply) = (text(&in_subjects, 1..9), text(&in_subjects, 0..4));
        let (block, mut body) = (text(&anywhere, 0..4), text(&anywhere, 0..9));
        if rng.u8(..30) == 0 {
            body.resize(rng.usize(..3 * READ_BUFFER_BYTES), b'\n');
        }
        let (sid, total) = (rng.u64(..), block.len() + body.len());
        let (verb, sizes) = match block.len() {
            0 => ("MSG ", format!(" {total}\r\n")),
            header_bytes => ("HMSG ", format!(" {header_bytes} {total}\r\n")),
        };
        let sid_field = format!(" {sid} ");
        wire.extend([verb.as_bytes(), &subject, sid_field.as_bytes(), &reply].concat());
        wire.extend([sizes.as_bytes(), &block, &body, b"\r\n"].concat());
        Some((sid, subject, Some(reply).filter(|it| !it.is_empty()), block, body))
    }

    #[test]
    fn frames_are_the_same_however_their_bytes_are_split() {
        for seed in 0..100 {
            let (mut rng, mut wire) = (fastrand::Rng::with_seed(seed), Vec::new());
            let sent = Vec::from_iter((0..50).map(|_| random_frame(&mut rng, &mut wire)));
            let (mut unread, mut buffer, mut read) = (&wire[..], BytesMut::new(), Vec::new());
            while !unread.is_empty() {
                let most = rng.choice([1, 1, 3, 20, 5000]).unwrap().min(unread.len());
                buffer.extend(unread.split_off(..rng.usize(1..=most)).unwrap());
                while let Some(frame) = FrameDecoder.decode(&mut buffer).unwrap() {
                    read.push(parts(frame));
                }
            }
            assert!(read == sent && buffer.is_empty(), "seed {seed}");
        }
    }

    #[test]
    fn a_message_with_too_many_fields_is_skipped_alone() {
        let mut buffer = BytesMut::from("MSG a b 1 reply 2\r\nno\r\nPING\r\n");
        assert!(matches!(FrameDecoder.decode(&mut buffer), Ok(Some(Frame::Ping))));
    }

    #[test]
    fn another_protocol_is_an_error() {
        let endless = "x".repeat(MAX_LINE_BYTES + 1);
        for wire in ["HTTP/1.1 400\r\n", "MSG a 1 99999999999\r\n", "INFO ?\r\n", &endless] {
            let error = FrameDecoder.decode(&mut BytesMut::from(wire)).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData);
        }
    }

    #[test]
    fn only_a_large_body_keeps_its_read_buffer_alive() {
        for (bytes, is_shared) in [(10, false), (READ_BUFFER_BYTES, true)] {
            let wire = format!("MSG a 1 {bytes}\r\n{}\r\n", "x".repeat(bytes));
            let mut buffer = BytesMut::from(&*wire);
            let Ok(Some(Frame::Message(it))) = FrameDecoder.decode(&mut buffer) else { panic!() };
            assert_eq!(it.compact_body().as_ptr() == it.body().as_ptr(), is_shared);
        }
    }
}
