//! A stored dead letter.

use std::time::SystemTime;

use crate::api::{ReplayError, check_replay};
use crate::cli::entry::Entry;
use crate::client::Run;
use crate::model::Headers;

pub struct Letter {
    pub sequence: u64,
    pub died_at: SystemTime,
    pub run: Run,
}

impl Letter {
    pub fn entry(&self) -> Entry {
        Entry::dead(&self.run, self.died_at)
    }

    pub fn check_replay(&self) -> Result<(), ReplayError> {
        check_replay(&Headers::from_iter(self.run.headers()))
    }
}
