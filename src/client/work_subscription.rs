//! A worker's requests and their replies. No request that reaches the worker goes unanswered.

use std::time::Duration;

use async_nats::{HeaderMap, Message, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::runtime::Handle;
use tokio::time::timeout;
use ulid::Ulid;

use super::{Client, Error, Failure};
use crate::model::FunctionName;
use crate::protocol::{header, max_result_bytes};

/// Each queue group gets its own copy of a run, so all workers of a function must share one.
const QUEUE_GROUP: &str = "workers";

/// How long the server may take to confirm that it sends no more requests, which is one round trip.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// A worker's subscription in its queue group. Dropping it hands back the requests not yet taken.
pub(super) struct WorkSubscription {
    client: Client,
    /// `None` once the worker has unsubscribed.
    subscriber: Option<Subscriber>,
}

impl WorkSubscription {
    pub async fn join(client: &Client, function: &FunctionName) -> Result<Self, Error> {
        let subscribed =
            client.nats.queue_subscribe(client.names.work(function), QUEUE_GROUP.into()).await;
        let subscriber = Some(subscribed.map_err(Error::nats)?);
        Ok(Self { client: client.clone(), subscriber })
    }

    /// `None` once the connection is closed for good. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<(Message, Reply)> {
        loop {
            let request = self.subscriber.as_mut()?.next().await?;
            if let Some(to) = request.reply.clone() {
                let nats = self.client.nats.clone();
                return Some((request, Reply { nats, to, is_owed: true }));
            }
        }
    }

    /// Leaves the queue group, and hands back every request that the server had sent by then.
    pub async fn leave(&mut self) {
        if let Some(subscriber) = &mut self.subscriber {
            leave(&self.client, subscriber).await;
        }
        self.subscriber = None;
    }
}

impl Drop for WorkSubscription {
    fn drop(&mut self) {
        let Some(mut subscriber) = self.subscriber.take() else { return };
        let client = self.client.clone();
        hand_back_later(async move { leave(&client, &mut subscriber).await });
    }
}

async fn leave(client: &Client, subscriber: &mut Subscriber) {
    let leaving = async {
        // async-nats forgets a subscription before the server has heard of its end, even in
        // `drain`, and drops what is on its way. The server takes a count of more than nine digits
        // for "now". So `u64::MAX` makes it stop at once, while async-nats still delivers the rest.
        subscriber.unsubscribe_after(u64::MAX).await?;
        round_trip(client).await
    };
    let outcome = timeout(LEAVE_TIMEOUT, leaving).await.unwrap_or_else(|late| Err(late.into()));
    if let Err(error) = outcome {
        tracing::warn!(%error, "NATS did not confirm that this worker has left; runs may time out");
    }
    // This ends the stream behind its last request. It fails only on a closed connection, which
    // does the same.
    let _ = subscriber.unsubscribe().await;
    while let Some(request) = subscriber.next().await {
        if let Some(to) = request.reply {
            send(&client.nats, to, Failure::requeue().headers()).await;
        }
    }
}

/// Returns once the server has handled all that was sent before, which `flush` does not wait for.
///
/// A worker may have no inbox: it may publish only replies, and subscribe only to work. So it sends
/// a request to a reply subject that no node listens on, and gets the server's "no responders" on a
/// work subject that no function has, since no function's name holds a `~`.
async fn round_trip(Client { nats, names, .. }: &Client) -> Result<(), async_nats::Error> {
    let (namespace, token) = (names.namespace(), Ulid::generate());
    let inbox = format!("{namespace}.work.~{token}");
    let mut notices = nats.subscribe(inbox.clone()).await?;
    nats.publish_with_reply(format!("{namespace}.replies.nobody"), inbox, "".into()).await?;
    notices.next().await.map(drop).ok_or_else(|| "the connection is closed".into())
}

/// The final reply that a request is owed. Dropping it unsent hands the run back.
pub(super) struct Reply {
    nats: async_nats::Client,
    to: Subject,
    is_owed: bool,
}

impl Reply {
    pub async fn report_progress(&self) {
        let mut headers = HeaderMap::new();
        headers.insert(header::PROGRESS, "1");
        send(&self.nats, self.to.clone(), headers).await;
    }

    pub async fn finish(mut self, headers: HeaderMap, mut body: Bytes) {
        // A reply that NATS refuses would have the run done again. A node keeps less than this, and
        // marks the result as cut.
        if !body.is_empty() {
            body.truncate(max_result_bytes(self.nats.server_info().max_payload) + 1);
        }
        send_with(&self.nats, self.to.clone(), headers, body).await;
        self.is_owed = false;
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if self.is_owed {
            let (nats, to) = (self.nats.clone(), self.to.clone());
            hand_back_later(async move { send(&nats, to, Failure::requeue().headers()).await });
        }
    }
}

async fn send(nats: &async_nats::Client, to: Subject, headers: HeaderMap) {
    send_with(nats, to, headers, Bytes::new()).await;
}

async fn send_with(nats: &async_nats::Client, to: Subject, headers: HeaderMap, body: Bytes) {
    if let Err(error) = nats.publish_with_headers(to, headers, body).await {
        tracing::warn!(%error, "cannot reply to weir, which will try the run again");
    }
}

/// A drop cannot wait, so it leaves the sending to a task.
fn hand_back_later(sending: impl Future<Output = ()> + Send + 'static) {
    match Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn(sending)),
        Err(_) => tracing::warn!("a worker was dropped outside a runtime; its runs will time out"),
    }
}
