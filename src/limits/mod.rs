//! Named limits: their algorithms, and the pool that takes several of them at once or none.
//!
//! Like the throttle, this reads no clock and touches no socket. A [`Pool`] takes time and claims,
//! and gives decisions and the records that make them durable.

mod bucket;
mod claim;
mod pool;
mod spec;
mod usage;

pub use claim::{BucketId, Claim, Decision, Demand, Gauge, Holder, Refusal};
pub use pool::{PartitionStatus, Pool, Settlement, WaiterId};
pub use spec::{Algorithm, Alignment, Limit, Limits, Overage, Quota};

#[cfg(test)]
mod tests;
