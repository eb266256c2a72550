//! One connection to NATS, from its opening to its loss.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_nats::client::traits::Publisher;
use async_nats::message::OutboundMessage;
use async_nats::{
    Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, StatusCode, Subject, Subscriber,
};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::{NatsSettings, likely_fix, wire};
use crate::store::{Message, Result, StoreError, sendable};

/// How long a call waits without any progress.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// Three silent intervals end the connection.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const REPLIES_AT_ONCE: usize = 512;
/// async-nats drops what does not fit a subscription's queue. Ours are emptied at once, but one read
/// can bring all that the server holds for a connection: 64 MB, in messages of under 100 bytes.
const SUBSCRIPTION_CAPACITY: usize = 1 << 20;

/// A request's place in its call, and its reply. The reply is boxed because a channel sets aside
/// room for 32 items, and 40,000 calls may be waiting.
type Reply = (usize, Box<async_nats::Message>);

/// It never reconnects, so what it had queued dies with it.
pub struct Connection {
    pub client: Client,
    /// Replies come to `<inbox>.<call>.<index>`.
    inbox: String,
    calls: Arc<Calls>,
    _sorter: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Calls {
    next: AtomicU64,
    waiting: Mutex<HashMap<u64, mpsc::Sender<Reply>>>,
    lost: CancellationToken,
}

impl Connection {
    /// Tries the addresses in their order.
    pub async fn open(settings: &NatsSettings, urls: &[String], name: &str) -> Result<Self> {
        let options = settings.options(name).await.map_err(|error| {
            StoreError::Unusable(format!("cannot load the credentials: {error}\nCheck --creds."))
        })?;
        let client = without_reconnects(options)
            .retain_servers_order()
            .connection_timeout(PATIENCE)
            .ping_interval(PING_INTERVAL)
            .subscription_capacity(SUBSCRIPTION_CAPACITY)
            .event_callback(|event| async move {
                match event {
                    // The only word of a missing permission; the call itself just times out.
                    Event::ServerError(error) => {
                        tracing::warn!(%error, "NATS refused an operation")
                    }
                    Event::SlowConsumer(_) => {
                        tracing::warn!("messages from NATS come too fast, and some are dropped");
                        // async-nats drops the notices that pile up meanwhile.
                        sleep(PATIENCE).await;
                    }
                    _ => {}
                }
            })
            .connect(urls)
            .await
            .map_err(|error| refusal(settings, &error))?;

        let inbox = client.new_inbox();
        let replies = client.subscribe(format!("{inbox}.*.*")).await.map_err(|_| lost())?;
        let calls = Arc::<Calls>::default();
        let sorter = AbortOnDropHandle::new(tokio::spawn(calls.clone().sort(replies)));
        Ok(Self { client, inbox, calls, _sorter: sorter })
    }

    pub fn is_lost(&self) -> bool {
        self.calls.lost.is_cancelled()
    }

    pub async fn lost(&self) {
        self.calls.lost.cancelled().await;
    }

    pub async fn subscribe(&self, subject: &str, queue: Option<&str>) -> Result<Subscriber> {
        let subscribing = async {
            match queue {
                Some(queue) => self.client.queue_subscribe(subject.to_owned(), queue.into()).await,
                None => self.client.subscribe(subject.to_owned()).await,
            }
        };
        timeout(PATIENCE, subscribing).await.map_err(|_| silent())?.map_err(|error| {
            StoreError::Unavailable(format!("cannot subscribe to {subject}: {error}"))
        })
    }

    /// Returns once the server has handled everything that was sent before.
    pub async fn round_trip(&self) -> Result<()> {
        let mut call = self.calls.start(1);
        self.send(Message::new(self.reply_subject(&call, 0), Bytes::new())).await?;
        let echo = timeout(PATIENCE, call.replies.recv()).await.map_err(|_| silent())?;
        echo.map(drop).ok_or_else(lost)
    }

    /// Queues a message that has passed [`sendable::check`].
    pub async fn send(&self, message: Message) -> Result<()> {
        self.queue(wire::outbound(message)).await
    }

    async fn queue(&self, message: OutboundMessage) -> Result<()> {
        let queued = timeout(PATIENCE, self.client.publish_message(message)).await;
        queued.map_err(|_| silent())?.map_err(|_| lost())
    }

    pub async fn request(&self, message: Message, patience: Duration) -> Result<Message> {
        let mut replies = self.request_all(vec![message], patience, Ok).await;
        replies.pop().expect("one outcome for each message")
    }

    /// Sends all without waiting, then gives what `read` makes of each reply.
    pub async fn request_all<T>(
        &self,
        messages: Vec<Message>,
        patience: Duration,
        read: impl Fn(Message) -> Result<T>,
    ) -> Vec<Result<T>> {
        let mut call = self.calls.start(messages.len());
        let mut outcomes: Vec<_> = messages.iter().map(|_| None).collect();
        let exchange = async {
            let mut awaited = 0;
            for (index, mut message) in messages.into_iter().enumerate() {
                message.reply = None;
                if let Err(error) = sendable::check(&message, self.client.max_payload()) {
                    outcomes[index] = Some(Err(error));
                    continue;
                }
                message.reply = Some(self.reply_subject(&call, index));
                self.send(message).await?;
                awaited += 1;
            }
            let mut replies = Vec::new();
            while awaited > 0 {
                let arrival = call.replies.recv_many(&mut replies, awaited);
                if timeout(patience, arrival).await.map_err(|_| silent())? == 0 {
                    return Err(lost());
                }
                for (index, reply) in replies.drain(..) {
                    let Some(outcome @ None) = outcomes.get_mut(index) else { continue };
                    let reply = wire::inbound(*reply);
                    *outcome = Some(match reply.no_responders {
                        true => Err(StoreError::NoResponders),
                        false => read(reply),
                    });
                    awaited -= 1;
                }
            }
            Ok(())
        };
        let failure = exchange.await.err();
        let unanswered = || Err(failure.clone().unwrap_or_else(silent));
        outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(unanswered)).collect()
    }

    /// Sends all with one reply subject, since the server searches its subscriptions anew for each
    /// subject that it has not seen. `read` gets the replies, and cannot tell whose each one is.
    pub async fn request_together(
        &self,
        messages: Vec<Message>,
        mut read: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut awaited, max_payload) = (messages.len(), self.client.max_payload());
        messages.iter().try_for_each(|message| sendable::check(message, max_payload))?;
        let mut call = self.calls.start(awaited);
        let reply = Some(Subject::from(self.reply_subject(&call, 0)));
        for message in messages {
            self.queue(OutboundMessage { reply: reply.clone(), ..wire::outbound(message) }).await?;
        }
        // After a refusal it still waits for the others, so that no retry overtakes them.
        let (mut replies, mut outcome) = (Vec::new(), Ok(()));
        while awaited > 0 {
            let arrival = call.replies.recv_many(&mut replies, awaited);
            match timeout(PATIENCE, arrival).await.map_err(|_| silent())? {
                0 => return Err(lost()),
                count => awaited -= count,
            }
            for (_, reply) in replies.drain(..) {
                outcome = outcome.and_then(|()| match reply.status {
                    Some(StatusCode::NO_RESPONDERS) => Err(StoreError::NoResponders),
                    _ => read(&reply.payload),
                });
            }
        }
        outcome
    }

    fn reply_subject(&self, call: &Call<'_>, index: usize) -> String {
        use std::fmt::Write;
        let mut subject = String::with_capacity(self.inbox.len() + 24);
        let _ = write!(subject, "{}.{}.{index}", self.inbox, call.id);
        subject
    }
}

/// async-nats cannot be told not to reconnect, and afterwards it would send what it had queued.
/// It does ask which server to try before each round, so the second question unwinds its task.
/// That prints nothing, closes the socket and ends every subscription.
fn without_reconnects(options: ConnectOptions) -> ConnectOptions {
    let asked_before = AtomicBool::new(false);
    options.reconnect_to_server_callback(move |_, _| {
        if asked_before.swap(true, Ordering::Relaxed) {
            std::panic::resume_unwind(Box::new("the connection is lost"));
        }
        std::future::ready(None)
    })
}

impl Calls {
    fn start(&self, replies: usize) -> Call<'_> {
        let id = self.next.fetch_add(1, Ordering::Relaxed);
        let (sender, replies) = mpsc::channel(replies.max(1));
        let mut waiting = self.waiting();
        if !self.lost.is_cancelled() {
            waiting.insert(id, sender);
        }
        Call { id, replies, calls: self }
    }

    /// Hands each reply to its call, and fails those that are left when the connection ends.
    async fn sort(self: Arc<Self>, replies: Subscriber) {
        let mut replies = replies.ready_chunks(REPLIES_AT_ONCE);
        while let Some(replies) = replies.next().await {
            let waiting = self.waiting();
            for reply in replies {
                if let Some((id, index)) = addressee(&reply.subject)
                    && let Some(call) = waiting.get(&id)
                {
                    let _ = call.try_send((index, reply.into()));
                }
            }
        }
        self.lost.cancel();
        self.waiting().clear();
    }

    fn waiting(&self) -> MutexGuard<'_, HashMap<u64, mpsc::Sender<Reply>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn addressee(subject: &str) -> Option<(u64, usize)> {
    let mut tokens = subject.rsplit('.');
    let index = tokens.next()?.parse().ok()?;
    Some((tokens.next()?.parse().ok()?, index))
}

struct Call<'a> {
    id: u64,
    replies: mpsc::Receiver<Reply>,
    calls: &'a Calls,
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.calls.waiting().remove(&self.id);
    }
}

pub fn lost() -> StoreError {
    StoreError::Unavailable("there is no connection to NATS".into())
}

pub fn silent() -> StoreError {
    StoreError::Unavailable("NATS did not answer in time".into())
}

fn refusal(settings: &NatsSettings, error: &ConnectError) -> StoreError {
    let (urls, fix) = (settings.urls.join(", "), likely_fix(error));
    let message = format!("cannot connect to NATS at {urls}: {error}\n{fix}");
    match error.kind() {
        ConnectErrorKind::Dns | ConnectErrorKind::TimedOut | ConnectErrorKind::Io
            if !error.to_string().to_lowercase().contains("certificate") =>
        {
            StoreError::Unavailable(message)
        }
        _ => StoreError::Unusable(message),
    }
}
