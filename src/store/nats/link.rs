//! One connection after another, and the listeners that move from each to the next.

use std::sync::Arc;
use std::time::Duration;

use async_nats::ServerInfo;
use futures_util::FutureExt;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::socket::Handler;
use super::{NatsSettings, wire};
use crate::store::receive_queue::ReceiveQueue;
use crate::store::{Listener, Result, StoreError, disconnected};

/// The pause between tries doubles from 0.1 s to 0.5 s, so a server that is back is soon found.
pub const SHORTEST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// A link reconnects until it is dropped.
pub struct Link {
    shared: Arc<Shared>,
    _reconnector: AbortOnDropHandle<()>,
}

struct Shared {
    settings: NatsSettings,
    name: String,
    latest: watch::Sender<Arc<Connection>>,
    /// Held while `latest` changes, so that no listener is left on the old connection.
    subscriptions: Mutex<Vec<Subscription>>,
}

struct Subscription {
    subject: String,
    group: Option<String>,
    queue: ReceiveQueue,
    traffic: Traffic,
}

/// What a listener gets, which decides how its messages are read and queued.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// Whole messages, which are dropped while the queue is full.
    Plain,
    /// Only headers. The socket waits while the queue is full, and a gap marks each outage.
    WorkerReplies,
}

impl Link {
    pub async fn open(settings: &NatsSettings, name: String) -> Result<Self> {
        let urls = addresses(settings, &ServerInfo::default());
        let first = Connection::open(settings, &urls, &name).await?;
        let shared = Arc::new(Shared {
            settings: settings.clone(),
            name,
            latest: watch::Sender::new(Arc::new(first)),
            subscriptions: Mutex::default(),
        });
        let reconnector = AbortOnDropHandle::new(tokio::spawn(shared.clone().keep_connected()));
        Ok(Self { shared, _reconnector: reconnector })
    }

    /// The newest connection, even if it is lost.
    pub fn latest(&self) -> Arc<Connection> {
        self.shared.latest.borrow().clone()
    }

    pub fn connection(&self) -> Result<Arc<Connection>> {
        Some(self.latest()).filter(|it| !it.socket.is_lost()).ok_or_else(disconnected)
    }

    pub async fn listen(
        &self,
        subject: &str,
        group: Option<&str>,
        traffic: Traffic,
    ) -> Result<Listener> {
        let (queue, listener) = ReceiveQueue::open();
        let subscription =
            Subscription { subject: subject.into(), group: group.map(Into::into), queue, traffic };
        let mut subscriptions = self.shared.subscriptions.lock().await;
        let connection = self.connection()?;
        subscription.attach(&connection)?;
        subscriptions.retain(|subscription| !subscription.queue.is_abandoned());
        subscriptions.push(subscription);
        drop(subscriptions);
        connection.round_trip().await?;
        Ok(listener)
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Connection>> {
        self.shared.latest.subscribe()
    }
}

impl Shared {
    async fn keep_connected(self: Arc<Self>) {
        loop {
            let connection = self.latest.borrow().clone();
            // The first try comes at once, unless connections break as fast as they are made.
            let earliest_try = Instant::now() + SHORTEST_BACKOFF;
            let cause = connection.socket.lost().await;
            let hears_workers = self.mark_gap().await;
            let hint = "if this repeats, empty the bodies of workers' replies: NATS cuts off a client that is `max_pending` behind";
            tracing::warn!(
                connection = self.name,
                cause,
                hint = hears_workers.then_some(hint),
                "lost a connection to NATS; reconnecting"
            );
            sleep_until(earliest_try).await;

            let server = connection.socket.server_info();
            let mut backoff = SHORTEST_BACKOFF;
            let mut reported = false;
            while let Err(error) = self.reconnect(&server).await {
                if matches!(error, StoreError::Unusable(_)) && !reported {
                    tracing::error!(connection = self.name, "{error}");
                    reported = true;
                }
                sleep(backoff).await;
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
            }
            tracing::info!(connection = self.name, "reconnected to NATS");
            self.mark_gap().await;
        }
    }

    /// Tells the listeners for workers' replies of an outage, and returns whether there are any.
    async fn mark_gap(&self) -> bool {
        let subscriptions = self.subscriptions.lock().await;
        let for_workers = subscriptions.iter().filter(|it| it.traffic == Traffic::WorkerReplies);
        for_workers.clone().for_each(|it| it.queue.put_gap());
        for_workers.count() > 0
    }

    async fn reconnect(&self, last_server: &ServerInfo) -> Result<()> {
        let urls = addresses(&self.settings, last_server);
        let connection = Arc::new(Connection::open(&self.settings, &urls, &self.name).await?);
        let mut subscriptions = self.subscriptions.lock().await;
        subscriptions.retain(|subscription| !subscription.queue.is_abandoned());
        for subscription in subscriptions.iter() {
            subscription.attach(&connection)?;
        }
        self.latest.send_replace(connection);
        Ok(())
    }
}

impl Subscription {
    /// Subscribes until the listener is dropped or the connection is lost.
    fn attach(&self, connection: &Arc<Connection>) -> Result<()> {
        let (connection, queue) = (connection.clone(), self.queue.clone());
        let subscribed =
            connection.socket.subscribe(&self.subject, self.group.as_deref(), self.handler())?;
        tokio::spawn(async move {
            tokio::select! {
                _ = connection.socket.lost() => {}
                () = queue.abandoned() => {}
            }
            drop(subscribed);
        });
        Ok(())
    }

    fn handler(&self) -> Handler {
        let queue = self.queue.clone();
        match self.traffic {
            Traffic::Plain => Box::new(move |delivery| {
                queue.offer(wire::message(&delivery));
                None
            }),
            Traffic::WorkerReplies => Box::new(move |delivery| {
                let overflowing = queue.try_put(wire::worker_reply(&delivery)).err()?;
                let queue = queue.clone();
                Some(async move { queue.put(*overflowing).await }.boxed())
            }),
        }
    }
}

/// The configured servers in a random order, then the others that the last server advertised.
fn addresses(settings: &NatsSettings, last_server: &ServerInfo) -> Vec<String> {
    let mut urls = settings.urls.clone();
    fastrand::shuffle(&mut urls);
    // Servers advertise bare addresses, which have no name to check a certificate against.
    let plain = |url: &String| url.starts_with("nats://") || !url.contains("://");
    if !last_server.tls_required && urls.iter().all(plain) {
        let told = last_server.connect_urls.iter().map(|address| format!("nats://{address}"));
        urls.extend(told.filter(|url| !settings.urls.contains(url)));
    }
    urls
}
