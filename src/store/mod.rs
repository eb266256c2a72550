//! What a node needs from NATS, and the two stores that provide it.

mod interface;
mod layout;
mod mailbox;
#[cfg(test)]
pub mod memory;
pub mod nats;
mod reply_headers;
mod sendable;
#[cfg(test)]
mod tests;

pub use interface::{
    Ack, Durable, Listener, Message, Reader, Result, SMALL_REQUEST_BYTES, Select, Store,
    StoreError, Stored, StreamInfo,
};
pub use layout::KEY_HISTORY;

const MESSAGE_ID: &str = "Nats-Msg-Id";
const EXPECTED_ON_SUBJECT: &str = "Nats-Expected-Last-Subject-Sequence";
