//! The Rust client: publishing events, subscribing to runs, workers, named limits, overrides and
//! the configuration.

mod answer;
mod bulk;
mod calls;
mod config;
mod durable;
mod error;
mod event;
mod failure;
#[cfg(feature = "layer")]
mod layer;
mod limiter;
mod outcomes;
mod overrides;
mod publish;
mod reports;
mod run;
mod work_subscription;
mod worker;

use async_nats::jetstream::{self, ContextBuilder};

pub use answer::Answer;
pub use bulk::StoredAll;
pub use config::ConfigFile;
pub use durable::{Deliveries, Delivery};
pub use error::Error;
pub use event::Event;
pub use failure::Failure;
#[cfg(feature = "layer")]
pub use layer::{LimitLayer, LimitService, Rule};
pub use limiter::{Denial, Lease, LimitStatus, Limiter, Requirement, Reservation, Usage, Verdict};
pub use outcomes::{Outcome, Outcomes};
pub use overrides::{Override, StoredOverride};
pub(crate) use publish::Route;
pub use publish::Stored;
pub use reports::{LabelStatus, Purge, RunReport, RunState};
pub use run::{Run, Runs};
pub use worker::Worker;
#[cfg(feature = "server")]
pub(crate) use {
    bulk::{Incomplete, Size, pack},
    publish::check_size,
    run::from_msgpack,
};

use crate::model::{FunctionName, Namespace};
use crate::protocol::Names;

/// Longer than the 9 s that JetStream can take to elect a new leader.
const ACK_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// One namespace of weir, reached over a NATS connection. Clones share the connection.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = weir::Client::new(weir::async_nats::connect("localhost").await?);
/// let event = weir::Event::json(&serde_json::json!({ "user_id": 7 }))?.with_id("order-1234");
/// client.publish("ai/summary.requested", event).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Client {
    nats: async_nats::Client,
    jetstream: jetstream::Context,
    names: Names,
}

impl Client {
    /// A client of the default namespace, `weir`. Call it inside a Tokio runtime.
    pub fn new(nats: async_nats::Client) -> Self {
        Self::with_names(nats, Names::new(Namespace::default()))
    }

    /// A client of the nodes that were started with this `--namespace`.
    pub fn in_namespace(nats: async_nats::Client, namespace: &str) -> Result<Self, Error> {
        Ok(Self::with_names(nats, Names::new(namespace.parse().map_err(Error::invalid)?)))
    }

    /// The same client, for nodes that were started with this `--js-domain`. Only
    /// [`subscribe_durable`](Self::subscribe_durable) needs it, and only outside that domain.
    #[must_use]
    pub fn with_domain(self, domain: &str) -> Self {
        let jetstream = ContextBuilder::new().timeout(ACK_TIMEOUT).domain(domain);
        Self { jetstream: jetstream.build(self.nats.clone()), ..self }
    }

    pub(crate) fn with_names(nats: async_nats::Client, names: Names) -> Self {
        let jetstream = ContextBuilder::new().timeout(ACK_TIMEOUT).build(nats.clone());
        Self { nats, jetstream, names }
    }

    /// Publishes an event, and waits until JetStream has stored it.
    ///
    /// After [`Error::Unacknowledged`] it may or may not be stored. An event with an id can simply
    /// be published again.
    pub async fn publish(&self, name: &str, event: Event) -> Result<Stored, Error> {
        self.dispatch(&Route::event(name)?, event).await?.stored().await
    }

    /// Like [`publish`](Self::publish), but asks for one run of that function, whatever its `on`
    /// and `if` say.
    pub async fn start(&self, function: &str, event: Event) -> Result<Stored, Error> {
        self.dispatch(&Route::start(function)?, event).await?.stored().await
    }

    /// The runs that a function without `worker` admits from here on.
    ///
    /// This is a plain subscription, so it misses what is admitted while it is disconnected.
    /// [`subscribe_durable`](Self::subscribe_durable) and [`worker`](Self::worker) miss nothing.
    ///
    /// ```no_run
    /// # async fn example(client: weir::Client) -> Result<(), weir::Error> {
    /// use futures_util::StreamExt;
    ///
    /// let mut runs = client.subscribe("summarize").await?;
    /// while let Some(run) = runs.next().await {
    ///     println!("{}: {}", run.key(), run.data::<serde_json::Value>()?);
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn subscribe(&self, function: &str) -> Result<Runs, Error> {
        let subject = self.names.runs(function_name(function)?);
        Ok(Runs(self.nats.subscribe(subject).await.map_err(Error::nats)?))
    }

    /// Like [`subscribe`](Self::subscribe), but each run goes to one member of the queue group.
    pub async fn subscribe_in_group(&self, function: &str, group: &str) -> Result<Runs, Error> {
        let subject = self.names.runs(function_name(function)?);
        Ok(Runs(self.nats.queue_subscribe(subject, group.into()).await.map_err(Error::nats)?))
    }

    /// A worker for a function with `worker`. It takes no runs until it is run.
    pub fn worker(&self, function: &str) -> Result<Worker, Error> {
        Ok(Worker { client: self.clone(), function: function_name(function)?, grace: None })
    }
}

fn function_name(text: &str) -> Result<FunctionName, Error> {
    text.parse().map_err(Error::invalid)
}
