//! The event that starts a dead letter's run again.

use super::header;
use crate::model::{
    Headers, REPLAY_EVENT, REPLAY_EVENT_ID, REPLAY_ID_PREFIX, REPLAY_OF, Time, Trigger,
};

/// Headers of the letter, and those that ask the router to give the new run the same values.
const KEPT: [(&str, &str); 3] = [
    (header::RUN_ID, REPLAY_OF),
    (header::EVENT, REPLAY_EVENT),
    (header::EVENT_ID, REPLAY_EVENT_ID),
];

/// Only the function that failed starts again. An event that reached none is routed anew.
pub fn trigger(letter: &Headers) -> Result<Trigger<'_>, &'static str> {
    if letter.get(header::FOLDED_HEADERS).is_some() {
        return Err("its event is too large to run");
    }
    let start = letter.get(header::FUNCTION).map(Trigger::Start);
    let trigger = start.or(letter.get(header::EVENT).map(Trigger::Event));
    trigger.ok_or("it names neither a function nor an event")
}

/// Their id makes it harmless to replay one letter twice.
pub fn headers(letter: &Headers, sequence: u64, died_at: Time) -> Headers {
    let own = letter.iter().filter(|(name, _)| !header::is_reserved(name));
    let kept = KEPT.iter().filter_map(|&(from, to)| Some((to, letter.get(from)?)));
    let mut headers = Headers::from_iter(own.chain(kept));
    // The time tells apart letters of a stream that was deleted and began to count again.
    headers
        .push(header::MESSAGE_ID, format!("{REPLAY_ID_PREFIX}{sequence}-{}", died_at.as_nanos()));
    headers
}
