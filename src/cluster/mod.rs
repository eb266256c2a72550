//! Who is in the cluster and which roles each holds. Pure.

mod liveness;
mod role;
mod roster;

pub use liveness::{Liveness, Ping};
pub use role::{Epoch, Role, ShardId};
pub use roster::{Assignment, Incarnation, Roster};
