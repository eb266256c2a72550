//! Finding out which runs or dead letters a stream holds already.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::model::{RunId, Time};
use crate::node::scan::Scan;
use crate::node::{Context, RetryingStore};
use crate::protocol::{Stream, header};

/// Message ids are trusted no longer than this, nor for more than half of the duplicate window. It
/// covers an election and a failover. A longer outage may be a restart, at which the server forgets
/// the ids of removed messages.
const LONGEST_TRUST: Duration = Duration::from_secs(15);

/// Whether the server would still know the id of a message that it stored after `since`.
pub fn trusts_ids(context: &Context, since: Time) -> bool {
    let window = context.config().config.storage.duplicate_window;
    context.now().since(since) <= LONGEST_TRUST.min(window / 2)
}

/// Reads a stream from the sequence `floor` on, and moves that on. Takes the messages that it finds
/// out of `sought`, and returns when each was stored.
pub async fn search(
    nats: &RetryingStore,
    stream: Stream,
    floor: &mut u64,
    sought: &mut BTreeSet<RunId>,
) -> Vec<(RunId, Time)> {
    let mut found = Vec::new();
    if sought.is_empty() {
        return found;
    }
    let mut scan = Scan::new(nats, stream, None, *floor, nats.info(stream).await.last_seq);
    while !sought.is_empty()
        && let Some(messages) = scan.next().await
    {
        for message in messages {
            *floor = message.seq;
            let id = message.headers.get(header::MESSAGE_ID);
            let id = id.and_then(|id| id.split('-').next()?.parse::<RunId>().ok());
            found.extend(id.filter(|id| sought.remove(id)).map(|id| (id, message.at)));
        }
    }
    found
}
