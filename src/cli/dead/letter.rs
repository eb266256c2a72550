//! A stored dead letter, and the event that replays it.

use std::time::SystemTime;

use crate::cli::Invalid;
use crate::cli::entry::Entry;
use crate::client::{Event, Route, Run};
use crate::model::Headers;
use crate::protocol::replay;

pub struct Letter {
    pub sequence: u64,
    pub died_at: SystemTime,
    pub run: Run,
}

impl Letter {
    pub fn entry(&self) -> Entry {
        Entry::dead(&self.run, self.died_at)
    }

    pub fn replay(&self) -> Result<(Route, Event), Invalid> {
        let letter = Headers::from_iter(self.run.headers());
        let trigger = replay::trigger(&letter).map_err(Invalid::because)?;
        let headers = replay::headers(&letter, self.sequence, self.died_at.into()).into_iter();
        let event = Event::bytes(self.run.0.payload.clone());
        let event = headers.fold(event, |event, (name, value)| event.with_header(name, value));
        Ok((Route::of(trigger).map_err(Invalid::because)?, event))
    }
}
