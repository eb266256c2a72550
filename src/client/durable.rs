//! A subscription that misses nothing: a durable JetStream consumer of one function's runs.

use std::fmt;
use std::ops::Deref;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::pull::{self, BatchErrorKind};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer};
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::{Message, Subject};
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::worker::report_interval;
use super::{Client, Error, Run, function_name};
use crate::model::FunctionName;
use crate::protocol;

/// A run is delivered again after this long without a progress report. It is JetStream's default.
const ACK_WAIT: Duration = Duration::from_secs(30);
/// The server answers a pull after this long, even if it has no run.
const PULL_EXPIRY: Duration = Duration::from_secs(2);
/// A pull with no answer 3 s after its expiry was lost, for instance because its server restarted.
const PULL_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

impl Client {
    /// The runs of a function without `worker`, each until it is acknowledged.
    ///
    /// JetStream remembers under `name` what has been acknowledged, so a process that starts again
    /// goes on where the last one stopped. Processes with the same name share the runs, and each
    /// name gets all of them. A new name begins with the oldest run that is still stored.
    ///
    /// ```no_run
    /// # async fn example(client: weir::Client) -> Result<(), weir::Error> {
    /// use futures_util::StreamExt;
    ///
    /// let mut runs = client.subscribe_durable("summarize", "billing").await?;
    /// while let Some(run) = runs.next().await {
    ///     println!("{}: {}", run.key(), run.data::<serde_json::Value>()?);
    ///     run.ack().await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// Runs that were admitted while nobody read them come as fast as they are asked for. Where the
    /// rate must hold after a pause too, use a [`Worker`](super::Worker).
    pub async fn subscribe_durable(&self, function: &str, name: &str) -> Result<Deliveries, Error> {
        let function = function_name(function)?;
        name.parse::<FunctionName>().map_err(|_| {
            let rule = "it has the same form as a function's: letters, digits, `-` and `_`";
            Error::Invalid(format!("{name:?} is not a valid name for a subscription: {rule}"))
        })?;
        // Neither part can hold an `@`, so no two subscriptions get one consumer.
        let name = format!("{name}@{function}");
        let consumer = self.durable_consumer(&name, &function).await?;
        let subscription = Subscription { client: self.clone(), function, consumer };
        let deliveries = stream::unfold(subscription, |mut subscription| async move {
            Some((subscription.next().await?, subscription))
        });
        Ok(Deliveries(deliveries.fuse().boxed()))
    }

    /// Creates the consumer if it is missing. An existing consumer keeps its settings.
    async fn durable_consumer(
        &self,
        name: &str,
        function: &FunctionName,
    ) -> Result<PullConsumer, Error> {
        let runs = self.jetstream.get_stream(self.names.stream(protocol::Stream::Runs)).await;
        let runs = runs.map_err(|error| match error.kind() {
            GetStreamErrorKind::JetStream(it) if it.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                Error::NoStream(self.names.namespace().to_string())
            }
            _ => Error::nats(error),
        })?;
        let config = pull::Config {
            durable_name: Some(name.into()),
            filter_subject: self.names.admitted(function.as_str()),
            deliver_policy: DeliverPolicy::All,
            ack_policy: AckPolicy::Explicit,
            ack_wait: ACK_WAIT,
            ..pull::Config::default()
        };
        runs.get_or_create_consumer(name, config).await.map_err(Error::nats)
    }
}

struct Subscription {
    client: Client,
    function: FunctionName,
    consumer: PullConsumer,
}

impl Subscription {
    /// Pulls one run at a time, because runs that were fetched ahead would time out behind a slow
    /// run, and would be late if the process stopped.
    async fn next(&mut self) -> Option<Delivery> {
        let mut has_warned = false;
        loop {
            let pull = async {
                let batch = self.consumer.batch().max_messages(1).expires(PULL_EXPIRY);
                Ok::<_, pull::BatchError>(batch.messages().await?.next().await)
            };
            let cause = match timeout(PULL_TIMEOUT, pull).await {
                Ok(Ok(Some(Ok(message)))) => return Some(self.delivery(message.message)),
                Ok(Ok(None)) => {
                    has_warned = false;
                    continue;
                }
                // Subscribing fails only on a connection that is closed for good.
                Ok(Err(error)) if error.kind() == BatchErrorKind::Subscribe => return None,
                Ok(Err(error)) => error.to_string(),
                Ok(Ok(Some(Err(error)))) => error.to_string(),
                Err(_) => "JetStream does not answer".into(),
            };
            let consumer = &self.consumer.cached_info().name;
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(consumer, cause, "cannot fetch a run; trying again");
            }
            sleep(PAUSE_AFTER_FAILURE).await;
            // The consumer may be gone, for instance with a stream that was restored.
            if let Ok(found) = self.client.durable_consumer(consumer, &self.function).await {
                self.consumer = found;
            }
        }
    }

    fn delivery(&self, message: Message) -> Delivery {
        let ack_to = message.reply.clone().unwrap_or(Subject::from_static(""));
        let interval = report_interval(self.consumer.cached_info().config.ack_wait);
        let (nats, report_to) = (self.client.nats.clone(), ack_to.clone());
        let reporter = tokio::spawn(async move {
            loop {
                sleep(interval).await;
                if nats.publish(report_to.clone(), "+WPI".into()).await.is_err() {
                    break;
                }
            }
        });
        let (nats, _reporter) = (self.client.nats.clone(), AbortOnDropHandle::new(reporter));
        Delivery { run: Run(message), nats, ack_to, _reporter }
    }
}

/// The stream of runs from [`Client::subscribe_durable`].
///
/// The stream outlasts restarts of NATS, and ends only when the connection is closed for good.
pub struct Deliveries(BoxStream<'static, Delivery>);

impl Stream for Deliveries {
    type Item = Delivery;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Delivery>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Deliveries {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Deliveries").finish_non_exhaustive()
    }
}

/// A [`Run`] that awaits its acknowledgement.
///
/// While it is held, it reports progress, so the work may take any time. If it is dropped without
/// [`ack`](Self::ack), or its process dies, the run comes again within 30 seconds, behind later ones.
#[derive(Debug)]
#[must_use = "a run comes again unless it is acknowledged"]
pub struct Delivery {
    run: Run,
    nats: async_nats::Client,
    ack_to: Subject,
    _reporter: AbortOnDropHandle<()>,
}

impl Delivery {
    /// Says that the run is done, and waits for JetStream to confirm it. After an error the run may
    /// come again, with the same id.
    pub async fn ack(self) -> Result<(), Error> {
        self.nats.request(self.ack_to, "+ACK".into()).await.map(drop).map_err(Error::nats)
    }
}

impl Deref for Delivery {
    type Target = Run;

    fn deref(&self) -> &Run {
        &self.run
    }
}
