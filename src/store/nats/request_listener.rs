//! A subscription that drops no request.
//!
//! NATS sends requests as fast as they come, whether or not the listener keeps up. So once the
//! queue is half full, large requests lose their bodies, and the listener refuses them. Once it
//! is full, the subscription leaves its queue group for a while. The server then gives requests to
//! other nodes, or tells their senders that nobody listens.

use std::sync::Arc;

use tokio::sync::{mpsc, watch};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::connection::Connection;
use super::link::SHORTEST_BACKOFF;
use super::socket::{Delivery, Subscription};
use super::wire;
use crate::store::receive_queue::ReceiveQueue;
use crate::store::{Listener, Message, Result, SMALL_REQUEST_BYTES};

pub struct RequestListener {
    pub subject: String,
    pub group: String,
    /// The link's newest connection.
    pub latest: watch::Receiver<Arc<Connection>>,
    pub stop: CancellationToken,
}

/// One subscription to the queue group, from joining to leaving.
struct Membership {
    connection: Arc<Connection>,
    subscription: Subscription,
    /// The first request that found the queue full, and all after it. That first request makes the
    /// listener leave, so this holds only small requests that the server had sent by then.
    overflow: mpsc::UnboundedReceiver<Box<Message>>,
}

impl RequestListener {
    pub async fn listen(self) -> Result<Listener> {
        let (queue, listener) = ReceiveQueue::open();
        let first = self.join(&queue)?;
        first.connection.round_trip().await?;
        tokio::spawn(async move {
            tokio::select! {
                () = self.serve(first, &queue) => {}
                () = queue.abandoned() => {}
            }
        });
        Ok(listener)
    }

    fn join(&self, queue: &ReceiveQueue) -> Result<Membership> {
        let (connection, queue) = (self.latest.borrow().clone(), queue.clone());
        let (set_aside, overflow) = mpsc::unbounded_channel();
        let mut has_overflowed = false;
        let handler = Box::new(move |delivery| {
            let request = emptied_if_large(&delivery, has_overflowed || queue.is_half_full());
            // No request may overtake one that was set aside.
            let put = if has_overflowed { Err(request.into()) } else { queue.try_put(request) };
            if let Err(request) = put {
                has_overflowed = true;
                let _ = set_aside.send(request);
            }
            None
        });
        let subscription =
            connection.socket.subscribe(&self.subject, Some(&self.group), handler)?;
        Ok(Membership { connection, subscription, overflow })
    }

    async fn serve(&self, first: Membership, queue: &ReceiveQueue) {
        let mut next = Some(first);
        while let Some(mut membership) = next {
            // Without an overflow, this ends at the stop or when the connection is lost.
            let overflowing =
                self.stop.run_until_cancelled(membership.overflow.recv()).await.flatten();
            if overflowing.is_some() {
                tracing::warn!("requests come too fast, so this node takes none for a moment");
            }
            membership.leave(overflowing, queue).await;
            next = self.stop.run_until_cancelled(self.join_again(queue)).await;
        }
    }

    async fn join_again(&self, queue: &ReceiveQueue) -> Membership {
        queue.half_empty().await;
        loop {
            match self.join(queue) {
                Ok(membership) => return membership,
                Err(_) => sleep(SHORTEST_BACKOFF / 10).await,
            }
        }
    }
}

impl Membership {
    /// Leaves the queue group, and passes on what the server had sent by then.
    async fn leave(self, overflowing: Option<Box<Message>>, queue: &ReceiveQueue) {
        let Self { connection, mut subscription, mut overflow } = self;
        subscription.unsubscribe();
        // If this fails, the connection is lost or silent, and will deliver nothing more.
        let _ = connection.round_trip().await;
        drop(subscription);
        if let Some(request) = overflowing {
            queue.put(*request).await;
        }
        while let Some(request) = overflow.recv().await {
            queue.put(*request).await;
        }
    }
}

fn emptied_if_large(request: &Delivery, is_room_short: bool) -> Message {
    match is_room_short && request.size_bytes() > SMALL_REQUEST_BYTES {
        true => Message { was_emptied: true, ..wire::envelope(request) },
        false => wire::message(request),
    }
}
