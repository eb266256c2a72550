//! The core against the contract, on virtual time.

mod cases;
mod journal;
mod pacing;
mod policies;
mod reports;
mod rounds;
mod workers;
