//! What a node needs from NATS.

pub mod nats;
