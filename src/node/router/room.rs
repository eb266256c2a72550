//! How much room the streams have for new runs and dead letters, and telling operators when it ends.

use std::time::Duration;

use crate::config::Storage;
use crate::model::Time;
use crate::node::{RouterContext, audit};
use crate::protocol::Stream;
use crate::store::{StreamInfo, room_for_waiting};

/// How much a shard may keep on its body logs without needing it, besides its last chunk.
const SHARD_SPARE: u64 = 1 << 20;
/// A loss that goes on leaves one entry in the audit log for this long.
pub const LOSS_INTERVAL: Duration = Duration::from_mins(1);

/// How many more bytes of runs may be stored. The lowest of three limits counts:
/// `waiting_max_bytes`, the intake's cap, and the intake's `share` of the account.
pub async fn for_runs(
    context: &RouterContext,
    storage: &Storage,
    share: Option<u64>,
) -> Option<u64> {
    let store = context.nats.once();
    let never_reclaimed = u64::from(context.shards) * (store.max_payload() as u64 + SHARD_SPARE);
    let configured = storage.waiting_max_bytes.map(|bytes| bytes.max(never_reclaimed));
    let StreamInfo { bytes, max_bytes, .. } = store.info(Stream::Intake).await.ok()?;
    let under_caps =
        max_bytes.into_iter().chain(share).map(|cap| room_for_waiting(cap, store.max_payload()));
    Some(under_caps.chain(configured).min().map_or(u64::MAX, |most| most.saturating_sub(bytes)))
}

pub fn warn_if_used_up(context: &RouterContext, room: Option<u64>, is_journal_full: bool) {
    let [events, intake, journal] =
        [Stream::Events, Stream::Intake, Stream::Journal].map(|it| context.names().stream(it));
    let wait =
        format!("new events of every key wait in {events}, and are refused once that is full");
    let warning = if is_journal_full {
        Some(format!(
            "{journal} has no room for more runs, keys or partitions, so reservations are refused and \
             {wait}. Raise the account's limit, or that stream's cap."
        ))
    } else {
        let fix = "Raise `waiting_max_bytes`, that stream's cap or the account's limit.";
        (room == Some(0)).then(|| format!("waiting runs fill {intake}, so {wait}. {fix}"))
    };
    context.set_warning("waiting", warning);
}

#[derive(Default)]
pub struct DeadLetters {
    /// The stream as it was when it was last below its cap, or when a loss was last recorded.
    last: Option<StreamInfo>,
    next_record: Time,
}

impl DeadLetters {
    /// JetStream drops the oldest letters at the cap without a word. Under a cap that no operator
    /// has chosen, that is a loss.
    pub async fn watch(&mut self, context: &RouterContext, storage: &Storage) {
        let (dead, name, now) = (
            context.nats.recent(Stream::Dead),
            context.names().stream(Stream::Dead),
            context.now(),
        );
        let fix = "Replay them, or raise `dead_max_bytes` or the account's limit.";
        let warning = format!("{name} is nearly full, and then its oldest letters go. {fix}");
        context.set_warning("dead", dead.is_nearly_full().then_some(warning));

        let last = *self.last.get_or_insert(dead);
        let removed = dead.first_seq.saturating_sub(last.first_seq.max(1));
        let have_expired = last.messages > 0 && last.first_at + storage.dead_max_age <= now;
        let largest = context.nats.once().max_payload() as u64;
        let is_at_cap = dead.is_nearly_full() && dead.max_bytes < Some(dead.bytes + largest);
        if !is_at_cap || have_expired || storage.dead_max_bytes.is_some() {
            self.last = Some(dead);
        } else if removed > 0 && self.next_record <= now {
            *self = Self { last: Some(dead), next_record: now + LOSS_INTERVAL };
            let loss =
                format!("{name} is full, and its oldest letters were removed (up to {removed})");
            audit::record_loss(&context.nats, now, loss).await;
        }
    }
}
