//! A shard's journal: entries, cut into frames that each fit in one message.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::run::{RunForm, RunInFormat2};
use super::{Storable, record};
use crate::cluster::Epoch;
use crate::limits::PoolRecord;
use crate::protocol::codec::FormatError;
use crate::shard::Record;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JournalEntry<'a> {
    /// A new owner's first write, which fences the old one.
    Fence,
    #[serde(
        serialize_with = "record::serialize",
        deserialize_with = "record::deserialize::<RunForm, _>"
    )]
    Record(Cow<'a, Record>),
    /// The last record's departures go under new message ids from here on, because the server
    /// refuses the old ones without having stored them.
    NewIds,
    /// A pool's journal has these in place of `Record`.
    Pool(Cow<'a, PoolRecord>),
}

impl Storable for JournalEntry<'_> {
    fn from_format_2(value: &[u8]) -> Result<Self, FormatError> {
        #[derive(Deserialize)]
        enum Old {
            Claim,
            #[serde(deserialize_with = "record::deserialize::<RunInFormat2, _>")]
            Record(Cow<'static, Record>),
            NewIds,
            Pool(PoolRecord),
        }
        Ok(match rmp_serde::from_slice(value)? {
            Old::Claim => Self::Fence,
            Old::Record(record) => Self::Record(record),
            Old::NewIds => Self::NewIds,
            Old::Pool(record) => Self::Pool(Cow::Owned(record)),
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub epoch: Epoch,
    /// The stream sequence of the frame before, by which a reader notices a gap.
    pub previous: u64,
    /// The frames after this sequence hold the whole state.
    pub base: u64,
    pub starts_entry: bool,
    pub ends_entry: bool,
    /// A piece of an encoded [`JournalEntry`], which begins with a format version of its own.
    pub bytes: Bytes,
    /// The configuration that the writer followed. No later owner goes back to an earlier one.
    pub config_seq: u64,
    /// The last chunk that the shard has taken in, by which a node checks the intake without a
    /// replay. Format 2 does not say.
    #[serde(default)]
    pub intake_seq: Option<u64>,
}

impl Storable for Frame {}

/// Puts entries together from their frames. An entry whose last frame is missing is dropped,
/// because its writer died before the commit.
#[derive(Default)]
pub struct Assembler {
    bytes: Vec<u8>,
}

impl Assembler {
    pub fn add(&mut self, frame: &Frame) -> Result<Option<JournalEntry<'static>>, FormatError> {
        if frame.starts_entry {
            self.bytes.clear();
        }
        self.bytes.extend_from_slice(&frame.bytes);
        frame.ends_entry.then(|| JournalEntry::decode(&self.bytes)).transpose()
    }
}
