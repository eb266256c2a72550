//! Weir when NATS is milliseconds away, and beside busy neighbours.
//!
//! The nodes, the relay and `weir dead replay` reach NATS through a delaying link. The benchmark's
//! own publishers, subscribers and workers connect directly, so that they add no delay of their own.
//! Every wait has a bound, so that a slow Weir gives a poor figure and not an endless run.

pub mod cancels;
pub mod latency;
pub mod neighbours;
mod paced;
pub mod rates;
pub mod replay;
mod setup;

use std::time::Duration;

use crate::cli::bench::link::Distance;
use crate::cli::bench::suite::Suite;

/// Round trips in milliseconds, from one data centre to one continent.
const NEAR_TO_FAR: &[u16] = &[1, 5, 10, 20, 50];
const LOOPBACK_AND_TEN: &[u16] = &[0, 10];

const SPAN: Duration = Duration::from_secs(4);
/// Two turns of the slowest key fit in this.
const SHORTEST_SPAN: Duration = Duration::from_millis(200);

/// The round trips that the user chose, or else the workload's standard ones.
fn distances(suite: &Suite, standard: &[u16]) -> Vec<Distance> {
    let chosen = if suite.round_trips.is_empty() { standard } else { &suite.round_trips };
    chosen.iter().copied().map(Distance::millis).collect()
}

/// For how long one figure is measured.
fn span(suite: &Suite) -> Duration {
    SPAN.mul_f64(suite.size).max(SHORTEST_SPAN)
}
