//! The entries of a chunk. They stay encoded, and each can be read without the others.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Entry, Head};
use crate::model::{Headers, Rank};
use crate::protocol::codec::FormatError;

/// A head with short names takes about this much.
const USUAL_HEAD_BYTES: usize = 48;
/// In MessagePack.
const MAX_END_BYTES: usize = 5;

/// The heads are apart from the rest, so that a shard can take runs in without their bodies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entries {
    pub heads: Heads,
    /// For each entry: its headers and its body's size in MessagePack, and then the body as it is.
    payloads: Packed,
    /// The sum of [`Entry::bytes`].
    bytes: usize,
    has_several_ranks: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heads(Packed);

/// Items one after the other, and where each ends.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Packed<B = Bytes>(B, Vec<u32>);

impl Packed {
    fn get(&self, index: usize) -> Result<&[u8], FormatError> {
        let end_of = |index: usize| self.1.get(index).map(|&end| end as usize);
        let start = index.checked_sub(1).map_or(Some(0), end_of);
        let item = start.zip(end_of(index)).and_then(|(start, end)| self.0.get(start..end));
        item.ok_or_else(|| FormatError::Damaged("a chunk lacks an entry".into()))
    }
}

impl Packed<Vec<u8>> {
    fn push(&mut self, value: &impl Serialize, rest: &[u8]) {
        rmp_serde::encode::write(&mut self.0, value).expect("our own types encode");
        self.0.extend_from_slice(rest);
        self.1.push(self.0.len() as u32);
    }

    fn freeze(self) -> Packed {
        Packed(self.0.into(), self.1)
    }
}

impl Heads {
    pub fn len(&self) -> usize {
        self.0.1.len()
    }

    pub fn stored_bytes(&self) -> usize {
        self.0.0.len() + size_of_val(&self.0.1[..])
    }

    pub fn get(&self, index: usize) -> Result<Head, FormatError> {
        Ok(rmp_serde::from_slice(self.0.get(index)?)?)
    }

    /// Each with its index.
    pub fn iter(&self) -> impl Iterator<Item = Result<(u16, Head), FormatError>> {
        (0..self.len()).map(|index| Ok((index as u16, self.get(index)?)))
    }
}

impl Entries {
    pub fn len(&self) -> usize {
        self.heads.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_one_rank(&self) -> bool {
        !self.has_several_ranks
    }

    /// The body is copied, so a run that is held for long does not keep its chunk in memory.
    pub fn get(&self, index: usize) -> Result<Entry, FormatError> {
        let (head, payload) = (self.heads.get(index)?, self.payloads.get(index)?);
        let (headers, body_bytes): (Headers, usize) = rmp_serde::from_slice(payload)?;
        let body = &payload[payload.len().saturating_sub(body_bytes)..];
        Ok(Entry::join(head, headers, Bytes::copy_from_slice(body)))
    }

    pub fn iter(&self) -> impl Iterator<Item = Result<Entry, FormatError>> {
        (0..self.len()).map(|index| self.get(index))
    }
}

impl FromIterator<Entry> for Entries {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let mut builder = EntriesBuilder::default();
        entries.into_iter().for_each(|entry| builder.push(entry));
        builder.build()
    }
}

/// Gathers the entries of one chunk.
#[derive(Default)]
pub struct EntriesBuilder {
    heads: Packed<Vec<u8>>,
    payloads: Packed<Vec<u8>>,
    bytes: usize,
    first_rank: Option<Rank>,
    has_several_ranks: bool,
}

impl EntriesBuilder {
    /// For entries that will add up to about so many bytes.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { payloads: Packed(Vec::with_capacity(bytes), Vec::new()), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.heads.1.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The most that the chunk adds to another that lists it.
    pub fn listed_bytes(&self) -> usize {
        USUAL_HEAD_BYTES + self.heads.0.len() + MAX_END_BYTES * self.len()
    }

    /// A chunk takes its first entry whatever its size.
    pub fn has_room_for(&self, entry: &Entry, most_bytes: usize) -> bool {
        self.bytes == 0 || self.bytes + entry.bytes() <= most_bytes
    }

    pub fn push(&mut self, entry: Entry) {
        let (head, headers, body) = entry.split();
        let rank = head.place().rank;
        self.has_several_ranks |= *self.first_rank.get_or_insert(rank) != rank;
        self.bytes += head.size as usize;
        self.heads.0.reserve(USUAL_HEAD_BYTES);
        self.heads.push(&head, &[]);
        self.payloads.push(&(headers, body.len()), &body);
    }

    pub fn build(self) -> Entries {
        let (heads, payloads) = (Heads(self.heads.freeze()), self.payloads.freeze());
        Entries { heads, payloads, bytes: self.bytes, has_several_ranks: self.has_several_ranks }
    }
}
