//! Dead letters whose replays are stored.

use crate::node::Persistent;
use crate::store;

/// Deletes the letters of the replays that the events stream holds in this range of sequences.
pub async fn delete_letters(_nats: &Persistent, _after: u64, _through: u64) -> store::Result<()> {
    Ok(())
}
