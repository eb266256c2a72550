//! Publishing with JetStream's acknowledgement.

use async_nats::jetstream::context::{PublishAckFuture, PublishError, PublishErrorKind};

use super::event::header_map;
use super::{Client, Error, Event, function_name};
use crate::model::{FunctionName, Headers};
use crate::protocol::Names;

/// A server drops a connection whose protocol line, and so whose subject, nears 4 KiB.
const MAX_NAME_BYTES: usize = 1024;

/// What a run needs for weir's own headers.
const HEADROOM_BYTES: usize = 8 * 1024;

/// The part of that headroom which an event's own headers may use.
const FREE_HEADER_BYTES: usize = 1024;

pub fn check_size(body_bytes: usize, headers: &Headers, max_payload: usize) -> Result<(), Error> {
    let size = body_bytes + headers.wire_bytes().saturating_sub(FREE_HEADER_BYTES);
    let room = max_payload.saturating_sub(HEADROOM_BYTES);
    if size > room { Err(Error::TooLarge { size, room }) } else { Ok(()) }
}

/// The largest body that passes [`check_size`] with these headers and an id.
pub fn room_for_body(headers: &Headers, max_payload: usize) -> usize {
    let id_and_rest = headers.wire_bytes() + MAX_NAME_BYTES + FREE_HEADER_BYTES / 4;
    max_payload.saturating_sub(HEADROOM_BYTES + id_and_rest.saturating_sub(FREE_HEADER_BYTES))
}

/// JetStream's acknowledgement of an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The event's place in the events stream.
    pub sequence: u64,
    /// An earlier event had the same name and id, so this one was ignored and `sequence` is that one's.
    pub duplicate: bool,
}

/// One of weir's two inputs, with a name that is safe in a subject.
#[derive(Clone, PartialEq, Eq)]
pub enum Route {
    Event(String),
    Start(FunctionName),
}

impl Route {
    pub fn event(name: &str) -> Result<Self, Error> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::Invalid(format!(
                "an event's name has at most {MAX_NAME_BYTES} bytes"
            )));
        }
        let problem = if name.chars().any(|it| it.is_whitespace() || it.is_control()) {
            "it cannot hold spaces or control characters"
        } else if name.split('.').any(|token| matches!(token, "" | "*" | ">")) {
            "no part between dots can be empty, `*` or `>`"
        } else {
            return Ok(Self::Event(name.into()));
        };
        Err(Error::Invalid(format!("{name:?} is not a valid event name: {problem}")))
    }

    pub fn start(function: &str) -> Result<Self, Error> {
        function_name(function).map(Self::Start)
    }

    pub fn subject(&self, names: &Names) -> String {
        match self {
            Self::Event(name) => names.event(name),
            Self::Start(function) => names.start(function),
        }
    }
}

/// A published event whose acknowledgement is on its way.
pub struct Receipt<'a> {
    ack: PublishAckFuture,
    client: &'a Client,
    is_bulk: bool,
}

impl Client {
    /// Events are stored in the order of these calls, whenever their receipts are awaited.
    pub(crate) async fn dispatch(&self, route: &Route, event: Event) -> Result<Receipt<'_>, Error> {
        self.dispatch_on(route.subject(&self.names), event).await
    }

    pub(super) async fn dispatch_on(
        &self,
        subject: String,
        event: Event,
    ) -> Result<Receipt<'_>, Error> {
        let (headers, is_bulk) = (event.headers_on(&subject), self.names.is_bulk(&subject));
        check_size(event.body.len(), &headers, self.nats.max_payload())?;
        let headers = header_map(&headers)?;
        let ack = self.jetstream.publish_with_headers(subject, headers, event.body).await;
        Ok(Receipt {
            ack: ack.map_err(|error| self.explain(&error, is_bulk))?,
            client: self,
            is_bulk,
        })
    }

    fn explain(&self, error: &PublishError, is_bulk: bool) -> Error {
        match error.kind() {
            PublishErrorKind::TimedOut if is_bulk => {
                Error::BulkUnacknowledged(self.names.bulk_patterns())
            }
            PublishErrorKind::StreamNotFound => Error::NoStream(self.names.namespace().to_string()),
            PublishErrorKind::TimedOut | PublishErrorKind::BrokenPipe => Error::Unacknowledged,
            _ => Error::Refused(error.to_string()),
        }
    }
}

impl Receipt<'_> {
    pub async fn stored(self) -> Result<Stored, Error> {
        let ack = self.ack.await.map_err(|error| self.client.explain(&error, self.is_bulk))?;
        // A replicated stream can remember the id of an event that it refused.
        if ack.sequence == 0 {
            return Err(Error::Refused("it refused this id before; use a new one".into()));
        }
        Ok(Stored { sequence: ack.sequence, duplicate: ack.duplicate })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_would_break_a_subject_are_refused() {
        for name in ["", "a b", "a..b", "a.", "a.*", ">", "a\r\nPUB", &"x".repeat(5000)] {
            assert!(Route::event(name).is_err(), "{name}");
        }
        assert!(Route::event("ai/résumé.requested").is_ok());
    }
}
