//! Publishing many events, in bulk wherever that gives the same runs.

use std::ops::Range;

use futures_util::future::join_all;

use super::publish::{Receipt, room_for_body};
use super::{Client, Error, Event, Route, Stored};
use crate::protocol::Names;

/// The events that are sent together, and so the lines of a bulk message. Each of them may start
/// 1,000 functions within the bound on a message's runs.
const MAX_EVENTS: usize = 1000;
/// Larger messages spare the server no more.
const MAX_BYTES: usize = 512 << 10;

/// JetStream's acknowledgement of many events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredAll {
    /// How many events there were, with the duplicates.
    pub events: u64,
    /// How many were ignored, because an earlier event had the same name and id.
    pub duplicates: u64,
}

/// One message, for one event or for several in bulk.
pub struct Packed {
    /// The indexes of its events.
    pub events: Range<usize>,
    pub subject: String,
    pub message: Event,
}

/// Keeps the events in their order, so only neighbours share a message.
pub fn pack(events: &[(Route, Event)], names: &Names, max_payload: usize) -> Vec<Packed> {
    let (mut packed, mut start) = (Vec::new(), 0);
    while let Some((route, first)) = events.get(start) {
        let mut size = Size::default();
        let joins = |(other, event): &&(Route, Event)| {
            other == route && event.can_share_message_with(first) && size.add(event, max_payload)
        };
        let count = events[start..].iter().take_while(joins).count().max(1);
        let (range, subject) = (start..start + count, route.subject(names));
        packed.push(match &events[range.clone()] {
            [_] => Packed { events: range, subject, message: first.clone() },
            lines => {
                let lines = Vec::from_iter(lines.iter().map(|(_, event)| &event.body[..]));
                let message = first.with_body(lines.join(&b'\n').into());
                Packed { events: range, subject: names.in_bulk(&subject), message }
            }
        });
        start += count;
    }
    packed
}

/// Measures events that are to be sent together.
#[derive(Default)]
pub struct Size {
    events: usize,
    bytes: usize,
}

impl Size {
    /// Counts the event, and returns whether it still belongs with the others. The first always does.
    pub fn add(&mut self, event: &Event, max_payload: usize) -> bool {
        (self.events, self.bytes) = (self.events + 1, self.bytes + event.body.len() + 1);
        let room = MAX_BYTES.min(room_for_body(event.headers(), max_payload));
        self.events == 1 || self.events <= MAX_EVENTS && self.bytes <= room
    }
}

/// Why some of the events that were sent together are not known to be stored.
pub struct Incomplete {
    pub stored: StoredAll,
    /// Whether none of the events after those is stored.
    pub is_rest_unstored: bool,
    pub cause: Error,
}

impl Client {
    /// Publishes events of one name in their order, and waits until JetStream has stored them all.
    ///
    /// Neighbours without ids and with the same headers go in bulk, which is several times faster.
    /// So the connection's user must be allowed to publish on `weir.bulk.events.>`. If not all are
    /// stored, the error is [`Error::Incomplete`], which says where to go on.
    ///
    /// ```no_run
    /// # async fn example(client: weir::Client) -> Result<(), weir::Error> {
    /// let events = (0..100_000).map(|n| weir::Event::bytes(format!(r#"{{"user_id": {n}}}"#)));
    /// client.publish_all("mail/campaign", events).await?;
    /// # Ok(()) }
    /// ```
    pub async fn publish_all(
        &self,
        name: &str,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<StoredAll, Error> {
        self.dispatch_all(Route::event(name)?, events.into_iter()).await
    }

    /// Like [`publish_all`](Self::publish_all), for direct starts of that function. Bulk goes on
    /// `weir.bulk.start.*`.
    pub async fn start_all(
        &self,
        function: &str,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<StoredAll, Error> {
        self.dispatch_all(Route::start(function)?, events.into_iter()).await
    }

    async fn dispatch_all(
        &self,
        route: Route,
        events: impl Iterator<Item = Event>,
    ) -> Result<StoredAll, Error> {
        let (mut events, mut total) = (events.peekable(), StoredAll::default());
        while events.peek().is_some() {
            let (mut size, mut together) = (Size::default(), Vec::new());
            while let Some(event) = events.next_if(|it| size.add(it, self.max_payload())) {
                together.push((route.clone(), event));
            }
            let packed = pack(&together, &self.names, self.max_payload());
            match self.store_together(packed).await {
                Ok(stored) => total.add(stored),
                Err(Incomplete { stored, is_rest_unstored, cause }) => {
                    let rest = together.len() as u64 - stored.events;
                    let (stored, cause) = (total.events + stored.events, cause.into());
                    let in_doubt = if is_rest_unstored { 0 } else { rest };
                    return Err(Error::Incomplete { stored, in_doubt, cause });
                }
            }
        }
        Ok(total)
    }

    pub(crate) fn max_payload(&self) -> usize {
        self.nats.max_payload()
    }

    /// Fails as publishing the event would before anything is sent.
    #[cfg(feature = "server")]
    pub(crate) fn check(&self, route: &Route, event: &Event) -> Result<(), Error> {
        let headers = event.headers_on(&route.subject(&self.names));
        super::event::header_map(&headers)?;
        super::check_size(event.body.len(), &headers, self.max_payload())
    }

    /// Sends the messages without waiting, up to one that cannot be sent, and then awaits them all.
    pub(crate) async fn store_together(
        &self,
        packed: Vec<Packed>,
    ) -> Result<StoredAll, Incomplete> {
        let mut receipts = Vec::with_capacity(packed.len());
        for Packed { events, subject, message } in packed {
            receipts.push((events.len() as u64, self.dispatch_on(subject, message).await));
            if let Some((_, Err(_))) = receipts.last() {
                break;
            }
        }
        let settle = async |(events, receipt): (u64, Result<Receipt, Error>)| {
            let Stored { duplicate, .. } = receipt?.stored().await?;
            Ok::<_, Error>(StoredAll { events, duplicates: if duplicate { events } else { 0 } })
        };
        let mut outcomes = join_all(receipts.into_iter().map(settle)).await.into_iter();
        let mut stored = StoredAll::default();
        while let Some(outcome) = outcomes.next() {
            let Err(cause) = outcome.map(|more| stored.add(more)) else { continue };
            let is_rest_unstored = cause.stored_nothing()
                && outcomes.all(|it| it.is_err_and(|error| error.stored_nothing()));
            return Err(Incomplete { stored, is_rest_unstored, cause });
        }
        Ok(stored)
    }
}

impl StoredAll {
    pub(crate) fn add(&mut self, more: Self) {
        (self.events, self.duplicates) =
            (self.events + more.events, self.duplicates + more.duplicates);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packed(events: impl IntoIterator<Item = (&'static str, Event)>) -> Vec<(String, usize)> {
        let routed = |(name, event)| (Route::event(name).unwrap(), event);
        let events = Vec::from_iter(events.into_iter().map(routed));
        let packed = pack(&events, &Names::new(Default::default()), 32 << 10);
        for Packed { message, .. } in &packed {
            crate::client::publish::check_size(message.body.len(), message.headers(), 32 << 10)
                .unwrap();
        }
        packed.into_iter().map(|it| (it.subject, it.events.len())).collect()
    }

    #[test]
    fn an_event_goes_alone_wherever_bulk_would_change_its_runs() {
        let plain = || Event::bytes("{}");
        for odd in [
            plain().with_id("7"),
            plain().with_header("nats-msg-id", "7"),
            plain().with_header("Nats-Expected-Stream", "WEIR_EVENTS"),
            Event::bytes("{\n}"),
            Event::default(),
            Event::msgpack(&7).unwrap(),
        ] {
            let events = [plain(), plain(), odd.clone(), odd, plain()].map(|it| ("a", it));
            let counts = Vec::from_iter(packed(events).into_iter().map(|(_, count)| count));
            assert_eq!(counts, [2, 1, 1, 1]);
        }
        let traced = || plain().with_header("traceparent", "00-a");
        let mixed = [("a", plain()), ("b", plain()), ("b", traced()), ("b", traced())];
        let expected = [("weir.events.a", 1), ("weir.events.b", 1), ("weir.bulk.events.b", 2)];
        assert_eq!(packed(mixed), expected.map(|(subject, count)| (subject.into(), count)));
    }

    #[test]
    fn a_message_stays_within_its_lines_and_the_server_s_limit() {
        let counts = |count, bytes| {
            let events = std::iter::repeat_n(("a", Event::bytes("1".repeat(bytes))), count);
            Vec::from_iter(packed(events).into_iter().map(|(_, count)| count))
        };
        assert_eq!(counts(2500, 1), [1000, 1000, 500]);
        assert_eq!(counts(30, 1023), [23, 7]);
    }
}
