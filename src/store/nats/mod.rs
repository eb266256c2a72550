//! The store on a real NATS server.

mod settings;

pub use settings::NatsSettings;
