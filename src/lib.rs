//! A throttling queue for NATS.
//!
//! The `weir` program runs the queue. This library is its Rust client: a [`Client`] publishes an
//! [`Event`], and receives each [`Run`] as a subscriber or as a [`Worker`].

mod api;
mod cli;
mod client;
mod cluster;
mod config;
mod local;
mod model;
mod node;
mod protocol;
mod store;
mod throttle;

pub use async_nats;
#[doc(hidden)]
pub use cli::main;
pub use client::{Client, Error, Event, Failure, Run, Runs, Stored, Worker};
