//! Trying a step of a replay again, through an election but not through an outage.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::store::{Result, StoreError};

/// A step is tried again for about as long as JetStream takes to elect a leader.
const PATIENCE: Duration = Duration::from_secs(5);
const BETWEEN_TRIES: Duration = Duration::from_millis(50);

/// The tries of one step. They count from the end of the first try that failed, so that a process
/// which was suspended in that try gets more.
#[derive(Default)]
pub struct Tries {
    deadline: Option<Instant>,
}

impl Tries {
    /// Pauses before the next try, or gives the error back if there is to be none.
    pub async fn after(&mut self, error: StoreError) -> Result<()> {
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
        let may_pass = matches!(error, StoreError::Unavailable(_) | StoreError::Conflict);
        if !may_pass || Instant::now() >= deadline {
            return Err(error);
        }
        sleep(BETWEEN_TRIES).await;
        Ok(())
    }
}

pub async fn retry<T, Step: Future<Output = Result<T>>>(step: impl Fn() -> Step) -> Result<T> {
    let mut tries = Tries::default();
    loop {
        match step().await {
            Ok(value) => return Ok(value),
            Err(error) => tries.after(error).await?,
        }
    }
}
