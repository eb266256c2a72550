//! What each stream holds, and within which limits.

use std::time::Duration;

use super::StreamInfo;
use crate::config::Storage;
use crate::protocol::{Names, Stream};
use crate::throttle::BodyLog;

/// What an event must leave free of `max_payload` for the headers of its runs. A body is promised
/// all but 8 KiB, and 1 KiB of that is for the event's own headers.
pub const EVENT_HEADROOM_BYTES: usize = 7 * 1024;
/// Room for the messages that arrive while a cap is being lowered: 16 of the default largest size.
const CAP_HEADROOM_BYTES: u64 = 16 << 20;
/// How many values of each key the KV bucket keeps. This is the most that NATS allows a bucket.
pub const KEY_HISTORY: usize = 64;
/// The entries kept of each kind, so that a storm of rejections pushes out no operator's action.
const AUDIT_HISTORY: usize = 5000;
/// The server holds each id in memory for this long. A node trusts ids for half as long at most.
const HISTORY_WINDOW: Duration = Duration::from_secs(30);

/// The streams that a namespace needs, in the order in which they are created.
pub fn needed_streams(storage: &Storage) -> Vec<Stream> {
    let history = storage.history_max_age.map(|_| Stream::History);
    history.into_iter().chain(Stream::ALL).collect()
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub subjects: Vec<String>,
    pub republish: Option<Republish>,
    pub when_full: WhenFull,
    /// The nodes keep an eighth of the wanted cap free, and no more than that.
    pub is_trimmed_by_nodes: bool,
    pub max_bytes: Option<u64>,
    /// The room that the configuration needs in a stream on which it sets no cap.
    pub needed_bytes: Option<u64>,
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
                subjects: vec![
                    names.event(">"),
                    names.start(">"),
                    names.replay("*"),
                    names.in_bulk(&names.event(">")),
                    names.in_bulk(&names.start(">")),
                ],
                max_bytes: storage.events_max_bytes,
                max_message_bytes: Some(max_payload.saturating_sub(EVENT_HEADROOM_BYTES)),
                duplicate_window,
                ..Self::default()
            },
            Stream::Runs => Self {
                subjects: vec![names.admitted("*")],
                republish: Some(Republish { from: names.admitted("*"), to: names.runs("*") }),
                // The nodes make room, since only they look at what consumers have acknowledged.
                is_trimmed_by_nodes: true,
                max_bytes: storage.runs_max_bytes.map(|cap| cap.max(max_payload as u64)),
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
                subjects: vec![
                    names.body_log(BodyLog::Intake, "*"),
                    names.body_log(BodyLog::Kept, "*"),
                ],
                republish: Some(Republish {
                    from: names.body_log(BodyLog::Intake, "*"),
                    to: names.arrivals("*"),
                }),
                needed_bytes: storage.waiting_max_bytes.map(|bytes| intake_cap(bytes, max_payload)),
                ..Self::default()
            },
            Stream::Journal => Self { subjects: vec![names.journal("*")], ..Self::default() },
            Stream::Audit => Self {
                subjects: vec![names.audit("*")],
                when_full: WhenFull::DropOldest,
                max_per_subject: Some(AUDIT_HISTORY),
                ..Self::default()
            },
            Stream::History => Self {
                subjects: vec![names.history("*")],
                when_full: WhenFull::DropOldest,
                max_bytes: storage.history_max_bytes,
                max_age: storage.history_max_age.map(|age| age.max(HISTORY_WINDOW)),
                duplicate_window: Some(HISTORY_WINDOW),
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

    /// The cap to give the stream for now. JetStream meets a cap below what a stream holds by
    /// dropping the oldest messages, even where it should refuse new ones. So such a stream's cap
    /// follows its contents down.
    pub fn safe_max_bytes(&self, stream: &StreamInfo) -> Option<u64> {
        let (wanted, present) = (self.max_bytes?, stream.max_bytes.unwrap_or(u64::MAX));
        let part = if self.is_trimmed_by_nodes { wanted / 8 } else { wanted / 2 };
        let has_headroom = stream.bytes + CAP_HEADROOM_BYTES.min(part) <= wanted;
        if self.when_full == WhenFull::DropOldest || wanted >= present || has_headroom {
            return Some(wanted);
        }
        Some(present.min(stream.bytes + CAP_HEADROOM_BYTES))
    }
}

/// How much of the intake stream's cap waiting runs may take. A shard frees storage by first
/// copying its slow runs, and a new router begins by storing a chunk, so some must stay free.
pub fn room_for_waiting(cap: u64, max_payload: usize) -> u64 {
    (cap - cap / 8).saturating_sub(max_payload as u64).max(cap / 4)
}

/// The inverse of [`room_for_waiting`].
fn intake_cap(waiting_bytes: u64, max_payload: usize) -> u64 {
    let kept_full = waiting_bytes.saturating_add(max_payload as u64);
    kept_full.saturating_add(kept_full.div_ceil(7))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_cap_stays_above_what_the_stream_holds() {
        let cap = |wanted: u64, present: Option<u64>, held: u64| {
            let layout = Layout { max_bytes: Some(wanted << 20), ..Layout::default() };
            let (max_bytes, bytes) = (present.map(|it| it << 20), held << 20);
            let stream = StreamInfo { max_bytes, bytes, ..StreamInfo::default() };
            layout.safe_max_bytes(&stream).unwrap() >> 20
        };
        assert_eq!(cap(10, None, 100), 116);
        assert_eq!(cap(10, Some(116), 110), 116);
        assert_eq!(cap(10, Some(116), 6), 22);
        assert_eq!(cap(10, Some(22), 5), 10);
        assert_eq!(cap(10, Some(10), 10), 10);
        assert_eq!(cap(200, Some(100), 100), 200);
    }
}
