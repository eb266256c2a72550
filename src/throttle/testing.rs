//! Runs and drivers for tests on virtual time.

use super::{BodyRef, Run, Shelf};
use crate::model::{BlockerSet, Time};

/// A small run whose body is alone in its batch.
pub fn run(seq: u64, weight: u32) -> Run {
    let body = BodyRef::new(Shelf::Intake, seq, 0);
    Run {
        seq,
        body,
        enqueued: Time::ZERO,
        weight,
        size: 100,
        first_blockers: BlockerSet::default(),
    }
}
