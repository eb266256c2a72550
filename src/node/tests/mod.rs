//! Whole nodes on virtual time, over the store in memory.

mod cases;
mod cluster;
mod controls;
mod doubts;
mod limits;
mod log;
mod pages;
mod recovery;
mod replays;
mod reports;
mod sabotage;
mod simulation;

pub use sabotage::Sabotage;
