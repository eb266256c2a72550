//! From a stored event to the runs and dead letters that it becomes.

use crate::config::{Classification, Notes, Verdict};
use crate::model::{DeadReason, Event, EventPosition, FunctionName, Key, RunId, Trigger};
use crate::protocol::{Entry, Fate, Incoming, Payload, header};
use crate::store::{Store, Stored};

/// The same bound as a key's. Each run carries the name in a header.
const MAX_EVENT_NAME_BYTES: usize = 1024;

pub struct Classified {
    pub entries: Vec<Entry>,
    pub notes: Notes,
}

pub fn of(
    stored: Stored,
    classify: impl FnOnce(&Event) -> Classification,
    store: &dyn Store,
) -> Classified {
    let Stored { seq, at, subject, headers, unreadable_headers, body } = &stored;
    let incoming = Incoming::read(store.names(), subject, headers);
    let event = incoming.event(body, *at);
    let mut payload = Payload::of(&event, body.clone(), incoming.replay_of);
    let (name, is_function) = match event.trigger {
        Trigger::Event(name) => (name, false),
        Trigger::Start(function) | Trigger::Replay { function, .. } => (function, true),
    };
    let Classification { verdicts, notes } = if let Some(block) = unreadable_headers {
        payload = payload.with_raw_headers(block);
        malformed("a header is not text, or has a name that NATS clients cannot send".into())
    } else if name.len() > MAX_EVENT_NAME_BYTES {
        malformed(format!("the event's name is longer than {MAX_EVENT_NAME_BYTES} bytes"))
    } else {
        classify(&event)
    };

    // The dead letter names a function that does not exist yet, so it can be replayed once it does.
    if is_function
        && matches!(verdicts[..], [Verdict::Dead { function: None, .. }])
        && name.parse::<FunctionName>().is_ok()
    {
        payload.headers.push(header::FUNCTION, header::defuse(name.into()));
    }

    let max_payload = store.max_payload();
    let payloads = std::iter::repeat_n(payload, verdicts.len());
    let is_shared = verdicts.len() > 1;
    let entries = verdicts.into_iter().zip(payloads).map(|(verdict, mut payload)| {
        let (function, key, fate) = match verdict {
            Verdict::Run { line, rank, weight } => {
                (line.function, line.key, Fate::Run { rank, weight })
            }
            Verdict::Dead { function, key, reason, error } => {
                (function.unwrap_or_else(FunctionName::none), key, Fate::Dead { reason, error })
            }
        };
        // The replay of an unmatched event may start several functions, whose runs need an id each.
        if is_shared {
            payload.replay_of = payload
                .replay_of
                .map(|id| RunId::new(id.enqueued(), EventPosition::of(id.event_seq()), &function));
        }
        let entry =
            Entry { function, key, event: EventPosition::of(*seq), enqueued: *at, fate, payload };
        if entry.payload.fits(&entry.key, max_payload) {
            return entry;
        }
        let fate = match entry.fate {
            dead @ Fate::Dead { .. } => dead,
            Fate::Run { .. } => Fate::Dead {
                reason: DeadReason::Malformed,
                error: "its headers leave no room for those of a run".into(),
            },
        };
        let payload = Payload::folded(&event, unreadable_headers.as_deref());
        Entry { key: Key::empty(), fate, payload, ..entry }
    });
    Classified { entries: entries.collect(), notes }
}

fn malformed(error: String) -> Classification {
    let verdict =
        Verdict::Dead { function: None, key: Key::empty(), reason: DeadReason::Malformed, error };
    Classification { verdicts: vec![verdict], notes: Notes::default() }
}
