//! A NATS server on this machine: finding the program, and running a private copy of it.
//!
//! The system tests include this folder as a module of their own, so nothing in it may refer to
//! the rest of the crate.

mod child;
pub mod cluster;
pub mod debian;
pub mod program;
mod server;

pub use child::ChildProcess;
pub use program::ServerProgram;
pub use server::Server;
