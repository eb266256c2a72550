//! What a run carries from its event.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::Deserialize;

use crate::model::{Event, Headers, Key, RunId, Trigger};
use crate::protocol::header::{self, defuse};

/// NATS refuses a larger header block.
const MAX_HEADER_BYTES: usize = 65_535;
/// Room for a chunk's own fields, and for all headers that Weir adds except the key: an error of
/// 400 bytes, a function's name, an id and times. That comes to under half of this.
const SPARE_BYTES: usize = 1536;
/// How much of an event's name a folded payload keeps. A subject of 5,000 bytes drops a connection.
const FOLDED_NAME_BYTES: usize = 4000;
/// More than a header's name and value take beside their text, on the wire or in MessagePack.
const BYTES_PER_HEADER: usize = 7;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct Payload {
    /// The event's own headers, `Weir-Event` and `Weir-Event-Id`, all ready to be sent.
    pub headers: Headers,
    pub body: Bytes,
    /// The id of the dead run that this one repeats.
    pub replay_of: Option<RunId>,
}

impl Payload {
    pub fn of(event: &Event, body: Bytes, replay_of: Option<RunId>) -> Self {
        let own = event.headers.iter().filter(|(name, _)| !header::is_reserved(name));
        let origin = [(header::EVENT, event.name()), (header::EVENT_ID, event.id())];
        let mut headers =
            Headers::from_iter(own.map(|(name, value)| (defuse(name), defuse(value))));
        for (name, value) in origin {
            value.into_iter().for_each(|value| headers.push(name, defuse(value)));
        }
        Self { headers, body, replay_of }
    }

    /// Adds a header block that no client could send as it is.
    pub fn with_raw_headers(mut self, block: &[u8]) -> Self {
        self.headers.push(header::RAW_HEADERS, BASE64_STANDARD.encode(block));
        self
    }

    /// For an event whose headers leave no room for Weir's: moves those headers in front of the
    /// body.
    pub fn folded(event: &Event, raw_headers: Option<&[u8]>) -> Self {
        let lines = event.headers.iter().map(|(name, value)| format!("{name}:{value}\r\n"));
        let rebuilt = || format!("NATS/1.0\r\n{}\r\n", String::from_iter(lines)).into_bytes();
        let block = raw_headers.map_or_else(rebuilt, Vec::from);
        let mut headers = Headers::from_iter([(header::FOLDED_HEADERS, block.len().to_string())]);
        if let Trigger::Event(name) = event.trigger {
            let name = defuse(name);
            headers.push(header::EVENT, &name[..name.floor_char_boundary(FOLDED_NAME_BYTES)]);
        }
        Self { headers, body: [&block, event.body].concat().into(), replay_of: None }
    }

    /// Whether NATS takes this payload under that key: in a chunk, as a run and as a dead letter.
    pub fn fits(&self, key: &Key, max_payload: usize) -> bool {
        let headers = self.header_bytes() + "%00".len() * key.as_str().len() + SPARE_BYTES;
        headers <= MAX_HEADER_BYTES && headers + self.body.len() <= max_payload
    }

    pub fn bytes(&self) -> usize {
        self.header_bytes() + self.body.len()
    }

    fn header_bytes(&self) -> usize {
        self.headers.bytes_with(BYTES_PER_HEADER)
    }
}
