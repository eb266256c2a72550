//! A message of the events stream, read as the event that it stands for.

use std::borrow::Cow;

use super::{Names, bulk, header, replay};
use crate::model::{Event, Headers, RunId, Time, Trigger};

pub struct Incoming<'a> {
    trigger: Trigger<'a>,
    headers: Cow<'a, Headers>,
    /// For a replay, the id of the dead run that it starts again.
    pub replay_of: Option<RunId>,
    /// For a replay, what its letter has as [`header::DECIDED`].
    pub decided: Option<&'a str>,
}

impl<'a> Incoming<'a> {
    /// Only the subject makes a message a replay, because publishers can set any header.
    pub fn read(names: &Names, subject: &'a str, headers: &'a Headers) -> Self {
        if let Some(trigger) = names.trigger(subject) {
            let headers = with_own_id(subject, headers);
            return Self { trigger, headers, replay_of: None, decided: None };
        }
        match replay::letter_sequence(names, subject).and(replay::trigger(headers).ok()) {
            // A replay has the name and the id of the original event, and so gets the same key.
            Some(trigger) => Self {
                trigger,
                headers: Cow::Owned(header::of_event(headers)),
                replay_of: headers.get(header::RUN_ID).and_then(|id| id.parse().ok()),
                decided: headers.get(header::DECIDED),
            },
            None => {
                let (trigger, headers) = (Trigger::Event(subject), Cow::Borrowed(headers));
                Self { trigger, headers, replay_of: None, decided: None }
            }
        }
    }

    pub fn trigger(&self) -> Trigger<'a> {
        self.trigger
    }

    /// The headers of the event on a line of a bulk message. Its id ends in the line's number.
    pub fn headers_of_line(&self, number: u32) -> Cow<'_, Headers> {
        let Some(id) = self.headers.get(header::MESSAGE_ID) else {
            return Cow::Borrowed(&self.headers);
        };
        Cow::Owned(with_id(&self.headers, Some(&bulk::event_id(id, number))))
    }

    pub fn event<'b>(&'b self, body: &'b [u8], at: Time) -> Event<'b> {
        Event { trigger: self.trigger, headers: &self.headers, body, at }
    }
}

/// Undoes [`header::scoped_id`], and leaves out an id that is [`header::UNNAMED`].
fn with_own_id<'a>(subject: &str, headers: &'a Headers) -> Cow<'a, Headers> {
    let Some(id) = headers.get(header::MESSAGE_ID) else { return Cow::Borrowed(headers) };
    let Some(id) = header::unscoped_id(subject, id) else { return Cow::Borrowed(headers) };
    Cow::Owned(with_id(headers, Some(id).filter(|id| !id.starts_with(header::UNNAMED))))
}

fn with_id(headers: &Headers, id: Option<&str>) -> Headers {
    headers.without(header::MESSAGE_ID).chain(id.map(|id| (header::MESSAGE_ID, id))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUN: &str = "01ARZ3NDEKTSV4RRFFQ69G5FAV";

    /// The event's name and id, and the run that it repeats.
    fn read(subject: &str, headers: &[(&str, &str)]) -> [Option<String>; 3] {
        let headers = Headers::from_iter(headers.iter().copied());
        let incoming = Incoming::read(&Names::new("weir".parse().unwrap()), subject, &headers);
        let event = incoming.event(b"", Time::ZERO);
        let text = |it: Option<&str>| it.map(String::from);
        [text(event.name()), text(event.id()), incoming.replay_of.map(|id| id.to_string())]
    }

    #[test]
    fn an_id_loses_its_own_subject_and_nothing_else() {
        let id = |subject, id| read(subject, &[(header::MESSAGE_ID, id)])[1].clone().unwrap();
        assert_eq!(id("weir.events.a", "weir.events.a order 1"), "order 1");
        assert_eq!(id("weir.events.a", "order 1"), "order 1");
        assert_eq!(id("weir.events.a", "weir.events.ab 1"), "weir.events.ab 1");

        let odd = "weir.events.Nats-Msg-Id";
        let (twice, once) = (header::scoped_id(odd, "7"), format!("{odd} 7"));
        assert_eq!([id(odd, &twice), id(odd, &once)], ["7", "7"]);
    }

    #[test]
    fn an_unnamed_message_gives_its_events_no_id() {
        let headers = [(header::MESSAGE_ID, "weir.bulk.events.a weir-unnamed:7")];
        assert_eq!(read("weir.bulk.events.a", &headers), [Some("a".into()), None, None]);
    }

    #[test]
    fn the_headers_of_a_replay_count_only_on_its_subject() {
        let headers = [
            (header::RUN_ID, RUN),
            (header::FUNCTION, "f"),
            (header::EVENT, "go"),
            (header::EVENT_ID, "7"),
        ];
        assert_eq!(read("weir.start.f", &headers), [None, None, None]);
        let replayed = read("weir.internal.replay.3-1000", &headers);
        assert_eq!(replayed, ["go", "7", RUN].map(|it| Some(it.into())));
    }
}
