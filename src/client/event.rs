//! The data and headers of an event.

use async_nats::{HeaderMap, HeaderName, HeaderValue};
use bytes::Bytes;
use serde::Serialize;

use super::Error;
use crate::model::Headers;
use crate::protocol::bulk;
use crate::protocol::header::{self, MESSAGE_ID};

/// An event's data and headers. The default has an empty body, which counts as `{}`.
///
/// ```
/// #[derive(serde::Serialize)]
/// struct Summary { user_id: u64 }
///
/// let event = weir::Event::msgpack(&Summary { user_id: 7 })?
///     .with_id("order-1234")
///     .with_header("traceparent", "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01");
/// # Ok::<(), weir::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Event {
    pub(crate) body: Bytes,
    headers: Headers,
    id: String,
}

impl Event {
    /// The data as JSON.
    pub fn json(data: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        serde_json::to_vec(data).map(Self::bytes).map_err(Error::invalid)
    }

    /// The data as MessagePack. Structs become maps, so expressions can read their fields by name.
    pub fn msgpack(data: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        let body = rmp_serde::to_vec_named(data).map_err(Error::invalid)?;
        Ok(Self::bytes(body).with_header("Content-Type", "application/msgpack"))
    }

    /// A body that is already encoded. It can be anything if no expression reads `event.data`.
    pub fn bytes(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    /// An event is ignored if one with the same id was published under the same name, or started the
    /// same function, within the duplicate window. Empty text is no id.
    #[must_use]
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self { id: id.into(), ..self }
    }

    /// Adds a header, which the event's runs carry too. `Nats-Msg-Id` counts as the event's id.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push(name.into(), value.into());
        self
    }

    pub(super) fn headers(&self) -> &Headers {
        &self.headers
    }

    pub(super) fn with_body(&self, body: Bytes) -> Self {
        Self { body, ..self.clone() }
    }

    pub(crate) fn id(&self) -> Option<&str> {
        let mut ids = [&self.id[..]].into_iter().chain(self.headers.get(MESSAGE_ID));
        ids.find(|id| !id.trim().is_empty())
    }

    /// JetStream acts on an id and on its own headers once for each message, so an event that has
    /// any needs a message to itself.
    pub(super) fn can_share_message_with(&self, other: &Self) -> bool {
        self.headers == other.headers
            && self.id().is_none()
            && !self.headers.iter().any(|(name, _)| header::is_reserved(name))
            && bulk::is_line(&self.body)
            && bulk::flaw(&self.headers, &self.body).is_none()
    }

    /// The headers with which the event is published on that subject.
    pub(crate) fn headers_on(&self, subject: &str) -> Headers {
        let Some(id) = self.id() else { return self.headers.clone() };
        let others = self.headers.without(MESSAGE_ID);
        // Servers before 2.11 overlook the id if another header mentions its name first.
        let hide = |text: &str| match text.contains(MESSAGE_ID) {
            true => header::defuse(text).into_owned(),
            false => text.to_owned(),
        };
        let mut headers = Headers::from_iter(others.map(|(name, value)| (hide(name), hide(value))));
        headers.push(MESSAGE_ID, header::scoped_id(subject, id));
        headers
    }
}

pub(super) fn header_map(headers: &Headers) -> Result<HeaderMap, Error> {
    let mut map = HeaderMap::new();
    for (name, value) in headers.iter() {
        let refusal = |cause| Error::Invalid(format!("cannot send the header {name:?}: {cause}"));
        if name.eq_ignore_ascii_case("Nats-Expected-Last-Msg-Id") {
            return Err(refusal("it can leave a replicated stream unable to store anything"));
        }
        let parsed = name.parse::<HeaderName>().ok().filter(|_| !name.is_empty());
        map.append(
            parsed.ok_or_else(|| refusal("a name is printable ASCII without spaces"))?,
            value.parse::<HeaderValue>().map_err(|_| refusal("a value is a single line"))?,
        );
    }
    Ok(map)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(event: Event) -> Result<HeaderMap, Error> {
        header_map(&event.headers_on("go"))
    }

    #[test]
    fn headers_that_would_break_a_connection_or_a_stream_are_refused() {
        for (name, value) in [
            ("", "v"),
            ("a b", "v"),
            ("a:", "v"),
            ("a", "1\n2"),
            ("nats-expected-last-msg-id", "1"),
        ] {
            assert!(sent(Event::default().with_header(name, value)).is_err(), "{name}");
        }
        assert!(sent(Event::default().with_id("a\r\nb")).is_err());
    }

    #[test]
    fn the_last_id_counts_and_other_headers_may_repeat() {
        let event = Event::default().with_id("1").with_id("2").with_header(MESSAGE_ID, "3");
        let map = sent(event.with_header("Link", "a:b").with_header("Link", "c")).unwrap();
        let values = |name: &str| Vec::from_iter(map.get_all(name).map(HeaderValue::as_str));
        assert_eq!((values(MESSAGE_ID), values("Link")), (vec!["go 2"], vec!["a:b", "c"]));
    }

    #[test]
    fn an_id_in_a_header_gets_the_subject_too_and_no_other_header_hides_it() {
        let event = Event::default().with_header("nats-msg-id", "7");
        let headers = event.with_header("X-Nats-Msg-Id", "see Nats-Msg-Id").headers_on("go");
        let expected = [("X-Nats%2DMsg-Id", "see Nats%2DMsg-Id"), (MESSAGE_ID, "go 7")];
        assert_eq!(headers, Headers::from_iter(expected));
        assert_eq!(Event::default().with_id(" ").headers_on("go"), Headers::default());
    }
}
