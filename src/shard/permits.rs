//! A shard's side of what it shares with the other shards of its node: worker permits and silences.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Function, Shard};
use crate::model::{BlockerCode, FunctionName, Time};
use crate::throttle::{NodeWorkers, PermitHandle, WorkerAccess};

#[derive(Debug)]
pub struct NodeLink {
    pub workers: Arc<NodeWorkers>,
    shard: u16,
    /// Wakes the shard's driver when permits are offered.
    waker: Waker,
    /// How far the shard's time is ahead of the node's clock.
    lead: Duration,
    /// When the lines that wait for permits should next try.
    pub permits_due: Time,
}

impl NodeLink {
    pub fn new(workers: Arc<NodeWorkers>, shard: u16, waker: Waker) -> Self {
        Self { workers, shard, waker, lead: Duration::ZERO, permits_due: Time::NEVER }
    }

    pub(super) fn access(
        &self,
        name: &FunctionName,
        function: &mut Function,
        allowance: u64,
        now: Time,
    ) -> WorkerAccess {
        let permits =
            function.has_workers().then(|| self.handle(name, function).permits(allowance));
        WorkerAccess {
            node: self.workers.clone(),
            shard: self.shard,
            now: now - self.lead,
            permits,
        }
    }

    fn handle<'a>(&self, name: &FunctionName, function: &'a mut Function) -> &'a PermitHandle {
        function.permits.get_or_insert_with(|| {
            let handle = self.workers.handle(name, self.waker.clone());
            handle.configure(&function.configured.map(|rules| rules.policy).unwrap_or_default());
            handle
        })
    }
}

/// The link of a shard that is alone on its node.
impl Default for NodeLink {
    fn default() -> Self {
        Self::new(Arc::default(), 0, Waker::noop().clone())
    }
}

impl Drop for NodeLink {
    fn drop(&mut self) {
        self.workers.silences.set_apart(self.shard, None);
    }
}

impl Function {
    fn has_workers(&self) -> bool {
        self.configured.is_some_and(|rules| rules.policy.worker.is_some())
    }
}

impl Shard {
    /// Says how far the shard's time is ahead of the node's clock, as it is when its last owner's
    /// was.
    pub fn handle_clock_lead(&mut self, lead: Duration) {
        self.node.lead = lead;
    }

    /// Whether the function's requests that were sent at `now`, by the node's clock, found a worker.
    pub fn handle_workers_found(&mut self, name: &FunctionName, found: bool, now: Time) {
        if let Some(function) = self.functions.get_mut(name) {
            self.node.handle(name, function).note_workers(found, now);
        }
    }

    /// Why a run of the function would get no worker permit now, whatever its priority.
    pub fn permit_blocker(&mut self, name: &FunctionName, now: Time) -> Option<BlockerCode> {
        let access = self.node.access(name, self.functions.get_mut(name)?, u64::MAX, now);
        access.permits?.check(i64::MAX, access.now).err()
    }

    /// The functions that have lines waiting for permits.
    pub fn functions_awaiting_permits(&self) -> impl Iterator<Item = &FunctionName> {
        self.functions.iter().filter(|(_, it)| !it.permit_waiters.is_empty()).map(|(name, _)| name)
    }

    /// Gives a turn to as many waiting lines as there are permits for.
    pub(super) fn accept_permits(&mut self, now: Time) {
        for (name, function) in
            self.functions.iter_mut().filter(|it| !it.1.permit_waiters.is_empty())
        {
            let permits = self.node.handle(name, function).accept_offers(now - self.node.lead);
            for index in function.permit_waiters.deal(permits, now) {
                self.lines.make_ready(index, false);
            }
        }
    }

    /// Tells the node what this shard holds and wants after a round.
    pub(super) fn update_permits(&mut self, now: Time) {
        let is_involved = |it: &Function| {
            it.permits.is_some() || it.totals.running > 0 || !it.permit_waiters.is_empty()
        };
        if self.functions.values().any(is_involved) {
            self.node.workers.silences.set_apart(self.node.shard, self.attempts.apart_until());
        }
        let mut due = Time::NEVER;
        for (name, function) in self.functions.iter_mut().filter(|(_, it)| is_involved(it)) {
            let (policy, running) = (function.rules().policy, function.totals.running);
            let demand = function.permit_waiters.demand(running);
            let handle = self.node.handle(name, function);
            handle.configure(&policy);
            due = due.min(handle.update(demand, now - self.node.lead));
            function.permits.take_if(|_| policy.worker.is_none() && running == 0);
        }
        self.node.permits_due = due + self.node.lead;
    }
}
