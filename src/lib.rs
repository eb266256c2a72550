//! A throttling queue for NATS.
//!
//! The `weir` program runs the queue. This library is its Rust client: a [`Client`] publishes an
//! [`Event`], and receives each [`Run`] as a [`Worker`] or through a
//! [durable subscription](Client::subscribe_durable). A [`Limiter`] takes named limits from any
//! code, and a [`LimitLayer`] puts one in front of an HTTP service.

// Each folder imports only from those above it in this list, which a test keeps so.
//
//   model      ids, time, rates, blockers                          plain values
//   throttle   GCRA, a key's line, a shard's state                 pure
//   limits     algorithms, pools, reservations                     pure
//   cluster    members, leases, liveness                           pure
//   config     the file, expressions, diagnostics
//   protocol   subjects, headers, API types, stored records
//   store      what a node needs from NATS; real and in memory
//   local      finding and running a private nats-server
//   node       supervisor, router, shard and key actors            the only user of ractor
//   client     the public Rust surface
//   api        the verbs, over NATS and HTTP
//   cli        the commands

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
pub use cli::{kernels, main};
pub use client::{
    Client, Deliveries, Delivery, Denial, Error, Event, Failure, Lease, LimitLayer, LimitService,
    LimitStatus, Limiter, Requirement, Reservation, Rule, Run, Runs, Stored, Usage, Verdict,
    Worker,
};
