//! A stored dead letter.

use std::time::SystemTime;

use crate::api::ReplayError;
use crate::cli::entry::Entry;
use crate::client::Run;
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

    /// What a dry run can tell.
    pub fn check_replay(&self) -> Result<(), ReplayError> {
        let headers = Headers::from_iter(self.run.headers());
        replay::trigger(&headers).map(drop).map_err(|cause| ReplayError::Impossible(cause.into()))
    }
}
