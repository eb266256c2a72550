//! A throttling queue for NATS.
//!
//! The `weir` program runs the queue. This library is its Rust client: a [`Client`] publishes an
//! [`Event`], and receives each [`Run`] as a subscriber or as a [`Worker`]. A [`Limiter`] takes
//! named limits from any code, and a [`LimitLayer`] puts one in front of an HTTP service.

mod api;
mod cli;
mod client;
mod cluster;
mod config;
mod limits;
mod local;
mod model;
mod node;
mod protocol;
mod store;
mod throttle;

pub use async_nats;
#[doc(hidden)]
pub use cli::main;
pub use client::{
    Client, Denial, Error, Event, Failure, Lease, LimitLayer, LimitService, LimitStatus, Limiter,
    Requirement, Reservation, Rule, Run, Runs, Stored, Usage, Verdict, Worker,
};
