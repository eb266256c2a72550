//! Whole nodes on virtual time, over the store in memory.

mod bulk;
mod bulk_replays;
mod cases;
mod cluster;
mod controls;
mod deploys;
mod distance;
mod doubts;
mod floods;
mod formats;
mod function;
mod life;
mod limits;
mod log;
mod losses;
mod moves;
mod pages;
mod provider;
mod reads;
mod recovery;
mod replays;
mod reports;
mod retention;
mod sabotage;
mod silences;
mod simulation;
mod streams;
mod tenants;
mod workers;

pub use sabotage::Sabotage;
