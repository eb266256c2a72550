//! Where a run's body is stored.

use serde::{Deserialize, Serialize};

/// The two subjects on which a shard's bodies are stored, in chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyLog {
    /// As the router wrote them.
    Intake,
    /// Copied by the shard, so that a slow run does not keep all later chunks from being removed.
    Kept,
}

/// The stream sequence of a chunk, an index into the chunk and the body log, packed into 47, 16
/// and 1 bits. The bits are stored.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BodyRef(u64);

impl BodyRef {
    pub fn new(log: BodyLog, chunk: u64, index: u16) -> Self {
        Self(chunk << 17 | u64::from(index) << 1 | log as u64)
    }

    pub fn body_log(self) -> BodyLog {
        if self.0 & 1 == 0 { BodyLog::Intake } else { BodyLog::Kept }
    }

    pub fn chunk(self) -> u64 {
        self.0 >> 17
    }

    pub fn index(self) -> usize {
        usize::from((self.0 >> 1) as u16)
    }
}

/// A body that is to be read, and the bytes that its run takes up in its chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizedBody {
    pub at: BodyRef,
    pub bytes: u32,
}
