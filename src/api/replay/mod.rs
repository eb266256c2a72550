//! Replaying dead letters: one for the verb `replay`, and many for `weir dead replay`.
//!
//! [`crate::protocol::replay`] says why a run starts once, however often a replay is repeated.

mod pipeline;
mod removal;
mod retry;
mod room;
mod window;
mod writer;

use tokio::time::Instant;

pub use self::pipeline::{Interrupted, replay_letters};
use self::retry::retry;
use self::window::Window;
use self::writer::Writer;
use super::dead::run_of;
use super::{Api, ApiError};
use crate::model::Headers;
use crate::protocol::records::{ReplayReply, ReplayRequest};
use crate::protocol::{Stream, replay};
use crate::store::{Select, Store, StoreError, Stored};

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("there is no dead letter {0}")]
    Missing(u64),
    #[error(transparent)]
    Impossible(#[from] Impossible),
    /// The replay may or may not be stored, and it is safe to try again.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The dead letter stays, and trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("it cannot be replayed: {0}")]
pub struct Impossible(String);

/// A dead letter whose replay is stored, or else cannot be.
pub struct Finished {
    pub letter: Stored,
    pub outcome: Result<(), Impossible>,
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
    let asked = Instant::now();
    let found = retry(|| store.get(Stream::Dead, Select::At(sequence))).await?;
    let (window, mut finished) = (Window::read_at(asked, Vec::from_iter(found)), Vec::new());
    Writer::new(store).write(window, &mut finished).await.map_err(|stop| stop.cause)?;
    let Finished { letter, outcome } = finished.pop().ok_or(ReplayError::Missing(sequence))?;
    outcome?;
    retry(|| store.delete(Stream::Dead, sequence)).await?;
    Ok(letter)
}

/// Refuses a dead letter whose headers rule out a replay. A dry run checks no more than this.
pub fn check_replay(dead: &Headers) -> Result<(), Impossible> {
    replay::trigger(dead).map(drop).map_err(|cause| Impossible(cause.into()))
}
