//! One connection after another, and the listeners that move from each to the next.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use scopeguard::ScopeGuard;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::addresses;
use super::connection::{Connection, PayloadLimit};
use super::socket::{Handler, lock};
use super::{NatsSettings, wire};
use crate::store::receive_queue::ReceiveQueue;
use crate::store::{Listener, Result, StoreError, disconnected};

/// The pause between tries doubles from 0.1 s to 0.5 s, so a server that is back is soon found.
pub const SHORTEST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
/// Before a move to another server, calls get this long to end: five round trips of 50 ms.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(250);
const DRAIN_POLL: Duration = Duration::from_millis(2);

/// A link reconnects until it is dropped.
pub struct Link {
    shared: Arc<Shared>,
    reconnector: AbortOnDropHandle<()>,
}

struct Shared {
    settings: NatsSettings,
    name: String,
    payload_limit: PayloadLimit,
    latest: watch::Sender<Arc<Connection>>,
    /// Set while the calls on `latest` end before a move, so that no new write overtakes them.
    is_draining: AtomicBool,
    /// Held while `latest` changes, so that no listener is left on the old connection.
    subscriptions: Mutex<Vec<Subscription>>,
}

struct Subscription {
    subject: String,
    group: Option<String>,
    receiver: Receiver,
}

#[derive(Clone)]
enum Receiver {
    One(ReceiveQueue, Traffic),
    /// Plain listeners that share the subscription, each by its subjects without their last token.
    Many(Arc<std::sync::Mutex<HashMap<String, ReceiveQueue>>>),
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
    pub async fn open(
        settings: &NatsSettings,
        name: String,
        payload_limit: PayloadLimit,
    ) -> Result<Self> {
        let addresses = addresses::configured(settings);
        let first = Connection::open(settings, &addresses, &name, payload_limit.clone()).await?;
        let shared = Arc::new(Shared {
            settings: settings.clone(),
            name,
            payload_limit,
            latest: watch::Sender::new(Arc::new(first)),
            is_draining: AtomicBool::new(false),
            subscriptions: Mutex::default(),
        });
        let reconnector = AbortOnDropHandle::new(tokio::spawn(shared.clone().keep_connected()));
        Ok(Self { shared, reconnector })
    }

    /// The newest connection, even if it is lost.
    pub fn latest(&self) -> Arc<Connection> {
        self.shared.latest.borrow().clone()
    }

    pub fn connection(&self) -> Result<Arc<Connection>> {
        if self.shared.is_draining.load(Relaxed) {
            return Err(StoreError::Unavailable("the node is moving to another server".into()));
        }
        Some(self.latest()).filter(|it| !it.socket.is_lost()).ok_or_else(disconnected)
    }

    pub async fn listen(
        &self,
        subject: &str,
        group: Option<&str>,
        traffic: Traffic,
    ) -> Result<Listener> {
        let (queue, listener) = ReceiveQueue::open();
        let (group, receiver) = (group.map(Into::into), Receiver::One(queue, traffic));
        let mut subscriptions = self.shared.subscriptions.lock().await;
        let connection = self.connection()?;
        Subscription { subject: subject.into(), group, receiver }
            .add(&mut subscriptions, &connection)?;
        drop(subscriptions);
        connection.round_trip().await?;
        Ok(listener)
    }

    /// Listens on `<prefix>.*` through a subscription to `wildcard` that other listeners share.
    /// That subscription lasts as long as the link.
    pub async fn listen_within(&self, wildcard: &str, prefix: &str) -> Result<Listener> {
        let (queue, listener) = ReceiveQueue::open();
        let mut subscriptions = self.shared.subscriptions.lock().await;
        let connection = self.connection()?;
        let known = subscriptions.iter().find(|it| it.subject == wildcard);
        let queues = match known.map(|it| &it.receiver) {
            Some(Receiver::Many(queues)) => queues.clone(),
            _ => {
                let queues = Arc::default();
                let receiver = Receiver::Many(Arc::clone(&queues));
                let subscription = Subscription { subject: wildcard.into(), group: None, receiver };
                subscription.add(&mut subscriptions, &connection)?;
                queues
            }
        };
        drop(subscriptions);
        lock(&queues).retain(|_, queue| !queue.is_abandoned());
        lock(&queues).insert(prefix.into(), queue);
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
            let cause = tokio::select! {
                cause = connection.socket.lost() => cause,
                () = self.leave_in_time(&connection) => continue,
            };
            self.is_draining.store(false, Relaxed);
            // A link that is dropped closes its socket, and aborts this task at its next pause.
            tokio::task::yield_now().await;
            let hears_workers = self.mark_gap().await;
            let hint = "if this repeats, empty the bodies of workers' replies: NATS cuts off a client that is `max_pending` behind";
            tracing::warn!(
                connection = self.name,
                cause,
                hint = hears_workers.then_some(hint),
                "lost a connection to NATS; reconnecting"
            );
            sleep_until(earliest_try).await;

            let mut backoff = SHORTEST_BACKOFF;
            let mut reported = false;
            while let Err(error) = self.reconnect(&connection).await {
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

    /// Returns once the server has announced that it will stop (lame duck mode), and the link has
    /// moved to another. The server's JetStream is gone by then, but it still passes messages on.
    /// So the old connection serves until a new one has all subscriptions, and nothing is missed.
    async fn leave_in_time(&self, old: &Connection) {
        let _ = old.socket.watch_server().wait_for(|server| server.lame_duck_mode).await;
        loop {
            if let Ok(new) = self.open_after(old).await {
                let mut subscriptions = self.subscriptions.lock().await;
                if attach_all(&mut subscriptions, &new).is_ok() && new.round_trip().await.is_ok() {
                    self.is_draining.store(true, Relaxed);
                    let drained = async {
                        let _ = old.round_trip().await;
                        while old.has_calls() {
                            sleep(DRAIN_POLL).await;
                        }
                    };
                    let _ = timeout(DRAIN_TIMEOUT, drained).await;
                    self.latest.send_replace(ScopeGuard::into_inner(new));
                    self.is_draining.store(false, Relaxed);
                    old.socket.close();
                    return tracing::info!(
                        connection = self.name,
                        "left a server that is stopping"
                    );
                }
            }
            sleep(LONGEST_BACKOFF).await;
        }
    }

    /// Tells the listeners for workers' replies of an outage, and returns whether there are any.
    async fn mark_gap(&self) -> bool {
        let mut hears_workers = false;
        for subscription in self.subscriptions.lock().await.iter() {
            if let Receiver::One(queue, Traffic::WorkerReplies) = &subscription.receiver {
                queue.put_gap();
                hears_workers = true;
            }
        }
        hears_workers
    }

    async fn reconnect(&self, old: &Connection) -> Result<()> {
        let new = self.open_after(old).await?;
        let mut subscriptions = self.subscriptions.lock().await;
        attach_all(&mut subscriptions, &new)?;
        self.latest.send_replace(ScopeGuard::into_inner(new));
        Ok(())
    }

    async fn open_after(&self, old: &Connection) -> Result<Candidate> {
        let (addresses, limit) =
            (addresses::after(&self.settings, old), self.payload_limit.clone());
        let new = Connection::open(&self.settings, &addresses, &self.name, limit).await?;
        Ok(scopeguard::guard(Arc::new(new), |unused| unused.socket.close()))
    }
}

/// A new connection that is closed unless it is put to use. Its subscriptions would keep it open.
type Candidate = ScopeGuard<Arc<Connection>, fn(Arc<Connection>)>;

fn attach_all(subscriptions: &mut Vec<Subscription>, connection: &Arc<Connection>) -> Result<()> {
    subscriptions.retain(Subscription::is_wanted);
    subscriptions.iter().try_for_each(|subscription| subscription.attach(connection))
}

impl Subscription {
    fn add(self, subscriptions: &mut Vec<Self>, connection: &Arc<Connection>) -> Result<()> {
        self.attach(connection)?;
        subscriptions.retain(Self::is_wanted);
        subscriptions.push(self);
        Ok(())
    }

    fn is_wanted(&self) -> bool {
        !matches!(&self.receiver, Receiver::One(queue, _) if queue.is_abandoned())
    }

    /// Subscribes until the listener is dropped or the connection is lost.
    fn attach(&self, connection: &Arc<Connection>) -> Result<()> {
        let (connection, receiver) = (connection.clone(), self.receiver.clone());
        let subscribed =
            connection.socket.subscribe(&self.subject, self.group.as_deref(), self.handler())?;
        tokio::spawn(async move {
            let abandoned = async {
                match receiver {
                    Receiver::One(queue, _) => queue.abandoned().await,
                    Receiver::Many(_) => std::future::pending().await,
                }
            };
            tokio::select! {
                _ = connection.socket.lost() => {}
                () = abandoned => {}
            }
            drop(subscribed);
        });
        Ok(())
    }

    fn handler(&self) -> Handler {
        match self.receiver.clone() {
            Receiver::One(queue, Traffic::Plain) => Box::new(move |delivery| {
                queue.offer(wire::message(&delivery));
                None
            }),
            Receiver::One(queue, Traffic::WorkerReplies) => Box::new(move |delivery| {
                let overflowing = queue.try_put(wire::worker_reply(&delivery)).err()?;
                let queue = queue.clone();
                Some(async move { queue.put(*overflowing).await }.boxed())
            }),
            Receiver::Many(queues) => Box::new(move |delivery| {
                let message = wire::message(&delivery);
                lock(&queues).get(message.subject.rsplit_once('.')?.0)?.offer(message);
                None
            }),
        }
    }
}

impl Drop for Link {
    /// The tasks of its subscriptions would keep the connection open.
    fn drop(&mut self) {
        self.reconnector.abort();
        self.latest().socket.close();
    }
}
