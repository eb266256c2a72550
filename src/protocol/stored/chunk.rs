//! Runs with their bodies, as they are stored for a shard.

use serde::{Deserialize, Serialize};

use super::{Entries, Entry, Heads, Storable};
use crate::cluster::Epoch;
use crate::protocol::codec::FormatError;
use crate::shard::{Mark, Shard};
use crate::throttle::{BodyLog, BodyRef};

/// A run's place in the order in which the router makes runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoutedRun {
    /// The number of the run's message.
    pub event: u64,
    /// This counts the runs and dead letters of one message, from 1.
    pub run: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IntakeChunk {
    /// The epoch of the router that wrote the chunk.
    pub epoch: Epoch,
    /// The stream sequence of the chunk before, by which a shard notices that it missed one.
    pub previous: u64,
    /// The last run in this chunk or any before it. A new router skips the runs up to this one.
    pub through: RoutedRun,
    /// The configuration by which the runs were routed, or a later one.
    pub config_seq: u64,
    /// The size in bytes of all earlier chunks of the same body log, and of those attached here.
    pub offset: u64,
    pub entries: Entries,
    /// A chunk has either entries or attachments.
    pub attachments: Vec<Attachment>,
}

/// A chunk that was stored on its own beforehand, and whose runs count as those of the chunk that
/// lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub seq: u64,
    pub heads: Heads,
}

impl Storable for IntakeChunk {
    fn from_format_2(value: &[u8]) -> Result<Self, FormatError> {
        let (epoch, previous, through, config_seq, offset, entries): (_, _, _, _, _, Vec<Entry>) =
            rmp_serde::from_slice(value)?;
        let (entries, attachments) = (entries.into_iter().collect(), Vec::new());
        Ok(Self { epoch, previous, through, config_seq, offset, entries, attachments })
    }

    fn size_hint(&self) -> usize {
        self.bytes() + self.attachments.iter().map(|it| it.heads.stored_bytes()).sum::<usize>()
    }
}

impl IntakeChunk {
    /// A waiting run is read back with its whole chunk, so chunks stay small. At this size a chunk
    /// still holds some 200 runs of 200 bytes, which share the cost of one write.
    pub const TARGET_BYTES: usize = 64 * 1024;
    /// The six numbers before the entries take up to 9 bytes each. The rest is for new fields.
    const OWN_BYTES: usize = 128;

    /// The bytes of entries that go in one chunk, unless its only entry is larger.
    pub fn room(max_payload: usize) -> usize {
        Self::TARGET_BYTES.min(max_payload / 2)
    }

    pub fn bytes(&self) -> usize {
        Self::OWN_BYTES + self.entries.bytes()
    }

    pub fn runs(&self) -> usize {
        self.entries.len() + self.attachments.iter().map(|it| it.heads.len()).sum::<usize>()
    }

    /// Gives a shard the runs of the chunk that has that sequence in its intake.
    pub fn arrive(&self, seq: u64, shard: &mut Shard) -> Result<(), FormatError> {
        let attached = self.attachments.iter().map(|it| (it.seq, &it.heads));
        for (seq, heads) in attached.chain([(seq, &self.entries.heads)]) {
            for head in heads.iter() {
                let (index, head) = head?;
                head.arrive(BodyRef::new(BodyLog::Intake, seq, index), shard);
            }
        }
        if self.runs() == 0 {
            shard.handle_empty_chunk();
        }
        shard.marks.intake = Mark { seq, offset: self.end() };
        shard.marks.event_seq = self.through.event;
        Ok(())
    }

    /// The next chunk's offset.
    pub fn end(&self) -> u64 {
        self.offset + self.bytes() as u64
    }
}
