//! What a node needs from NATS, and the two stores that provide it.

mod division;
mod interface;
mod layout;
#[cfg(test)]
pub mod memory;
pub mod nats;
mod receive_queue;
mod reply_headers;
mod sendable;
#[cfg(test)]
mod tests;

pub use interface::{
    Ack, Acknowledgement, Durable, Listener, Message, Messages, Reader, Reconfigured, Result,
    SMALL_REQUEST_BYTES, Select, Store, StoreError, Stored, StreamInfo, disconnected,
};
use interface::{is_for_worker_replies, no_leader, timed_out};
pub use layout::{KEY_HISTORY, room_for_waiting};
pub use sendable::is_header_name;

use crate::protocol::header::MESSAGE_ID;

const EXPECTED_ON_SUBJECT: &str = "Nats-Expected-Last-Subject-Sequence";
