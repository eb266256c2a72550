//! The form of an entry of the audit log.

use serde::{Deserialize, Serialize};

use super::Storable;
use super::forms::BlockerCodeForm;
use crate::model::{Blocker, BlockerCode, FunctionName, Key, LimitName, Time};
use crate::protocol::records::AuditEntry;

#[derive(Serialize, Deserialize)]
pub struct StoredAuditEntry(#[serde(with = "AuditEntryForm")] pub AuditEntry);

impl Storable for StoredAuditEntry {}

#[derive(Serialize, Deserialize)]
#[serde(remote = "AuditEntry")]
struct AuditEntryForm {
    when: Time,
    what: String,
    why: Option<String>,
    function: Option<FunctionName>,
    key: Option<Key>,
    details: Vec<String>,
    #[serde(with = "blockers")]
    blockers: Vec<Blocker>,
    #[serde(default)]
    limit: Option<LimitName>,
    #[serde(default)]
    partition: Option<Key>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Blocker")]
struct BlockerForm {
    #[serde(with = "BlockerCodeForm")]
    code: BlockerCode,
    retry_at: Option<Time>,
    name: Option<LimitName>,
    partition: Option<Key>,
}

/// Serde applies a remote form to a field, but not to the items of a list.
mod blockers {
    use serde::{Deserializer, Serializer};

    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Item(#[serde(with = "BlockerForm")] Blocker);

    pub fn serialize<S: Serializer>(blockers: &[Blocker], to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(blockers.iter().cloned().map(Item))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Blocker>, D::Error> {
        Ok(Vec::<Item>::deserialize(from)?.into_iter().map(|item| item.0).collect())
    }
}
