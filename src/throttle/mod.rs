//! One key's line: its GCRA bucket, its runs, and the decisions on which of them start.
//!
//! Nothing here reads a clock or touches a socket. Time and inputs come in as arguments, and
//! effects go out as values for the shard to commit.

mod adaptive;
mod backoff;
mod body;
mod controls;
mod departure;
mod fair_queue;
mod gcra;
mod line;
mod lookahead;
mod overrides;
mod piece;
mod run;
mod state;
#[cfg(test)]
pub mod testing;
mod workers;

pub use adaptive::{Bounds, Learned, remembered_for};
pub use backoff::Backoff;
pub use body::{BodyLog, BodyRef, SizedBody};
pub use controls::{Control, Controls, FunctionControls, Holds, Rules};
pub use departure::{AttemptId, Departure, Destination, RunKey, RunResult, Success};
pub use fair_queue::{Bid, FairQueue};
pub use gcra::{Bucket, Meter, Refill, SLACK, Units};
pub use line::{
    After, Arrivals, AttemptOutcome, Changes, ClaimedRun, ClearedRange, ClearedRanges,
    ClearedStart, Effects, EndedAttempt, Ending, Grant, Input, LEAST_CLAIMED, LimitReply, Line,
    LineClaims, LineState, LineStatus, Outlook, RoundTurn, RunStatus, Scope, Selection, Summary,
    Timing, Tuning, Turn, WorkerReply,
};
pub use lookahead::{Lookahead, SLOWEST_COMMIT};
pub use overrides::{Expiring, MAX_OVERRIDES, Overrides};
pub use piece::Piece;
pub use run::{Place, Run, RunInfo};
pub use state::{Decided, History, Outcome, RunState};
pub use workers::{
    AwaitedGrants, NodeWorkers, Overlap, PermitDemand, PermitHandle, Silence, SilenceUpdate,
    WorkerAccess,
};
