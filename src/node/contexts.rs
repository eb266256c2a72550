//! What each part of a node may use besides the shared [`Context`], to which each of these derefs.
//!
//! A value in an `Arc` is used by more than one part. For example, the shards count in `telemetry`,
//! and the API reads it.

use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::faults::FaultTable;
use super::headroom::Headroom;
use super::http::{HttpSettings, HttpWorkers};
use super::loss_count::LossCount;
use super::retention::Retention;
use super::shard::{Floors, RoundBudget, SharedRoom};
use super::signals::Signals;
use super::telemetry::Telemetry;
use super::traces::Traces;
use super::{Context, Halt};
use crate::model::FunctionName;
use crate::protocol::peer::Counts;
use crate::throttle::{NodeWorkers, SLOWEST_COMMIT};

/// A clock that drifts by 100 parts in a million is off by half a millisecond after this long.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);

/// For the shards and the tasks that serve them.
pub struct ShardContext {
    shared: Arc<Context>,
    pub workers: Arc<NodeWorkers>,
    pub budget: Arc<RoundBudget>,
    pub floors: Floors,
    pub later_bodies: Arc<SharedRoom>,
    /// The storage that the NATS account has for this node's runs.
    pub account: Headroom,
    pub retention: Arc<Retention>,
    pub telemetry: Arc<Telemetry>,
    pub signals: Arc<Signals>,
    pub odd_replies: Arc<FaultTable>,
    pub http: Arc<HttpWorkers>,
    pub traces: Option<Arc<Traces>>,
    pub lost_history: Arc<LossCount>,
}

pub struct RouterContext {
    shared: Arc<Context>,
    pub budget: Arc<RoundBudget>,
    pub retention: Arc<Retention>,
    pub counts: Arc<Mutex<Counts>>,
    pub failures: Arc<FaultTable>,
}

pub struct PoolContext {
    shared: Arc<Context>,
    pub telemetry: Arc<Telemetry>,
}

/// For the API, and for replies to other nodes' pings.
pub struct ApiContext {
    pub(super) shared: Arc<Context>,
    pub telemetry: Arc<Telemetry>,
    pub signals: Arc<Signals>,
    /// Expressions that failed.
    pub failures: Arc<FaultTable>,
    /// Values in workers' replies that were left out or cut.
    pub odd_replies: Arc<FaultTable>,
    pub http: Arc<HttpWorkers>,
    pub traces: Option<Arc<Traces>>,
    pub lost_history: Arc<LossCount>,
    pub(super) counts: Arc<Mutex<Counts>>,
    pub(super) retention: Arc<Retention>,
}

macro_rules! deref_to_shared {
    ($($part:ty),*) => {$(
        impl Deref for $part {
            type Target = Context;

            fn deref(&self) -> &Context {
                &self.shared
            }
        }
    )*};
}

deref_to_shared!(ShardContext, RouterContext, PoolContext, ApiContext);

#[derive(Clone)]
pub struct Contexts {
    pub shared: Arc<Context>,
    pub shard: Arc<ShardContext>,
    pub router: Arc<RouterContext>,
    pub pool: Arc<PoolContext>,
    pub api: Arc<ApiContext>,
}

impl Contexts {
    pub fn new(shared: Arc<Context>, http: HttpSettings, traces: Option<Arc<Traces>>) -> Self {
        let api = Arc::new(ApiContext {
            shared: shared.clone(),
            telemetry: Arc::new(Telemetry::new(shared.shards)),
            signals: Arc::default(),
            failures: Arc::new(FaultTable::new("an expression failed")),
            odd_replies: Arc::new(FaultTable::new(
                "a reply of a worker or a provider has an odd header",
            )),
            http: HttpWorkers::new(http).into(),
            traces,
            lost_history: Arc::default(),
            counts: Arc::default(),
            retention: Arc::default(),
        });
        let shard = Arc::new(ShardContext {
            shared: shared.clone(),
            workers: Default::default(),
            budget: Arc::default(),
            floors: Floors::default(),
            later_bodies: Arc::default(),
            account: Headroom::default(),
            retention: api.retention.clone(),
            telemetry: api.telemetry.clone(),
            signals: api.signals.clone(),
            odd_replies: api.odd_replies.clone(),
            http: api.http.clone(),
            traces: api.traces.clone(),
            lost_history: api.lost_history.clone(),
        });
        let router = Arc::new(RouterContext {
            shared: shared.clone(),
            budget: shard.budget.clone(),
            retention: api.retention.clone(),
            counts: api.counts.clone(),
            failures: api.failures.clone(),
        });
        let pool =
            Arc::new(PoolContext { shared: shared.clone(), telemetry: api.telemetry.clone() });
        Self { shared, shard, router, pool, api }
    }

    /// Keeps the clock and the floors close to the server's. Both stay safe during an outage.
    pub async fn keep_fresh(self) -> Result<(), Halt> {
        let Context { nats, clock, .. } = &*self.shared;
        loop {
            self.forget_removed_functions();
            self.warn_of_slow_commits();
            self.shard.floors.refresh(nats).await;
            tokio::time::sleep(REFRESH_INTERVAL).await;
            match clock.compare(nats).await {
                Ok(took) => self.shared.round_trips.add_other_write(took),
                Err(error) => nats.note(&error),
            }
        }
    }

    fn warn_of_slow_commits(&self) {
        let warning = (!self.shared.round_trips.lookahead().is_on()).then(|| {
            let (node, most) = (&self.shared.id, SLOWEST_COMMIT.as_millis());
            format!(
                "the commits of {node} take over {most} ms, so its keys fall short of their rates"
            )
        });
        self.shared.set_warning("commits", warning);
    }

    /// Drops the counts and faults of functions that the configuration lacks. Once is not enough,
    /// since shards count a removed function's dead letters for as long as it has runs.
    fn forget_removed_functions(&self) {
        let live = self.shared.config();
        let exists = |function: &FunctionName| live.config.functions.contains_key(function);
        self.api.telemetry.retain(|it| exists(it) || *it == FunctionName::none());
        self.api.failures.retain(exists);
        self.api.odd_replies.retain(exists);
    }
}
