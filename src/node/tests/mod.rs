//! Whole nodes on virtual time, over the store in memory.

mod cases;
mod cluster;
mod controls;
mod deploys;
mod doubts;
mod limits;
mod log;
mod losses;
mod pages;
mod recovery;
mod replays;
mod reports;
mod retention;
mod sabotage;
mod simulation;
mod streams;

pub use sabotage::Sabotage;
