//! A stored dead letter, and the event that replays it.

use std::time::SystemTime;

use crate::cli::Invalid;
use crate::cli::entry::Entry;
use crate::client::{Event, Route, Run};
use crate::model::Time;

/// Headers of the letter, and those that ask the router to give the new run the same values.
const KEPT: [(&str, &str); 3] = [
    ("Weir-Run-Id", "Weir-Replay-Of"),
    ("Weir-Event", "Weir-Replay-Event"),
    ("Weir-Event-Id", "Weir-Replay-Event-Id"),
];

pub struct Letter {
    pub sequence: u64,
    pub died_at: SystemTime,
    pub run: Run,
}

impl Letter {
    pub fn entry(&self) -> Entry {
        Entry::dead(&self.run, self.died_at)
    }

    /// Only the function that failed starts again. An event that reached none is routed anew.
    pub fn route(&self) -> Result<Route, Invalid> {
        if self.run.header("Weir-Folded-Headers").is_some() {
            return Err(Invalid::because("its event is too large to run"));
        }
        match (self.run.header("Weir-Function"), self.run.event()) {
            (Some(function), _) => Route::start(function).map_err(Invalid::because),
            (None, Some(event)) => Route::event(event).map_err(Invalid::because),
            (None, None) => Err(Invalid::because("it names neither a function nor an event")),
        }
    }

    pub fn event(&self) -> Event {
        let own = self.run.headers().filter(|(name, _)| is_the_events_own(name));
        let kept = KEPT.iter().filter_map(|&(from, to)| Some((to, self.run.header(from)?)));
        // The time tells apart letters of a stream that was deleted and began to count again.
        let id = format!("replay-{}-{}", self.sequence, Time::from(self.died_at).as_nanos());
        let event = Event::bytes(self.run.0.payload.clone()).with_id(id);
        own.chain(kept).fold(event, |event, (name, value)| event.with_header(name, value))
    }
}

fn is_the_events_own(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    !name.starts_with("nats-") && !name.starts_with("weir-")
}
