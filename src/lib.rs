//! A throttling queue for NATS.
//!
//! The `weir` program runs the queue. This library is its Rust client: a [`Client`] publishes an
//! [`Event`], and receives each [`Run`] as a [`Worker`] or through a
//! [durable subscription](Client::subscribe_durable). A [`Limiter`] takes named limits from any
//! code, and a `LimitLayer` puts one in front of an HTTP service.
//!
//! With `default-features = false` the library builds without the server. That leaves out only
//! `LimitLayer` and its `Rule` and `LimitService`, which the feature `layer` adds with axum.

// Each folder imports only from those above it in this list, which a test keeps so.
//
//   model      ids, time, rates, blockers                          plain values
//   throttle   GCRA, a key's line, a run's states, worker permits  pure
//   limits     algorithms, pools, reservations                     pure
//   cluster    members, assignments, liveness                      pure
//   shard      many lines, their rounds and their records          pure
//   config     the file, expressions, diagnostics
//   protocol   subjects, headers, API types, stored records
//   local      finding and running a private nats-server
//   store      what a node needs from NATS; real and in memory
//   node       supervisor, router, shard and key actors            the only user of ractor
//   client     the public Rust surface
//   api        the verbs, over NATS and HTTP
//   cli        the commands

#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod cli;
mod client;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod local;
#[cfg(feature = "server")]
mod node;
#[cfg(feature = "server")]
mod protocol;
#[cfg(feature = "server")]
mod shard;
#[cfg(feature = "server")]
mod store;

// The client shares the modules below with the server, and uses only a part of each. So the build
// without the server allows unused code in them, which the default build still reports.
#[cfg_attr(not(feature = "server"), allow(unused))]
mod cluster;
#[cfg_attr(not(feature = "server"), allow(unused))]
mod limits;
#[cfg_attr(not(feature = "server"), allow(unused))]
mod model;
#[cfg_attr(not(feature = "server"), allow(unused))]
mod throttle;

/// The files of `config` that read `[limits.*]`, which holds no expressions.
#[cfg(not(feature = "server"))]
#[allow(unused)]
mod config {
    mod declare;
    mod error;
    mod learning;
    mod limits;
    mod rate;
    mod source;

    pub use self::{error::ConfigError, limits::parse_limits};
}

/// The files of `protocol` that define subjects, headers and the verbs that the client calls.
#[cfg(not(feature = "server"))]
#[allow(unused)]
mod protocol {
    mod api;
    pub mod bulk;
    pub mod config;
    mod cursor;
    pub mod header;
    pub mod limits;
    mod names;
    pub mod overrides;
    pub mod quota;
    mod retry_after;
    mod schemas;
    mod work;

    pub use self::names::{Names, Stream};
    pub use self::work::max_result_bytes;
}

pub use async_nats;
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::{kernels, main};
pub use client::{
    Answer, Client, ConfigFile, Deliveries, Delivery, Denial, Error, Event, Failure, LabelStatus,
    Lease, LimitStatus, Limiter, Outcome, Outcomes, Override, Purge, Requirement, Reservation, Run,
    RunReport, RunState, Runs, Stored, StoredAll, StoredOverride, Usage, Verdict, Worker,
};
#[cfg(feature = "layer")]
pub use client::{LimitLayer, LimitService, Rule};
