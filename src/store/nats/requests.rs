//! A subscription that drops no request.
//!
//! NATS sends requests as fast as they come, whether or not the listener keeps up. So once the
//! mailbox is half full, large requests lose their bodies, and the listener refuses them. Once it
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
use crate::store::mailbox::Mailbox;
use crate::store::{Listener, Message, Result, SMALL_REQUEST_BYTES};

pub struct Requests {
    pub subject: String,
    pub queue: String,
    /// The link's newest connection.
    pub latest: watch::Receiver<Arc<Connection>>,
    pub stop: CancellationToken,
}

/// One stay in the queue group.
struct Membership {
    connection: Arc<Connection>,
    subscription: Subscription,
    /// The first request that found the mailbox full, and all after it. The first ends the stay,
    /// so this holds only small requests that the server sent before it heard of that.
    overflow: mpsc::UnboundedReceiver<Box<Message>>,
}

impl Requests {
    pub async fn listen(self) -> Result<Listener> {
        let (mailbox, listener) = Mailbox::open();
        let first = self.join(&mailbox)?;
        first.connection.round_trip().await?;
        tokio::spawn(async move {
            tokio::select! {
                () = self.serve(first, &mailbox) => {}
                () = mailbox.abandoned() => {}
            }
        });
        Ok(listener)
    }

    fn join(&self, mailbox: &Mailbox) -> Result<Membership> {
        let (connection, mailbox) = (self.latest.borrow().clone(), mailbox.clone());
        let (set_aside, overflow) = mpsc::unbounded_channel();
        let mut has_overflowed = false;
        let handler = Box::new(move |delivery| {
            let request = lightened(&delivery, has_overflowed || mailbox.is_half_full());
            // No request may overtake one that was set aside.
            let put = if has_overflowed { Err(request.into()) } else { mailbox.try_put(request) };
            if let Err(request) = put {
                has_overflowed = true;
                let _ = set_aside.send(request);
            }
            None
        });
        let subscription =
            connection.socket.subscribe(&self.subject, Some(&self.queue), handler)?;
        Ok(Membership { connection, subscription, overflow })
    }

    async fn serve(&self, first: Membership, mailbox: &Mailbox) {
        let mut next = Some(first);
        while let Some(mut membership) = next {
            // Without an overflow, this ends at the stop or when the connection is lost.
            let unfit = self.stop.run_until_cancelled(membership.overflow.recv()).await.flatten();
            if unfit.is_some() {
                tracing::warn!("requests come too fast, so this node takes none for a moment");
            }
            membership.leave(unfit, mailbox).await;
            next = self.stop.run_until_cancelled(self.join_again(mailbox)).await;
        }
    }

    async fn join_again(&self, mailbox: &Mailbox) -> Membership {
        mailbox.half_empty().await;
        loop {
            match self.join(mailbox) {
                Ok(membership) => return membership,
                Err(_) => sleep(SHORTEST_BACKOFF / 10).await,
            }
        }
    }
}

impl Membership {
    /// Leaves the queue group, and passes on what the server had sent by then.
    async fn leave(self, unfit: Option<Box<Message>>, mailbox: &Mailbox) {
        let Self { connection, mut subscription, mut overflow } = self;
        subscription.unsubscribe();
        // If this fails, the connection is lost or silent, and no more is to be had from it.
        let _ = connection.round_trip().await;
        drop(subscription);
        if let Some(request) = unfit {
            mailbox.put(*request).await;
        }
        while let Some(request) = overflow.recv().await {
            mailbox.put(*request).await;
        }
    }
}

fn lightened(request: &Delivery, is_room_short: bool) -> Message {
    match is_room_short && request.size_bytes() > SMALL_REQUEST_BYTES {
        true => Message { was_emptied: true, ..wire::envelope(request) },
        false => wire::message(request),
    }
}
