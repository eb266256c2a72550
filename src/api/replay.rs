//! Replaying one dead letter, for the verb `replay` and for `weir dead replay`.
//!
//! [`crate::protocol::replay`] says why the run starts once, however often a replay is repeated.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::dead::run_of;
use super::{Api, ApiError};
use crate::model::Headers;
use crate::protocol::records::{ReplayReply, ReplayRequest};
use crate::protocol::{Stream, replay};
use crate::store::{Message, Select, Store, StoreError, Stored};

/// A step is tried again for about as long as JetStream takes to elect a leader.
const PATIENCE: Duration = Duration::from_secs(5);
const BETWEEN_TRIES: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("there is no dead letter {0}")]
    Missing(u64),
    /// The dead letter stays, and trying again will not help.
    #[error("it cannot be replayed: {0}")]
    Impossible(String),
    /// The replay may or may not be stored, and it is safe to try again.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Api {
    pub(super) async fn replay(&self, request: ReplayRequest) -> Result<ReplayReply, ApiError> {
        let ReplayRequest { sequence, reason } = request;
        tracing::info!(sequence, ?reason, "replaying a dead letter");
        match replay_letter(self.node.nats.once(), sequence).await {
            Ok(dead) => Ok(ReplayReply { run_id: run_of(&dead) }),
            Err(error @ ReplayError::Missing(_)) => Err(ApiError::not_found(error.to_string())),
            Err(error @ ReplayError::Impossible(_)) => Err(ApiError::new(409, error.to_string())),
            Err(ReplayError::Store(error)) => Err(error.into()),
        }
    }
}

/// Stores the replay unless it is stored already, deletes the dead letter, and returns that.
pub async fn replay_letter(store: &dyn Store, sequence: u64) -> Result<Stored, ReplayError> {
    let dead = retry(|| store_replay(store, sequence)).await?;
    retry(|| async { Ok(store.delete(Stream::Dead, sequence).await?) }).await?;
    Ok(dead)
}

/// Refuses a dead letter whose headers rule out a replay. A dry run checks no more than this.
pub fn check_replay(dead: &Headers) -> Result<(), ReplayError> {
    replay::trigger(dead).map(drop).map_err(|cause| ReplayError::Impossible(cause.into()))
}

async fn store_replay(store: &dyn Store, sequence: u64) -> Result<Stored, ReplayError> {
    let asked = Instant::now();
    let dead = store.get(Stream::Dead, Select::At(sequence)).await?;
    let dead = dead.ok_or(ReplayError::Missing(sequence))?;
    check_replay(&dead.headers)?;
    let subject = replay::subject(store.names(), sequence, dead.at);
    let headers = replay::headers(&dead.headers);
    let message = Message { headers, ..Message::new(subject.clone(), dead.body.clone()) };
    if asked.elapsed() > replay::MAX_READ_AGE {
        let late = "JetStream took over a second to read the letter".into();
        return Err(StoreError::Unavailable(late).into());
    }
    match store.append(message, 0).await {
        Ok(_) => Ok(dead),
        // A server also reports a conflict with a write that is under way, and may yet fail.
        Err(StoreError::Conflict) => {
            let earlier = store.get(Stream::Events, Select::Last(&subject)).await?;
            Ok(earlier.map(|_| dead).ok_or(StoreError::Conflict)?)
        }
        Err(error @ StoreError::TooLarge(_)) => Err(ReplayError::Impossible(error.to_string())),
        Err(error) => Err(error.into()),
    }
}

async fn retry<T, Step>(step: impl Fn() -> Step) -> Result<T, ReplayError>
where
    Step: Future<Output = Result<T, ReplayError>>,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        // The time is read first, so that a process that was suspended in the step tries again.
        let has_time = Instant::now() < deadline;
        match step().await {
            Err(ReplayError::Store(StoreError::Unavailable(_) | StoreError::Conflict))
                if has_time => {}
            outcome => return outcome,
        }
        sleep(BETWEEN_TRIES).await;
    }
}
