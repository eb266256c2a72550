//! The pure core: GCRA, a key's line and a shard's state.
//!
//! Nothing here reads a clock or touches a socket. Time and inputs come in as arguments, and
//! effects go out as values for the caller to commit and then carry out.

mod controls;
mod gcra;
mod line;
mod run;
mod shard;

pub use controls::{Control, Controls, FunctionControls, Rules};
pub use gcra::{Bucket, Meter, SLACK, Units};
pub use line::{
    After, Arrivals, Effects, Gate, Input, Line, LineStatus, Outlook, Place, Ruling, RunStatus,
    Summary, Turn, WorkerReply,
};
pub use run::{BodyRef, Departure, Destination, Run, Shelf, Stage, Ticket};
pub use shard::{
    CancelTarget, Census, Job, KeyRange, Mark, Marks, Pace, Piece, Record, Report, ShardState,
    Slice, SlotId,
};

#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
