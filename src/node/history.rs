//! Keeps the history stream in place, and tells operators what it lacks.

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use tokio::time::sleep;

use super::{Halt, ShardContext};
use crate::model::{Time, spell_duration};
use crate::protocol::Stream;
use crate::store::StreamInfo;

const INTERVAL: Duration = Duration::from_secs(2);
/// As for the other streams, an operator who has just deleted it gets the time to restore it.
const FAILURES_BEFORE_CREATING: u32 = 3;

/// Creates the stream if the configuration needs it. A node can work without it, so a failure is
/// only a warning.
pub async fn provide(context: &ShardContext) {
    let storage = context.retention.for_streams(context.config().config.storage);
    if storage.history_max_age.is_some() {
        let refusal = context.nats.once().provision(&storage).await.err();
        context.set_warning(
            "history stream",
            refusal.map(|error| format!("no history can be kept: {error}")),
        );
    }
}

pub async fn watch(context: Arc<ShardContext>) -> Result<(), Halt> {
    let (name, mut failed_looks) = (context.names().stream(Stream::History), 0);
    loop {
        sleep(INTERVAL).await;
        let age = context.config().config.storage.history_max_age;
        let mut info = None;
        if age.is_some() {
            info = context.nats.once().info(Stream::History).await.ok();
        }
        failed_looks = if age.is_some() && info.is_none() { failed_looks + 1 } else { 0 };
        match failed_looks {
            0 => context.set_warning("history stream", None),
            FAILURES_BEFORE_CREATING.. => provide(&context).await,
            _ => {}
        }
        context.set_warning(
            "history cap",
            age.zip(info).and_then(|(age, info)| too_small(&name, age, info, context.now())),
        );
    }
}

fn too_small(name: &str, age: Duration, info: StreamInfo, now: Time) -> Option<String> {
    // The stream drops whole entries, so with large results it is full well below its cap.
    let has_dropped_early = info.first_seq > 1 && now < info.first_at + age - age / 16;
    let cap = info.max_bytes.filter(|_| info.is_nearly_full() && has_dropped_early)?;
    Some(format!(
        "{name} fills its cap of {}, so outcomes go before their {} are over. Raise \
         `history_max_bytes` or the account's limit, or shorten `history`.",
        ByteSize(cap),
        spell_duration(age)
    ))
}
