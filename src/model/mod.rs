//! Plain values that every other layer speaks in.

mod blocker;
mod event;
mod headers;
mod names;
mod policy;
mod position;
mod run;
mod tags;
mod tenant;
mod time;
mod weight;

pub use blocker::{Blocker, BlockerCode, BlockerSet};
pub use event::{Event, Trigger};
pub use headers::Headers;
pub use names::{
    FunctionName, InvalidName, Key, LeaseId, LimitName, LineId, Namespace, NodeId, OwnerName,
    PoolName,
};
pub use policy::{
    Adaptive, KeyOverride, OnFailure, OverLimit, Policy, Rate, RateInForce, RateSource,
    WorkerPolicy, plain_number,
};
pub use position::EventPosition;
pub use run::{DeadReason, Death, Rank, RunId};
pub use tags::{Extras, Selector, Tag, Tags};
pub use tenant::{Leave, PartitionSet, Share, Tenant};
pub use time::{Time, parse_duration, parse_since, parse_time, spell_duration};
pub use weight::round_weight;
