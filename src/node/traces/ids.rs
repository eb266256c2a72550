//! The trace of a run whose event has none. Its id follows from the run's, so that all the run's
//! spans share it, on any node.

use std::cell::Cell;

use opentelemetry::{SpanId, TraceId};
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator};

use crate::model::RunId;

thread_local! {
    /// The SDK asks for a trace's id without saying which span it is for.
    static RUN: Cell<Option<RunId>> = const { Cell::new(None) };
}

#[derive(Debug)]
pub struct TraceOfRun;

impl TraceOfRun {
    /// Says whose span this thread starts next.
    pub fn set(run: RunId) {
        RUN.set(Some(run));
    }
}

impl IdGenerator for TraceOfRun {
    fn new_trace_id(&self) -> TraceId {
        // Samplers take a trace's id to be random, and a run's is not.
        let hashed = |run: RunId| xxhash_rust::xxh3::xxh3_128(run.to_string().as_bytes()).into();
        RUN.take().map_or_else(|| RandomIdGenerator::default().new_trace_id(), hashed)
    }

    fn new_span_id(&self) -> SpanId {
        RandomIdGenerator::default().new_span_id()
    }
}
