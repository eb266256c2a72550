//! A running node: the actors and tasks that carry out what the pure core decides.
//!
//! The `supervisor` starts an actor for each `role` that the roster gives this node: the `router`,
//! a `shard` with the actors of its keys, or a `pool`. All share one [`Context`], and each kind of
//! actor has its own part of the rest, from `contexts`.

mod apply;
mod apply_impact;
pub mod audit;
mod backlog;
mod clock;
mod configure;
mod context;
mod contexts;
mod deploy;
mod documents;
mod events;
mod faults;
mod halt;
mod headroom;
pub mod health;
mod history;
mod http;
mod integrity;
mod journal;
mod loss_count;
mod membership;
mod peers;
mod pool;
mod reads;
mod requests;
mod retention;
mod retrying_store;
mod role;
mod round_trips;
mod router;
mod routing;
mod scan;
mod shard;
mod shared_read;
mod signals;
mod silences;
mod stalls;
mod supervisor;
mod survey;
pub mod telemetry;
#[cfg(test)]
mod tests;
mod traces;
mod unacknowledged;

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use self::apply::NotApplied;
use self::clock::Clock;
pub use self::configure::{LiveConfig, Proposal};
use self::context::Context;
pub use self::contexts::ApiContext;
use self::contexts::{Contexts, PoolContext, RouterContext, ShardContext};
pub use self::faults::Fault;
pub use self::halt::Halt;
pub use self::http::HttpSettings;
pub use self::membership::expected_shards;
pub use self::reads::{Progress, Urgency};
pub use self::requests::{Barrier, Unanswered};
use self::retention::Retention;
pub use self::retrying_store::RetryingStore;
pub use self::scan::Scan;
pub use self::survey::Counted;
pub use self::traces::Traces;
use crate::cluster::Incarnation;
use crate::model::NodeId;
use crate::store::Store;

pub struct Options {
    pub id: NodeId,
    /// Random, so that no other process has it.
    pub incarnation: Incarnation,
    /// By default the namespace's count, or 16 for a new namespace.
    pub shards: Option<u16>,
    pub file: Option<Proposal>,
    /// Whether this process has been a member before. If so, it applies its file only to a
    /// namespace that has no configuration.
    pub has_joined_before: bool,
    pub http: HttpSettings,
    pub traces: Option<Arc<Traces>>,
}

/// Dropping a node stops all its work at once, as a crash would.
pub struct Node {
    contexts: Contexts,
    tasks: JoinSet<Result<(), Halt>>,
}

impl Node {
    /// Waits for JetStream, and joins the cluster. A node that is refused changes neither the
    /// configuration nor the roster.
    pub async fn join(store: Arc<dyn Store>, options: Options) -> Result<Self, Halt> {
        let nats = RetryingStore::new(store);
        let storage = options.file.as_ref().map(|file| file.storage).unwrap_or_default();
        if options.has_joined_before {
            health::check_domain(&nats).await?;
        }
        let shards = expected_shards(nats.once(), options.shards).await;
        nats.set_up(|| nats.once().check_subscriptions(shards)).await?;
        nats.set_up(|| nats.once().provision(&storage)).await?;
        let mut tasks = JoinSet::new();
        // In a full account, even joining needs room.
        tasks.spawn(retention::free_full_account(nats.clone()));
        integrity::check_all(&nats).await?;
        let roster = membership::roster_to_join(&nats, &options.id, options.shards).await?;
        let live = LiveConfig::read(documents::load(&nats).await?.unwrap_or_default())?;
        let in_force = if live.seq == 0 { storage } else { live.config.storage };
        let in_force = Retention::default().for_streams(in_force);
        nats.set_up(|| nats.once().replicate(&in_force)).await?;
        let clock = Clock::set_by(&nats).await;
        // A node that has applied its file must not look absent to one that starts beside it.
        let pings = nats.listen(&nats.names().node(options.incarnation), None).await;
        let config = deploy::at_start(&nats, &clock, roster.value.shards(), &options).await?;
        let (http, traces) = (options.http.clone(), options.traces.clone());
        let context = Arc::new(Context::new(nats, clock, options, roster, config));
        let contexts = Contexts::new(context.clone(), http, traces);
        let Contexts { shard, api, .. } = &contexts;

        tasks.spawn(peers::answer_pings(api.clone(), pings));
        let (checkpoint, (), (), ()) = tokio::join!(biased;
            context.refresh_checkpoint(),
            headroom::measure_account(shard),
            retention::look(shard),
            history::provide(shard)
        );
        checkpoint?;
        let news = context.nats.listen(&context.names().silences(), None).await;
        tasks.spawn(silences::share(shard.clone(), news));
        membership::join(&context).await?;
        tasks.spawn(integrity::watch(context.clone(), shard.retention.clone()));
        tasks.spawn(health::watch(context.clone()));
        tasks.spawn(history::watch(shard.clone()));
        tasks.spawn(headroom::keep(shard.clone()));
        tasks.spawn(retention::keep(shard.clone()));
        tasks.spawn(documents::follow(context.clone()));
        tasks.spawn(membership::keep(context.clone()));
        tasks.spawn(contexts.clone().keep_fresh());
        tasks.spawn(signals::publish(shard.clone()));
        Ok(Self { contexts, tasks })
    }

    pub fn context(&self) -> Arc<ApiContext> {
        self.contexts.api.clone()
    }

    /// Serves until `stop`, then hands its roles to the other nodes.
    pub async fn run(mut self, stop: CancellationToken) -> Result<(), Halt> {
        let failure = async {
            while let Some(outcome) = self.tasks.join_next().await {
                outcome.map_err(|panic| Halt::Fatal(panic.to_string()))??;
            }
            std::future::pending().await
        };
        let http = &self.contexts.shard.http;
        let serving = async {
            supervisor::run(self.contexts.clone(), stop.clone()).await?;
            http.finish().await;
            Ok(())
        };
        tokio::select! {
            biased;
            outcome = failure => outcome,
            outcome = serving => outcome,
            never = http.hand_back_after(&stop) => match never {},
        }
    }
}
