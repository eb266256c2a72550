//! Writing the audit log.

use super::RetryingStore;
use crate::model::Time;
use crate::protocol::records::AuditEntry;
use crate::protocol::{Storable, StoredAuditEntry};
use crate::store::Message;

/// With these two bounds an entry has about 100 KB at most, a tenth of the usual `max_payload`.
const MAX_TEXT_BYTES: usize = 1024;
const MAX_DETAILS: usize = 100;

/// Tries once: an outage must not turn an action that worked into one that seems to have failed.
pub async fn record(nats: &RetryingStore, entries: Vec<AuditEntry>) {
    if entries.is_empty() {
        return;
    }
    // The entry's other fields take the room of a few details.
    let most_details = (nats.once().max_record_bytes() / MAX_TEXT_BYTES / 2).min(MAX_DETAILS);
    let message = |entry: AuditEntry| {
        Message::new(
            nats.names().audit(&entry.what),
            StoredAuditEntry(shortened(entry, most_details)).encode(),
        )
    };
    let outcomes = nats.once().append_all(entries.into_iter().map(message).collect()).await;
    if let Some(error) = outcomes.into_iter().find_map(Result::err) {
        tracing::warn!(%error, "an entry may be missing from the audit log");
    }
}

/// Tells operators that stored data is gone before its time.
pub(super) async fn record_loss(nats: &RetryingStore, now: Time, loss: String) {
    tracing::warn!("{loss}");
    record(nats, vec![AuditEntry { details: vec![loss], ..AuditEntry::new("loss", now) }]).await;
}

fn shortened(mut entry: AuditEntry, most_details: usize) -> AuditEntry {
    if entry.details.len() > most_details {
        let rest = entry.details.split_off(most_details);
        entry.details.push(format!("and {} more", rest.len()));
    }
    for text in entry.details.iter_mut().chain(&mut entry.why) {
        text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
    }
    entry
}
