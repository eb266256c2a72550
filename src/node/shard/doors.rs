//! A shard's side of the node's gates.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::gate::NodeGate;
use crate::cluster::ShardId;
use crate::model::FunctionName;
use crate::node::Context;
use crate::node::gates::Pass;
use crate::throttle::ShardState;

pub struct Doors {
    context: Arc<Context>,
    shard: ShardId,
    wake: Arc<Notify>,
    passes: BTreeMap<FunctionName, Pass>,
    next_probe: Option<Instant>,
}

impl Doors {
    pub fn new(context: Arc<Context>, shard: ShardId) -> Self {
        Self { context, shard, wake: Arc::default(), passes: BTreeMap::new(), next_probe: None }
    }

    /// Returns when a line that waits at a gate may get through.
    pub async fn opening(&self) {
        match self.next_probe {
            Some(at) => drop(timeout_at(at, self.wake.notified()).await),
            None => self.wake.notified().await,
        }
    }

    pub fn gate(&mut self, function: &FunctionName, state: &ShardState) -> NodeGate {
        let entrance = self.pass(function, state).entrance();
        NodeGate { entrance, context: self.context.clone(), shard: self.shard }
    }

    pub fn found_workers(&mut self, function: &FunctionName, state: &ShardState, found: bool) {
        self.pass(function, state).found_workers(found);
    }

    /// Before a round: gives a turn to as many waiting lines as there are places.
    pub fn let_in(&mut self, state: &mut ShardState) {
        for function in Vec::from_iter(state.parked_functions().cloned()) {
            let places = self.pass(&function, state).claim();
            state.unpark(&function, places);
        }
    }

    /// After a round: tells each gate what this shard holds and wants.
    pub fn settle(&mut self, state: &ShardState) {
        let parked = Vec::from_iter(state.parked_functions());
        self.next_probe = None;
        self.context.silences.set_apart(self.shard, state.attempts().apart_until());
        for (function, totals) in state.totals() {
            let wants_more = parked.binary_search(&function).is_ok();
            if !wants_more && totals.running == 0 && !self.passes.contains_key(function) {
                continue;
            }
            let pass = self.pass(function, state);
            pass.configure(&state.rules(function).policy);
            pass.settle(totals.running, state.wants(function), state.asked_places(function));
            let next_probe = pass.next_probe().filter(|_| wants_more);
            self.next_probe = self.next_probe.into_iter().chain(next_probe).min();
        }
    }

    fn pass(&mut self, function: &FunctionName, state: &ShardState) -> &Pass {
        self.passes.entry(function.clone()).or_insert_with(|| {
            let pass = self.context.gates.pass(function, self.wake.clone());
            pass.configure(&state.rules(function).policy);
            pass
        })
    }
}

impl Drop for Doors {
    fn drop(&mut self) {
        self.context.silences.set_apart(self.shard, None);
    }
}
