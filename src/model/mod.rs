//! Plain values that every other layer speaks in.

mod blocker;
mod event;
mod headers;
mod names;
mod policy;
mod position;
mod run;
mod time;
mod weight;

pub use blocker::{Blocker, BlockerCode, BlockerSet};
pub use event::{Event, Trigger};
pub use headers::Headers;
pub use names::{
    FunctionName, InvalidName, Key, LeaseId, LimitName, LineId, Namespace, NodeId, PoolName,
};
pub use policy::{OverLimit, Policy, Rate, WorkerPolicy};
pub use position::EventPosition;
pub use run::{DeadReason, Death, Rank, RunId};
pub use time::{Time, parse_duration, parse_since, parse_time};
pub use weight::round_weight;
