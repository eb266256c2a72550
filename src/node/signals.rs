//! Best-effort notices on `<namespace>.signals.<kind>`.
//!
//! A task of its own sends the signals, a few at a time, so no shard ever waits for one.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::Notify;

use super::{Halt, ShardContext};
use crate::model::{Blocker, DeadReason, FunctionName, LineId};
use crate::protocol::records::AuditEntry;
use crate::store::Message;

const INTERVAL: Duration = Duration::from_millis(250);
/// At most 25 signals of a kind are sent every 250 ms, which makes the documented 100 a second. The
/// rest are dropped.
const MAX_OF_A_KIND: usize = 25;
/// An unknown limit's name is any text that a caller sent. This is longer than any valid name.
const MAX_NAME_BYTES: usize = 256;

#[derive(Default)]
pub struct Signals {
    pending: Mutex<Pending>,
    wake: Notify,
}

#[derive(Default)]
struct Pending {
    signals: BTreeMap<&'static str, Vec<Value>>,
    refusals: BTreeMap<(LineId, DeadReason), Refusals>,
    /// Keys that a failed run has paused, each with its error.
    pauses: BTreeMap<LineId, Arc<str>>,
}

struct Refusals {
    /// What turned away the first of the runs.
    blocker: Option<Blocker>,
    runs: u64,
}

impl Signals {
    /// `fields` is called only if the signal is among the sample.
    pub fn send(&self, kind: &'static str, fields: impl FnOnce() -> Value) {
        let mut pending = self.pending.lock().unwrap();
        let sample = pending.signals.entry(kind).or_default();
        if sample.len() < MAX_OF_A_KIND {
            sample.push(fields());
            self.wake.notify_one();
        }
    }

    /// A caller, or a worker of that function, has named a limit that does not exist.
    pub fn unknown_limit(&self, name: &str, function: Option<&FunctionName>) {
        let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
        self.send("unknown_limit", || json!({ "limit": name, "function": function }));
    }

    /// Notes a key that a failed run has paused, for a signal and for the audit log.
    pub(super) fn paused(&self, line: &LineId, error: Arc<str>) {
        let pauses = &mut self.pending.lock().unwrap().pauses;
        if pauses.len() < MAX_OF_A_KIND {
            pauses.insert(line.clone(), error);
            self.wake.notify_one();
        }
    }

    /// Notes a run that was turned away, for a signal and for the audit log.
    pub(super) fn refused(
        &self,
        line: &LineId,
        reason: DeadReason,
        blocker: impl FnOnce() -> Option<Blocker>,
    ) {
        let refusals = &mut self.pending.lock().unwrap().refusals;
        let cause = (line.clone(), reason);
        if refusals.len() < MAX_OF_A_KIND || refusals.contains_key(&cause) {
            refusals
                .entry(cause)
                .or_insert_with(|| Refusals { blocker: blocker(), runs: 0 })
                .runs += 1;
            self.wake.notify_one();
        }
    }
}

pub async fn publish(context: Arc<ShardContext>) -> Result<(), Halt> {
    loop {
        context.signals.wake.notified().await;
        let Pending { mut signals, refusals, pauses } =
            std::mem::take(&mut *context.signals.pending.lock().unwrap());
        let (at, mut entries) = (context.now(), Vec::new());
        for ((LineId { function, key }, reason), Refusals { blocker, runs }) in refusals {
            let blockers = Vec::from_iter(blocker);
            signals.entry("rejected").or_default().push(json!({
                "function": function, "key": key, "reason": reason, "runs": runs, "blockers": blockers,
            }));
            let details = vec![format!("runs: {runs}")];
            let (function, key) = (Some(function), Some(key));
            entries.push(AuditEntry {
                function,
                key,
                details,
                blockers,
                ..AuditEntry::new(reason.as_str(), at)
            });
        }
        for (LineId { function, key }, error) in pauses {
            signals
                .entry("paused")
                .or_default()
                .push(json!({ "function": function, "key": key, "reason": error }));
            let (function, key, why) = (Some(function), Some(key), Some(error.to_string()));
            let details = vec!["by: on_failure".into()];
            entries.push(AuditEntry {
                function,
                key,
                why,
                details,
                ..AuditEntry::new("pause", at)
            });
        }
        let mut messages = Vec::new();
        for (kind, sample) in signals {
            for mut fields in sample {
                (fields["at"], fields["node"]) = (json!(at), json!(context.id));
                messages.push(Message::new(context.names().signal(kind), fields.to_string()));
            }
        }
        let _ = context.nats.once().publish(messages).await;
        super::audit::record(&context.nats, entries).await;
        tokio::time::sleep(INTERVAL).await;
    }
}
