//! A run, as its subscriber or worker sees it.

use std::borrow::Cow;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::SystemTime;

use async_nats::{Message, Subscriber};
use futures_util::{Stream, StreamExt};
use serde::de::DeserializeOwned;

use super::Error;
use crate::model::{Headers, Time};
use crate::protocol::header;

/// An admitted run: the event's body and headers, and what weir knows about it.
#[derive(Clone, Debug)]
pub struct Run(pub(crate) Message);

impl Run {
    /// A ULID that is the same on every attempt and after every replay, and so an idempotency key.
    pub fn id(&self) -> &str {
        self.header(header::RUN_ID).unwrap_or_default()
    }

    /// The throttle's key, which may be empty.
    pub fn key(&self) -> Cow<'_, str> {
        header::decode_key(self.header(header::KEY))
    }

    /// What the function's `label` gave, unless that was nothing.
    pub fn label(&self) -> Option<Cow<'_, str>> {
        self.header(header::LABEL).map(|label| header::decode_key(Some(label)))
    }

    /// The event's name, unless the run was started directly.
    pub fn event(&self) -> Option<&str> {
        self.header(header::EVENT)
    }

    /// The event's id, if it had one.
    pub fn event_id(&self) -> Option<&str> {
        self.header(header::EVENT_ID)
    }

    /// Counts from 1. An answer of [`rate_limited`](super::Failure::rate_limited) does not use one,
    /// and nor does a run that is [handed back](super::Failure::requeue).
    pub fn attempt(&self) -> u32 {
        self.header(header::ATTEMPT).and_then(|text| text.parse().ok()).unwrap_or(1)
    }

    /// How often the run was answered with [`rate_limited`](super::Failure::rate_limited) so far.
    /// Such answers use no attempt, so this is how a worker can give up on a run that gets no other.
    pub fn deferrals(&self) -> u32 {
        self.header(header::DEFERRALS).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    /// When the event was stored.
    pub fn enqueued_at(&self) -> Option<SystemTime> {
        Time::parse(self.header(header::ENQUEUED_AT)?).map(SystemTime::from)
    }

    /// When the throttle let the run start.
    pub fn admitted_at(&self) -> Option<SystemTime> {
        Time::parse(self.header(header::ADMITTED_AT)?).map(SystemTime::from)
    }

    /// The first value of a header, in whatever letter case its name is.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers().find(|(it, _)| it.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The event's body, byte for byte.
    pub fn body(&self) -> &[u8] {
        &self.0.payload
    }

    /// Reads the body as JSON, or as MessagePack if `Content-Type` says so. An empty one is `{}`.
    pub fn data<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let is_msgpack = Headers::means_msgpack(self.header("Content-Type"));
        let data = match self.body() {
            [] => serde_json::from_str("{}").map_err(|error| error.to_string()),
            body if is_msgpack => from_msgpack(body),
            body => serde_json::from_slice(body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body))
                .map_err(|error| error.to_string()),
        };
        data.map_err(Error::Data)
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let names = self.0.headers.iter().flat_map(|headers| headers.iter());
        names.flat_map(|(name, values)| values.iter().map(|value| (name.as_ref(), value.as_str())))
    }
}

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The same depth as serde_json allows. rmp-serde's default of 1,024 can overflow a thread's stack.
const MAX_DEPTH: usize = 128;

pub fn from_msgpack<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(body);
    reader.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut reader).map_err(|error| error.to_string())
}

/// The stream of runs from [`Client::subscribe`](super::Client::subscribe). Dropping it unsubscribes.
#[derive(Debug)]
pub struct Runs(pub(super) Subscriber);

impl Stream for Runs {
    type Item = Run;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Run>> {
        self.0.poll_next_unpin(context).map(|message| message.map(Run))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::client::Event;
    use crate::client::event::header_map;

    fn run_of(event: Event) -> Run {
        let (headers, payload) = (header_map(&event.headers_on("e")).ok(), event.body);
        let (subject, length) = ("weir.runs.f".into(), 0);
        Run(Message {
            subject,
            reply: None,
            payload,
            headers,
            status: None,
            description: None,
            length,
        })
    }

    #[test]
    fn data_reads_the_same_in_every_encoding() {
        let data = json!({ "n": 7 });
        let packed = Event::msgpack(&data).unwrap();
        let spelt =
            Event::bytes(packed.body.clone()).with_header("content-type", "x/X-MsgPack; v=5");
        for event in
            [Event::json(&data).unwrap(), Event::bytes("\u{feff}{\"n\":7}\r\n"), packed, spelt]
        {
            assert_eq!(run_of(event).data::<Value>().unwrap(), data);
        }
        assert_eq!(run_of(Event::default()).data::<Value>().unwrap(), json!({}));
    }

    #[test]
    fn deep_nesting_is_an_error() {
        let packed = Event::bytes(vec![0x91; 100_000]).with_header("Content-Type", "x/msgpack");
        for event in [packed, Event::bytes(vec![b'['; 100_000])] {
            assert!(matches!(run_of(event).data::<Value>(), Err(Error::Data(_))));
        }
    }

    #[test]
    fn the_key_is_decoded() {
        assert_eq!(run_of(Event::default().with_header("Weir-Key", "%C3%A9%20%25")).key(), "é %");
        assert_eq!(run_of(Event::default()).key(), "");
    }
}
