//! A subscription that drops no request.
//!
//! NATS sends requests as fast as they come, whether or not the listener keeps up. So once the
//! mailbox is half full, large requests lose their bodies, and the listener refuses them. Once it
//! is full, the subscription leaves its queue group for a while. The server then gives requests to
//! other nodes, or tells their senders that nobody listens.

use std::sync::Arc;

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::connection::Connection;
use super::link::SHORTEST_BACKOFF;
use super::wire;
use crate::store::mailbox::Mailbox;
use crate::store::{Listener, Message, Result, SMALL_REQUEST_BYTES};

pub struct Requests {
    pub subject: String,
    pub queue: String,
    /// The link's newest connection.
    pub latest: watch::Receiver<Arc<Connection>>,
    pub stop: CancellationToken,
}

struct Subscription {
    connection: Arc<Connection>,
    messages: Subscriber,
}

impl Requests {
    pub async fn listen(self) -> Result<Listener> {
        let (first, (mailbox, listener)) = (self.subscribe().await?, Mailbox::open());
        tokio::spawn(async move {
            tokio::select! {
                () = self.forward(first, &mailbox) => {}
                () = mailbox.abandoned() => {}
            }
        });
        Ok(listener)
    }

    async fn subscribe(&self) -> Result<Subscription> {
        let connection = self.latest.borrow().clone();
        let messages = connection.subscribe(&self.subject, Some(&self.queue)).await?;
        connection.round_trip().await?;
        Ok(Subscription { connection, messages })
    }

    async fn forward(&self, first: Subscription, mailbox: &Mailbox) {
        let mut next = Some(first);
        while let Some(mut subscription) = next {
            let overflow = self.stop.run_until_cancelled(subscription.fill(mailbox)).await;
            subscription.end(overflow.flatten(), mailbox).await;
            next = self.stop.run_until_cancelled(self.subscribe_again(mailbox)).await;
        }
    }

    async fn subscribe_again(&self, mailbox: &Mailbox) -> Subscription {
        mailbox.half_empty().await;
        loop {
            match self.subscribe().await {
                Ok(subscription) => return subscription,
                Err(_) => sleep(SHORTEST_BACKOFF / 10).await,
            }
        }
    }
}

impl Subscription {
    /// Returns the first request that does not fit, or nothing once the connection is lost.
    async fn fill(&mut self, mailbox: &Mailbox) -> Option<Message> {
        loop {
            let request = lightened(self.messages.next().await?, mailbox);
            if let Err(request) = mailbox.try_put(request) {
                tracing::warn!("requests come too fast, so this node takes none for a moment");
                return Some(*request);
            }
        }
    }

    /// Leaves the queue group, and passes on what the server had sent by then.
    async fn end(mut self, overflow: Option<Message>, mailbox: &Mailbox) {
        // async-nats forgets a subscription before the server has heard of its end, even in `drain`,
        // and drops what is on its way. The server takes a count of more than nine digits for "now",
        // while async-nats goes on counting.
        let _ = self.messages.unsubscribe_after(u64::MAX).await;
        let _ = self.connection.round_trip().await;
        let _ = self.messages.unsubscribe().await;
        if let Some(request) = overflow {
            mailbox.put(request).await;
        }
        while let Some(request) = self.messages.next().await {
            mailbox.put(lightened(request, mailbox)).await;
        }
    }
}

fn lightened(request: async_nats::Message, mailbox: &Mailbox) -> Message {
    let is_kept = request.length <= SMALL_REQUEST_BYTES || !mailbox.is_half_full();
    match wire::inbound(request) {
        whole if is_kept => whole,
        Message { subject, reply, .. } => {
            Message { subject, reply, was_emptied: true, ..Message::default() }
        }
    }
}
