//! A throttling queue for NATS.

mod cli;
mod config;
mod local;
mod model;
mod protocol;
mod store;
mod throttle;

#[doc(hidden)]
pub use cli::main;
