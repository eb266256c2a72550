//! What each format stored must open, whole, in every later release. No sample is written again.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{
    Checkpoint, Frame, IntakeChunk, JournalEntry, Storable, StoredAuditEntry, StoredConfig,
};
use crate::cluster::{Roster, ShardId};
use crate::config::Config;

/// A subject and a value on each line, from a node with four shards.
const SAMPLES: [&str; 1] = [include_str!("../../tests/formats/2.txt")];

fn sample(prefix: &str) -> Vec<(String, Vec<u8>)> {
    SAMPLES.iter().flat_map(|text| messages_in(text, prefix)).collect()
}

fn messages_in(text: &str, prefix: &str) -> Vec<(String, Vec<u8>)> {
    let lines = text.lines().filter_map(|line| line.strip_prefix(prefix)?.split_once(' '));
    let decode =
        |(rest, value): (&str, &str)| (rest.into(), BASE64_STANDARD.decode(value).unwrap());
    let messages = Vec::from_iter(lines.map(decode));
    assert!(!messages.is_empty(), "the sample has nothing on {prefix}");
    messages
}

/// Nothing was dropped or reinterpreted if it encodes to the same fields again. The version and the
/// count of fields come first, and fields of later formats last.
fn open<T: Storable>(bytes: &[u8]) -> T {
    let value = T::decode(bytes).unwrap();
    assert_eq!(value.encode()[2..bytes.len()], bytes[2..]);
    value
}

fn open_all<T: Storable>(prefix: &str) -> Vec<T> {
    sample(prefix).iter().map(|(_, bytes)| open(bytes)).collect()
}

#[test]
fn every_record_of_each_format_opens_whole() {
    open_all::<Roster>("$KV.WEIR_CLUSTER.roster");
    open_all::<Checkpoint>("$KV.WEIR_CLUSTER.router");
    open_all::<StoredAuditEntry>("weir.internal.audit.");
    for stored in open_all::<StoredConfig>("$KV.WEIR_CLUSTER.config") {
        Config::parse(&stored.toml, "stored").unwrap();
    }
    for frame in open_all::<Frame>("weir.internal.journal.") {
        open::<JournalEntry>(&frame.bytes);
    }
}

#[test]
fn runs_of_each_format_keep_their_shards_and_ids() {
    let mut ids = BTreeSet::new();
    for (shard, bytes) in sample("weir.internal.intake.") {
        for entry in open::<IntakeChunk>(&bytes).entries {
            assert_eq!(ShardId::of(&entry.line(), 4).to_string(), shard);
            ids.insert(entry.run_id().to_string().into_bytes());
        }
    }
    assert!(sample("Weir-Run-Id").iter().all(|(_, id)| ids.contains(id)));
}
