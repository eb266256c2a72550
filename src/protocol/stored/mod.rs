//! Everything that Weir keeps in JetStream for itself, as docs/stored-format.md lists it.
//!
//! MessagePack stores a struct's fields by their place and an enum's variants by their name. So a
//! new field goes last and has `#[serde(default)]`, and no variant in this folder is ever renamed.
//! Types of other layers are stored only through a *form*, a twin in this folder that fixes their
//! layout. Plain newtypes such as times, keys and names need none.

mod audit;
mod chunk;
mod departure;
mod documents;
mod entries;
mod entry;
mod forms;
mod history;
mod journal;
mod payload;
mod record;
mod roster;
mod run;
mod tuning;

pub use audit::StoredAuditEntry;
use bytes::Bytes;
pub use chunk::{Attachment, IntakeChunk, RoutedRun};
pub use documents::{
    Checkpoint, Document, EarlierConfig, Placement, StoredConfig, StoredFile, Upgrade,
};
pub use entries::{Entries, EntriesBuilder, Heads};
pub use entry::{Entry, Fate, Head};
pub use history::{End, EndedRun};
pub use journal::{Assembler, Frame, JournalEntry};
pub use payload::Payload;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{self, Format, FormatError};

/// The body of a stored message. It is written in the present format, and read in that format or
/// the one before.
pub trait Storable: Serialize + DeserializeOwned {
    /// Reads the value that follows the version. The default suits a type that has only gained
    /// last fields or variants since format 2. Any other type migrates here.
    fn from_format_2(value: &[u8]) -> Result<Self, FormatError> {
        Ok(rmp_serde::from_slice(value)?)
    }

    /// A large value gives its size, so that its buffer need not grow and be copied.
    fn size_hint(&self) -> usize {
        codec::USUAL_BYTES
    }

    fn encode(&self) -> Bytes {
        codec::encode_sized(self, self.size_hint())
    }

    fn decode(mut bytes: &[u8]) -> Result<Self, FormatError> {
        match codec::take_format(&mut bytes)? {
            Format::Two => Self::from_format_2(bytes),
            Format::Present => Ok(rmp_serde::from_slice(bytes)?),
        }
    }
}
