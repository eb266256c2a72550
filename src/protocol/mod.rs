//! Subjects, headers, API types and stored records.

mod names;

pub use names::{Names, ShardId, Stream};
