//! Subjects, headers, API types and stored records.

pub mod api;
pub mod bulk;
pub mod codec;
pub mod config;
pub mod cursor;
pub mod header;
mod incoming;
pub mod limits;
mod names;
pub mod overrides;
pub mod peer;
pub mod pool;
pub mod quota;
pub mod records;
pub mod replay;
pub mod reports;
mod retry_after;
mod schemas;
pub mod shard;
mod stored;
mod work;

pub use incoming::Incoming;
pub use names::{Names, Stream};
pub use retry_after::read as read_moment;
pub use stored::*;
pub use work::{
    HeaderFault, ReplyKind, max_result_bytes, read_limits, read_reply, read_reply_address,
    read_usage, reply_subject,
};
