//! Subjects, headers, API types and stored records.

pub mod api;
mod chunk;
pub mod codec;
pub mod cursor;
mod documents;
pub mod header;
mod incoming;
pub mod inquiry;
mod journal;
pub mod limits;
mod names;
mod payload;
pub mod peer;
pub mod pool;
pub mod records;
pub mod replay;
pub mod reports;
mod retry_after;
mod schemas;
#[cfg(test)]
mod tests;
mod work;

pub use chunk::{ChunkHead, Entry, Fate, IntakeChunk, Position};
pub use documents::{Checkpoint, Document, EarlierConfig, Placement, StoredConfig, Upgrade};
pub use incoming::Incoming;
pub use journal::{Assembler, Frame, JournalEntry};
pub use names::{Names, Stream};
pub use payload::Payload;
pub use work::{HeaderFault, ReplyAddress, read_limits, read_reply, read_usage};
