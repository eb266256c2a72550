//! One socket that speaks the NATS client protocol, from its handshake to its loss.
//!
//! A node does not use async-nats for this, for two reasons. async-nats drops its connection over
//! a message whose headers or subject it cannot parse, and every other message on the way is lost
//! with it. It also reconnects by itself, and then sends what it had queued before the outage.

mod credentials;
mod frames;
mod handshake;
mod send_queue;
mod tls;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use async_nats::ServerInfo;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use tokio::io::AsyncRead;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tokio_util::codec::FramedRead;
use tokio_util::sync::CancellationToken;

pub use self::frames::Delivery;
use self::frames::{Frame, FrameDecoder};
pub use self::handshake::{Address, is_over_connection_limit};
use self::handshake::{Session, Transport};
use self::send_queue::SendQueue;
use super::NatsSettings;
use crate::store::{Message, Result, StoreError, disconnected, sendable};

/// How long a call waits without any progress: many round trips, even between continents.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// The server is pinged whenever it has been silent for this long. With two pings unanswered, a
/// silent server is given up after 6 s.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const MAX_UNANSWERED_PINGS: u32 = 2;
/// A burst of equal refusals, as of many subscriptions, is logged once.
const REPEAT_REFUSAL_AFTER: Duration = Duration::from_secs(1);

/// Takes the messages of one subscription, on the task that reads the socket. If it returns a
/// future, nothing more is read until that has ended. It is dropped when the subscription ends.
pub type Handler = Box<dyn FnMut(Delivery) -> Option<BoxFuture<'static, ()>> + Send>;

/// A socket never reconnects, so what it had queued is lost with it. Dropping it closes it.
pub struct Socket(Arc<Shared>);

struct Shared {
    send_queue: SendQueue,
    /// By subscription id. `None` once the socket is lost.
    handlers: Mutex<Option<HashMap<u64, Handler>>>,
    next_sid: AtomicU64,
    server: watch::Sender<ServerInfo>,
    /// The name for which the server's certificate was checked, if the socket has TLS.
    tls_name: Option<String>,
    /// A copy from `server` that needs no lock, since every message is checked against it.
    max_payload: AtomicUsize,
    received_bytes: AtomicU64,
    last_refusal: Mutex<Option<(Instant, String)>>,
    lost: CancellationToken,
    why_lost: OnceLock<io::Error>,
}

impl Socket {
    /// Tries the addresses in their order.
    pub async fn open(settings: &NatsSettings, addresses: &[Address], name: &str) -> Result<Self> {
        let Session { transport, server, tls_name } =
            handshake::connect(settings, addresses, name).await?;
        let shared = Arc::new(Shared {
            send_queue: SendQueue::new(),
            handlers: Mutex::new(Some(HashMap::new())),
            next_sid: AtomicU64::new(1),
            max_payload: AtomicUsize::new(server.max_payload),
            server: watch::Sender::new(server),
            tls_name,
            received_bytes: AtomicU64::new(0),
            last_refusal: Mutex::default(),
            lost: CancellationToken::new(),
            why_lost: OnceLock::new(),
        });
        tokio::spawn(shared.clone().run(transport));
        Ok(Self(shared))
    }

    /// What the server last said of itself.
    pub fn server_info(&self) -> ServerInfo {
        self.0.server.borrow().clone()
    }

    /// The server speaks of itself again when its cluster changes, or when it is about to stop.
    pub fn watch_server(&self) -> watch::Receiver<ServerInfo> {
        self.0.server.subscribe()
    }

    pub fn tls_name(&self) -> Option<&str> {
        self.0.tls_name.as_deref()
    }

    /// The size of all messages that have come so far.
    pub fn received_bytes(&self) -> u64 {
        self.0.received_bytes.load(Ordering::Relaxed)
    }

    /// What the server has last refused, such as a subscription, if it has done so since then.
    pub fn refusal_since(&self, since: Instant) -> Option<String> {
        lock(&self.0.last_refusal).clone().filter(|(at, _)| *at >= since).map(|(_, error)| error)
    }

    /// Ends the socket as if it were lost.
    pub fn close(&self) {
        self.0.lost.cancel();
    }

    pub fn max_payload(&self) -> usize {
        self.0.max_payload.load(Ordering::Relaxed)
    }

    pub fn is_lost(&self) -> bool {
        self.0.lost.is_cancelled()
    }

    /// Waits for the loss, and gives its cause. No handler is called after that.
    pub async fn lost(&self) -> String {
        self.0.lost.cancelled().await;
        self.0.why_lost.get().map(ToString::to_string).unwrap_or_default()
    }

    /// Queues a message that has passed [`sendable::check`]. `reply` stands in for its own.
    pub async fn send(&self, message: &Message, reply: Option<&str>) -> Result<()> {
        self.0.send_queue.publish(message, reply).await
    }

    /// The server hears of the subscription before any message that is sent afterwards.
    pub fn subscribe(
        &self,
        subject: &str,
        queue: Option<&str>,
        handler: Handler,
    ) -> Result<Subscription> {
        if !sendable::is_subject(subject) {
            let cause = format!("cannot subscribe to {subject:?}, which is no subject");
            return Err(StoreError::Unavailable(cause));
        }
        let sid = self.0.next_sid.fetch_add(1, Ordering::Relaxed);
        lock(&self.0.handlers).as_mut().ok_or_else(disconnected)?.insert(sid, handler);
        self.0.send_queue.command(&match queue {
            Some(queue) => format!("SUB {subject} {queue} {sid}\r\n"),
            None => format!("SUB {subject} {sid}\r\n"),
        });
        Ok(Subscription { shared: self.0.clone(), sid, is_known_to_server: true })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.close();
    }
}

/// Dropping a subscription unsubscribes, and drops its handler.
pub struct Subscription {
    shared: Arc<Shared>,
    sid: u64,
    is_known_to_server: bool,
}

impl Subscription {
    /// Tells the server to send no more. The handler still gets what is on its way.
    pub fn unsubscribe(&mut self) {
        if std::mem::take(&mut self.is_known_to_server) {
            self.shared.send_queue.command(&format!("UNSUB {}\r\n", self.sid));
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.unsubscribe();
        if let Some(handlers) = &mut *lock(&self.shared.handlers) {
            handlers.remove(&self.sid);
        }
    }
}

impl Shared {
    async fn run(self: Arc<Self>, transport: Transport) {
        // All who wait on the socket are told that it is lost, even if this task ends in a panic.
        scopeguard::defer! {
            self.lost.cancel();
            self.send_queue.close();
            lock(&self.handlers).take();
        }
        let transport = transport.into_parts();
        let (reader, writer) = tokio::io::split(transport.io);
        let mut frames = FramedRead::new(reader, FrameDecoder);
        // The server may have sent more right behind the handshake.
        *frames.read_buffer_mut() = transport.read_buf;
        let exchange = async {
            tokio::select! {
                error = self.read(frames) => error,
                error = self.send_queue.write_to(writer) => error,
            }
        };
        tokio::select! {
            // Messages that were queued just before a drop get one chance to be written.
            biased;
            error = exchange => drop(self.why_lost.set(error)),
            () = self.lost.cancelled() => {}
        }
    }

    /// Only time spent waiting for the server counts as silence, not time spent on a handler.
    async fn read(
        &self,
        mut frames: FramedRead<impl AsyncRead + Unpin, FrameDecoder>,
    ) -> io::Error {
        let mut unanswered_pings = 0;
        loop {
            // Under load a frame is usually waiting, and a timer for each would be wasted.
            let next = match frames.next().now_or_never() {
                Some(next) => Ok(next),
                None => timeout(PING_INTERVAL, frames.next()).await,
            };
            let frame = match next {
                Ok(Some(Ok(frame))) => frame,
                Ok(Some(Err(error))) => return error,
                Ok(None) => return closed_by_server(),
                Err(_) if unanswered_pings == MAX_UNANSWERED_PINGS => {
                    return io::Error::new(io::ErrorKind::TimedOut, "the server answers no pings");
                }
                Err(_) => {
                    unanswered_pings += 1;
                    self.send_queue.send_ahead("PING\r\n");
                    continue;
                }
            };
            unanswered_pings = 0;
            match frame {
                Frame::Message(delivery) => {
                    self.received_bytes.fetch_add(delivery.size_bytes() as u64, Ordering::Relaxed);
                    if let Some(handling) = self.hand_over(delivery) {
                        handling.await;
                    }
                }
                Frame::Info(server) => {
                    self.max_payload.store(server.max_payload, Ordering::Relaxed);
                    self.server.send_replace(*server);
                }
                Frame::Ping => self.send_queue.send_ahead("PONG\r\n"),
                // Nothing else reports a missing permission; the call itself just times out.
                Frame::Error(error) => self.note_refusal(error),
                Frame::Pong | Frame::Ok => {}
            }
        }
    }

    fn note_refusal(&self, error: String) {
        let last = lock(&self.last_refusal).replace((Instant::now(), error.clone()));
        if last.is_none_or(|(at, last)| last != error || at.elapsed() > REPEAT_REFUSAL_AFTER) {
            tracing::warn!(%error, "NATS refused an operation");
        }
    }

    /// A message without a handler was on its way when its subscription was dropped.
    fn hand_over(&self, delivery: Delivery) -> Option<BoxFuture<'static, ()>> {
        lock(&self.handlers).as_mut()?.get_mut(&delivery.sid)?(delivery)
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn closed_by_server() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection")
}
