//! A throttling queue for NATS.

mod cli;
mod config;
mod local;
mod model;
mod store;

#[doc(hidden)]
pub use cli::main;
