//! Who is in the cluster and which seats each holds. Pure.

mod liveness;
mod roster;
mod seat;

pub use liveness::{Liveness, Ping};
pub use roster::{Incarnation, Roster};
pub use seat::{Epoch, Seat, ShardId};
