//! Requests and their replies, on one socket.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;
use ulid::Ulid;

use super::acks::Acks;
use super::socket::{Address, CALL_TIMEOUT, Delivery, Socket, Subscription, lock};
use super::{NatsSettings, api, wire};
use crate::store::{Message, Messages, Result, StoreError, disconnected, sendable, timed_out};

/// A request's index in its call, and its reply. The reply is boxed because a channel sets aside
/// room for 32 items, and 40,000 calls may be waiting.
type Reply = (usize, Box<Delivery>);

/// A reply that is late behind so many bytes of others is not lost, and is awaited once more.
const BUSY_BYTES: u64 = 1 << 20;
/// Time for all that a node may have asked for, on a link of 100 Mbit/s.
const MOST_WAITS: u32 = 5;

/// A limit on messages that the server does not know of, such as that of a leaf node's hub.
/// All connections of a node share it.
#[derive(Clone)]
pub struct PayloadLimit(Arc<AtomicUsize>);

impl Default for PayloadLimit {
    fn default() -> Self {
        Self(Arc::new(usize::MAX.into()))
    }
}

impl PayloadLimit {
    pub fn set(&self, bytes: Option<usize>) {
        self.0.store(bytes.unwrap_or(usize::MAX), Ordering::Relaxed);
    }
}

/// A connection ends with its socket, which never reconnects.
pub struct Connection {
    pub socket: Socket,
    payload_limit: PayloadLimit,
    inbox_prefix: String,
    /// Replies come to `<inbox>.<call>.<index>`.
    inbox: String,
    calls: Arc<Calls>,
    _replies: Subscription,
}

struct Calls {
    next: AtomicU64,
    /// `None` once the socket is lost.
    waiting: Mutex<Option<HashMap<u64, Waiter>>>,
}

enum Waiter {
    ForEach(mpsc::Sender<Reply>),
    ForAll(watch::Sender<Acks>),
}

impl Connection {
    /// Tries the addresses in their order.
    pub async fn open(
        settings: &NatsSettings,
        addresses: &[Address],
        name: &str,
        payload_limit: PayloadLimit,
    ) -> Result<Self> {
        let socket = Socket::open(settings, addresses, name).await?;
        let inbox_prefix = settings.inbox_prefix.as_deref().unwrap_or("_INBOX").to_owned();
        let inbox = unique_subject(&inbox_prefix);
        let waiting = Mutex::new(Some(HashMap::new()));
        let calls = Arc::new(Calls { next: AtomicU64::new(0), waiting });
        // The socket drops its handlers when it is lost, which fails all calls.
        let routed = scopeguard::guard(calls.clone(), |calls| drop(lock(&calls.waiting).take()));
        let handler = Box::new(move |reply| {
            routed.pass_on(reply);
            None
        });
        let replies = socket.subscribe(&format!("{inbox}.*.*"), None, handler)?;
        Ok(Self { socket, payload_limit, inbox_prefix, inbox, calls, _replies: replies })
    }

    /// The limit on the headers and body of one message.
    pub fn max_payload(&self) -> usize {
        self.socket.max_payload().min(self.payload_limit.0.load(Ordering::Relaxed))
    }

    pub fn new_inbox(&self) -> String {
        unique_subject(&self.inbox_prefix)
    }

    /// Returns once the server has handled everything that was sent before.
    pub async fn round_trip(&self) -> Result<()> {
        let mut call = self.calls.start(1);
        self.send(Message::new(self.reply_subject(&call, 0), Bytes::new())).await?;
        call.receive(1, CALL_TIMEOUT).await.map(drop)
    }

    /// Queues a message that has passed [`sendable::check`].
    pub async fn send(&self, message: Message) -> Result<()> {
        self.socket.send(&message, message.reply.as_deref()).await
    }

    pub async fn request(&self, message: Message, wait: Duration) -> Result<Message> {
        let mut replies = self.request_all(vec![message], wait, |it| Ok(wire::message(it))).await;
        replies.pop().expect("one outcome for each message")
    }

    /// For a request whose reply may be large, and may come behind other large ones.
    pub async fn fetch(&self, message: Message) -> Result<Box<Delivery>> {
        sendable::check(&message, self.max_payload())?;
        let mut call = self.calls.start(1);
        self.socket.send(&message, Some(&self.reply_subject(&call, 0))).await?;
        for _ in 0..MOST_WAITS {
            let received = self.socket.received_bytes();
            match call.receive(1, CALL_TIMEOUT).await {
                Ok(mut replies) => return Ok(replies.remove(0).1),
                Err(_) if self.socket.received_bytes() > received + BUSY_BYTES => {}
                Err(error) => return Err(error),
            }
        }
        Err(timed_out())
    }

    /// Returns the bodies of the first `most` replies that come within that time.
    pub async fn gather(
        &self,
        message: Message,
        most: usize,
        wait: Duration,
    ) -> Result<Vec<Bytes>> {
        let (mut call, mut bodies) = (self.calls.start(most), Vec::new());
        self.socket.send(&message, Some(&self.reply_subject(&call, 0))).await?;
        let _ = timeout(wait, async {
            while bodies.len() < most
                && let Some((_, reply)) = call.replies.recv().await
                && !wire::is_no_responders(&reply)
            {
                bodies.push(reply.compact_body());
            }
        })
        .await;
        if self.socket.is_lost() { Err(disconnected()) } else { Ok(bodies) }
    }

    /// Whether any call still waits for a reply.
    pub fn has_calls(&self) -> bool {
        lock(&self.calls.waiting).as_ref().is_some_and(|waiting| !waiting.is_empty())
    }

    /// Sends all messages without waiting, then returns what `read` makes of each reply.
    pub async fn request_all<T>(
        &self,
        messages: Vec<Message>,
        wait: Duration,
        read: impl Fn(&Delivery) -> Result<T>,
    ) -> Vec<Result<T>> {
        let mut call = self.calls.start(messages.len());
        let mut outcomes: Vec<_> = messages.iter().map(|_| None).collect();
        let exchange = async {
            let mut awaited = 0;
            for (index, mut message) in messages.into_iter().enumerate() {
                message.reply = None;
                if let Err(error) = sendable::check(&message, self.max_payload()) {
                    outcomes[index] = Some(Err(error));
                    continue;
                }
                self.socket.send(&message, Some(&self.reply_subject(&call, index))).await?;
                awaited += 1;
            }
            while awaited > 0 {
                for (index, reply) in call.receive(awaited, wait).await? {
                    let Some(outcome @ None) = outcomes.get_mut(index) else { continue };
                    *outcome = Some(answered(&reply).and_then(&read));
                    awaited -= 1;
                }
            }
            Ok(())
        };
        let failure = exchange.await.err();
        let unanswered = || Err(failure.clone().unwrap_or_else(timed_out));
        outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(unanswered)).collect()
    }

    /// Sends all messages with one reply subject, which spares the server a search of its
    /// subscriptions for each new subject. So nothing tells which message a reply is for.
    pub async fn send_together(
        &self,
        messages: Messages<'_>,
    ) -> Result<Call<watch::Receiver<Acks>>> {
        let (max_payload, (sender, acks)) = (self.max_payload(), Acks::expect(messages.len()));
        let call = self.calls.register(Waiter::ForAll(sender), acks);
        let reply = self.reply_subject(&call, 0);
        for message in messages {
            sendable::check(&message, max_payload)?;
            self.socket.send(&message, Some(&reply)).await?;
        }
        Ok(call)
    }

    fn reply_subject<R>(&self, call: &Call<R>, index: usize) -> String {
        use std::fmt::Write;
        let mut subject = String::with_capacity(self.inbox.len() + 24);
        let _ = write!(subject, "{}.{}.{index}", self.inbox, call.id);
        subject
    }
}

fn answered(reply: &Delivery) -> Result<&Delivery> {
    if wire::is_no_responders(reply) { Err(StoreError::NoResponders) } else { Ok(reply) }
}

fn unique_subject(prefix: &str) -> String {
    format!("{prefix}.{}", Ulid::generate())
}

impl Calls {
    fn start(self: &Arc<Self>, requests: usize) -> Call<mpsc::Receiver<Reply>> {
        let (sender, replies) = mpsc::channel(requests.max(1));
        self.register(Waiter::ForEach(sender), replies)
    }

    fn register<R>(self: &Arc<Self>, waiter: Waiter, replies: R) -> Call<R> {
        let id = self.next.fetch_add(1, Ordering::Relaxed);
        if let Some(waiting) = &mut *lock(&self.waiting) {
            waiting.insert(id, waiter);
        }
        Call { id, replies, calls: self.clone() }
    }

    /// Hands a reply to its call.
    fn pass_on(&self, reply: Delivery) {
        if let Some((id, index)) = addressee(reply.subject())
            && let Some(waiting) = &*lock(&self.waiting)
            && let Some(waiter) = waiting.get(&id)
        {
            match waiter {
                // A call has room for one reply to each request, and wants no more.
                Waiter::ForEach(call) => _ = call.try_send((index, reply.into())),
                Waiter::ForAll(acks) => {
                    let ack = answered(&reply).and_then(|it| api::read_ack(it.body())?.new_seq());
                    acks.send_if_modified(|acks| acks.add(ack));
                }
            }
        }
    }
}

fn addressee(subject: &[u8]) -> Option<(u64, usize)> {
    let mut tokens = str::from_utf8(subject).ok()?.rsplit('.');
    let index = tokens.next()?.parse().ok()?;
    Some((tokens.next()?.parse().ok()?, index))
}

pub struct Call<R> {
    id: u64,
    replies: R,
    calls: Arc<Calls>,
}

impl Call<watch::Receiver<Acks>> {
    pub async fn last_sequence(mut self) -> Result<u64> {
        Acks::last_sequence(&mut self.replies).await
    }
}

impl Call<mpsc::Receiver<Reply>> {
    /// Waits for at least one reply, and returns up to `most` of them.
    async fn receive(&mut self, most: usize, wait: Duration) -> Result<Vec<Reply>> {
        let mut replies = Vec::new();
        timeout(wait, self.replies.recv_many(&mut replies, most)).await.map_err(|_| timed_out())?;
        if replies.is_empty() { Err(disconnected()) } else { Ok(replies) }
    }
}

impl<R> Drop for Call<R> {
    fn drop(&mut self) {
        if let Some(waiting) = &mut *lock(&self.calls.waiting) {
            waiting.remove(&self.id);
        }
    }
}
