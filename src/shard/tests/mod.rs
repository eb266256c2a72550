//! The pure shard against the contract, on virtual time.

mod cases;
mod driver;
mod journal;
mod policies;
mod reports;
mod rounds;
mod workers;
