//! The pure core: GCRA, a key's line and a shard's state.
//!
//! Nothing here reads a clock or touches a socket. Time and inputs come in as arguments, and
//! effects go out as values for the caller to commit and then carry out.

mod backoff;
mod controls;
mod fair_queue;
mod gate;
mod gcra;
mod line;
mod progress;
mod run;
mod shard;
mod silences;

pub use backoff::doubled;
pub use controls::{Control, Controls, FunctionControls, Holds, Rules};
pub use fair_queue::{FairQueue, Order};
pub use gate::{Gate, Places};
pub use gcra::{Bucket, Meter, Refill, SLACK, Units};
pub use line::{
    After, Arrivals, Effects, EndedAttempt, Ending, Input, Line, LineStatus, Outlook, Place,
    Ruling, RunStatus, Summary, Turn, WorkerReply,
};
pub use progress::{Outcome, Past, Progress, Stage, Suspicion};
pub use run::{BodyLog, BodyRef, Departure, Destination, Run, Ticket};
pub use shard::{
    Asked, CancelTarget, Census, Job, KeyRange, Mark, Marks, Pace, Piece, Record, Report, RunKey,
    ShardState, Slice, SlotId, Want,
};
pub use silences::{Overlap, Silence, Silences};

#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
