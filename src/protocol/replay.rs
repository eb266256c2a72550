//! The message that starts a dead letter's run again, and why a dead letter never gets two.
//!
//! Each dead letter has a subject of its own in the events stream. A replayer reads the dead
//! letter, stores the replay on the condition that this subject is empty, and then deletes the dead
//! letter. So no second replay can be stored while the first is in the stream. Before the router
//! removes the replay, it deletes the dead letter too, in case the replayer was interrupted. It
//! then waits until any replayer that had just read the dead letter has either tried to store or
//! must read again.

use std::time::Duration;

use super::{Names, header};
use crate::config::IF_FAILED;
use crate::model::{Headers, Time, Trigger};

/// A replayer whose read began longer ago than this reads its dead letter again.
pub const MAX_READ_AGE: Duration = Duration::from_secs(1);
/// How long a replay outlasts its dead letter: `MAX_READ_AGE`, and as long for a write on its way.
pub const OUTLASTS_DEAD_LETTER: Duration = MAX_READ_AGE.saturating_mul(2);

/// The headers of a dead letter that its replay keeps, besides the event's own.
const KEPT: [&str; 6] = [
    header::RUN_ID,
    header::FUNCTION,
    header::EVENT,
    header::EVENT_ID,
    header::ERROR,
    header::DECIDED,
];

/// The time keeps subjects apart if the dead stream is deleted and its sequences begin again.
pub fn subject(names: &Names, sequence: u64, died_at: Time) -> String {
    names.replay(format_args!("{sequence}-{}", died_at.as_nanos()))
}

/// The sequence of the dead letter, if this is the subject of a replay.
pub fn letter_sequence(names: &Names, subject: &str) -> Option<u64> {
    subject.strip_prefix(&names.replay(""))?.split_once('-')?.0.parse().ok()
}

/// Takes the headers of a dead letter or of its replay. Only the function that failed starts again,
/// and an event that reached no function is routed anew.
pub fn trigger(letter: &Headers) -> Result<Trigger<'_>, &'static str> {
    if letter.get(header::FOLDED_HEADERS).is_some() {
        return Err("its event is too large to run");
    }
    if letter.get(header::BULK).is_some() {
        return Err("it holds a whole bulk message, which must be mended and published again");
    }
    match (letter.get(header::FUNCTION), letter.get(header::EVENT)) {
        (Some(function), Some(event)) => {
            let is_undecided =
                letter.get(header::ERROR).is_some_and(|it| it.starts_with(IF_FAILED));
            Ok(Trigger::Replay { function, event, is_undecided })
        }
        (Some(function), None) => Ok(Trigger::Start(function)),
        (None, Some(event)) => Ok(Trigger::Event(event)),
        (None, None) => Err("it names neither a function nor an event"),
    }
}

/// A replay has no `Nats-Msg-Id`, since a replicated stream remembers the id of a refused write.
pub fn headers(letter: &Headers) -> Headers {
    let is_kept = |name| !header::is_reserved(name) || KEPT.contains(&name);
    let kept = letter.iter().filter(|(name, _)| is_kept(*name));
    kept.map(|(name, value)| (header::defuse(name), header::defuse(value))).collect()
}

/// Format 2 stored a replay on a publisher's subject, and marked it by headers alone. This gives
/// the subject and the headers that such a message has today.
pub fn from_format_2(names: &Names, subject: &str, old: &Headers) -> Option<(String, Headers)> {
    let run = old.get("Weir-Replay-Of")?;
    let letter = old.get(header::MESSAGE_ID)?.strip_prefix("replay-")?;
    let (function, event) = match names.trigger(subject)? {
        Trigger::Event(event) => (None, Some(event)),
        Trigger::Start(function) | Trigger::Replay { function, .. } => {
            (Some(function), old.get("Weir-Replay-Event"))
        }
    };
    let values = [Some(run), function, event, old.get("Weir-Replay-Event-Id")];
    let kept = KEPT.into_iter().zip(values).filter_map(|(name, value)| Some((name, value?)));
    let own = old.iter().filter(|(name, _)| !header::is_reserved(name));
    let subject = names.replay(letter);
    letter_sequence(names, &subject).map(|_| (subject, own.chain(kept).collect()))
}
