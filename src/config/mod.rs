//! The configuration file, its expressions and its diagnostics.
//!
//! `source` turns a file into TOML. Each field of it is declared once, in `file`, `function`,
//! `worker`, `uses`, `limits` or `storage`; `declare` explains how, and derives from those declarations what
//! `weir check` prints, what `apply` compares, and the JSON Schema.
//!
//! `owners` joins several files into one configuration.
//!
//! `classify` then applies a [`Config`] to events: `routes` finds the functions, `body` decodes
//! what they read, and `expression` computes with it.

// These modules need no expressions.
mod declare;
mod error;
mod learning;
mod limits;
mod rate;
mod source;
mod storage;

mod body;
mod classify;
mod computed;
mod expression;
mod file;
mod function;
mod owners;
mod routes;
#[cfg(test)]
mod tests;
mod tightening;
mod uses;
mod value;
mod warnings;
mod worker;

pub use classify::{Classification, ExpressionFailure, IF_FAILED, Notes, Verdict};
pub use error::{ConfigError, Fault};
pub use expression::sha256_hex;
pub use file::{Config, json_schema};
pub use function::Function;
pub use limits::parse_limits;
pub use owners::File;
pub use source::read_text;
pub use storage::{Storage, parse_storage};
