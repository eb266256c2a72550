//! The checkpoint from which a new router starts.

use crate::node::documents::{self, Versioned};
use crate::node::events::{self, Continuity};
use crate::node::role::Assignment;
use crate::node::{Halt, audit};
use crate::protocol::{Checkpoint, Stream};

/// Fences the last router's checkpoints.
pub async fn fence(assignment: &Assignment) -> Result<Versioned<Checkpoint>, Halt> {
    let context = &assignment.context;
    loop {
        let first = Checkpoint { config_seq: context.config().seq, ..Checkpoint::default() };
        let last = documents::load(&context.nats).await?;
        let Versioned { seq, value } = last.unwrap_or(Versioned { seq: 0, value: first });
        if value.epoch > assignment.epoch {
            return Err(Halt::Replaced);
        }
        let own = Checkpoint { epoch: assignment.epoch, ..value };
        match documents::replace(&context.nats, seq, own).await {
            Err(Halt::Replaced) => {}
            outcome => return outcome,
        }
    }
}

/// Moves the checkpoint to the first new event if the events stream is no longer the one that it
/// refers to. The last router has stored runs of events up to `stored_through`.
pub async fn follow_replacement(
    Assignment { context, .. }: &Assignment,
    fenced: Versioned<Checkpoint>,
    stored_through: u64,
) -> Result<Versioned<Checkpoint>, Halt> {
    let (nats, old) = (&context.nats, fenced.value);
    let is_replaced = nats.retry(|| events::compare(nats.once(), &old)).await == Continuity::Replaced
        // If the stream ends before the last routed event, new events would reuse the numbers of
        // routed ones, and be skipped.
        || (stored_through > old.routed
            && !nats.has_reached(Stream::Events, old.sequence_of(stored_through)).await);
    if !is_replaced {
        return Ok(fenced);
    }
    let next = events::renumber(nats, old, stored_through.max(old.routed)).await;
    let written = documents::replace(nats, fenced.seq, next).await?;
    let loss = format!(
        "{} was deleted or restored, and with it any events that were not routed. New events run.",
        nats.names().stream(Stream::Events)
    );
    audit::record_loss(nats, context.now(), loss).await;
    Ok(written)
}
