//! What each stream holds, and within which limits.

use std::time::Duration;

use crate::config::Storage;
use crate::protocol::{Names, Stream};
use crate::throttle::Shelf;

/// What an event must leave free of `max_payload`, for the headers of its runs.
const EVENT_HEADROOM_BYTES: usize = 7 * 1024;
const KEY_HISTORY: usize = 64;
/// Of each kind, so that a storm of rejections pushes out no operator's action.
const AUDIT_HISTORY: usize = 5000;

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub subjects: Vec<String>,
    pub republish: Option<Republish>,
    pub when_full: WhenFull,
    pub max_bytes: Option<u64>,
    pub max_age: Option<Duration>,
    pub max_message_bytes: Option<usize>,
    pub max_per_subject: Option<usize>,
    /// Only for streams whose messages have ids.
    pub duplicate_window: Option<Duration>,
}

/// Two patterns that end in the same wildcard.
#[derive(Clone, Debug)]
pub struct Republish {
    pub from: String,
    pub to: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WhenFull {
    #[default]
    Refuse,
    DropOldest,
}

impl Layout {
    pub fn of(stream: Stream, names: &Names, storage: &Storage, max_payload: usize) -> Self {
        let duplicate_window = Some(storage.duplicate_window);
        match stream {
            Stream::Events => Self {
                subjects: vec![names.event(">"), names.start(">"), names.replay("*")],
                max_bytes: storage.events_max_bytes,
                max_message_bytes: Some(max_payload.saturating_sub(EVENT_HEADROOM_BYTES)),
                duplicate_window,
                ..Self::default()
            },
            Stream::Runs => Self {
                subjects: vec![names.admitted("*")],
                republish: Some(Republish { from: names.admitted("*"), to: names.runs("*") }),
                when_full: WhenFull::DropOldest,
                max_bytes: storage.runs_max_bytes,
                max_age: Some(storage.runs_max_age),
                duplicate_window,
                ..Self::default()
            },
            Stream::Dead => Self {
                subjects: vec![names.all_dead()],
                when_full: WhenFull::DropOldest,
                max_bytes: storage.dead_max_bytes,
                max_age: Some(storage.dead_max_age),
                duplicate_window,
                ..Self::default()
            },
            Stream::Intake => Self {
                subjects: vec![names.shelf(Shelf::Intake, "*"), names.shelf(Shelf::Kept, "*")],
                republish: Some(Republish {
                    from: names.shelf(Shelf::Intake, "*"),
                    to: names.arrivals("*"),
                }),
                ..Self::default()
            },
            Stream::Journal => Self { subjects: vec![names.journal("*")], ..Self::default() },
            Stream::Audit => Self {
                subjects: vec![names.audit("*")],
                when_full: WhenFull::DropOldest,
                max_per_subject: Some(AUDIT_HISTORY),
                ..Self::default()
            },
            Stream::Cluster => Self {
                subjects: vec![names.key(">")],
                republish: Some(Republish { from: names.key(">"), to: names.changes(">") }),
                max_per_subject: Some(KEY_HISTORY),
                ..Self::default()
            },
        }
    }
}
