//! The named limits of a simulation: one pool that answers at once and never fails.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::Config;
use crate::limits::exchange::{Exchange, Reply};
use crate::limits::{Broker, Demand, Pool};
use crate::model::{DeadReason, Event, FunctionName, RunId, Time};
use crate::throttle::{Record, ShardState};

const ROLE: u16 = 0;

type Demands = Result<Arc<[Demand]>, (DeadReason, String)>;

pub struct Pools {
    broker: Broker,
    pool: Pool,
    /// By the run's sequence.
    demands: BTreeMap<u64, Demands>,
}

impl Pools {
    pub fn new(config: &Config, shard: &mut ShardState, now: Time) -> Self {
        let mut pools =
            Self { broker: Broker::new(0, 0), pool: Pool::default(), demands: BTreeMap::new() };
        pools.pool.configure(config.limits.clone().into(), now);
        pools.broker.configure(&[ROLE].into(), shard);
        pools.talk(shard, None, now);
        pools
    }

    pub fn arrive(&mut self, config: &Config, function: &FunctionName, seq: u64, event: &Event) {
        if config.pool_of(function).is_some() {
            self.demands.insert(seq, config.demands(function, event));
        }
    }

    pub fn next_due(&self) -> Time {
        self.pool.next_due()
    }

    /// Ends a round of the shard.
    pub fn talk(&mut self, shard: &mut ShardState, record: Option<&Record>, now: Time) {
        record.inspect(|record| self.broker.left(record, now));
        self.broker.end_attempts(shard, BTreeMap::new());
        for (line, tickets) in self.broker.take_asked(shard) {
            let runs = tickets.into_iter().map(|ticket| {
                let id = RunId::new(ticket.run.enqueued, ticket.run.seq, &line.function);
                (ticket, self.demands[&ticket.run.seq].clone().map(|demands| (id, demands)))
            });
            self.broker.ask(&line, ROLE, runs.collect(), usize::MAX, shard);
        }
        self.broker.give_back_lapsed(now);
        self.pool.advance(now);
        for (_, exchange) in self.broker.flush(shard, now, u32::MAX, usize::MAX) {
            // No heartbeats are needed, since nobody dies here.
            let stamp = exchange.stamp;
            self.pool.exchange(Exchange { is_waiting: false, ..exchange });
            self.pool.advance(now);
            let notices = self.pool.take_notices(stamp, usize::MAX);
            self.broker.hear(ROLE, Reply { stamp, notices }, shard, now);
        }
    }
}
