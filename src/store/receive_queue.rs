//! The messages that have arrived for one listener, bounded in bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{Listener, Message};

/// As much as a server by default holds for a slow client (`max_pending`).
const MAX_BYTES: usize = 64 << 20;
/// About what a message takes up beside its text.
const OVERHEAD_BYTES: usize = 192;
/// Gaps have room of their own, so that a queue which is full of messages still takes them.
const MAX_GAPS: usize = 1024;

#[derive(Clone)]
pub struct ReceiveQueue {
    messages: mpsc::UnboundedSender<(Message, OwnedSemaphorePermit)>,
    room_bytes: Arc<Semaphore>,
    room_for_gaps: Arc<Semaphore>,
    dropped: Arc<AtomicU64>,
}

impl ReceiveQueue {
    /// The listener ends once the queue is dropped and empty.
    pub fn open() -> (Self, Listener) {
        Self::with_room(MAX_BYTES)
    }

    /// For the store in memory, whose server cannot be made to wait for a listener.
    #[cfg(test)]
    pub fn never_full() -> (Self, Listener) {
        Self::with_room(Semaphore::MAX_PERMITS)
    }

    fn with_room(bytes: usize) -> (Self, Listener) {
        let (messages, mut receiver) = mpsc::unbounded_channel();
        let listener = stream::poll_fn(move |context| receiver.poll_recv(context));
        let room_bytes = Arc::new(Semaphore::new(bytes));
        let room_for_gaps = Arc::new(Semaphore::new(MAX_GAPS));
        let queue = Self { messages, room_bytes, room_for_gaps, dropped: Arc::default() };
        (queue, listener.map(|(message, _room)| message).boxed())
    }

    /// Drops the message if the listener has fallen too far behind.
    pub fn offer(&self, message: Message) {
        let Err(message) = self.try_put(message) else { return };
        let dropped = self.dropped.fetch_add(1, Ordering::Relaxed) + 1;
        if dropped.is_power_of_two() {
            let subject = message.subject;
            tracing::warn!(subject, dropped, "messages come too fast, and some are dropped");
        }
    }

    /// Gives the message back if there is no room for it.
    pub fn try_put(&self, message: Message) -> Result<(), Box<Message>> {
        match self.room_bytes.clone().try_acquire_many_owned(cost(&message)) {
            Ok(room) => _ = self.messages.send((message, room)),
            Err(_) => return Err(message.into()),
        }
        Ok(())
    }

    /// Queues [`Message::gap`] at once. If `MAX_GAPS` gaps are unread, they stand for this gap too,
    /// since the listener will read them after this outage.
    pub fn put_gap(&self) {
        if let Ok(room) = self.room_for_gaps.clone().try_acquire_owned() {
            let _ = self.messages.send((Message::gap(), room));
        }
    }

    /// Waits for room, or until the listener is dropped.
    pub async fn put(&self, message: Message) {
        if let Ok(room) = self.room_bytes.clone().acquire_many_owned(cost(&message)).await {
            let _ = self.messages.send((message, room));
        }
    }

    pub fn is_half_full(&self) -> bool {
        self.room_bytes.available_permits() < MAX_BYTES / 2
    }

    pub async fn half_empty(&self) {
        let _ = self.room_bytes.acquire_many(MAX_BYTES as u32 / 2).await;
    }

    pub fn is_abandoned(&self) -> bool {
        self.messages.is_closed()
    }

    pub async fn abandoned(&self) {
        self.messages.closed().await;
    }
}

fn cost(Message { subject, reply, headers, body, .. }: &Message) -> u32 {
    let subjects = subject.len() + reply.as_ref().map_or(0, String::len);
    (OVERHEAD_BYTES + subjects + headers.wire_bytes() + body.len()).min(MAX_BYTES) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_takes_a_gap_and_holds_nobody_up_once_it_is_abandoned() {
        let (queue, mut listener) = ReceiveQueue::open();
        let largest = Message::new("a".into(), vec![0; MAX_BYTES]);
        queue.offer(largest.clone());
        assert!(queue.try_put(Message::new("b".into(), "")).is_err());
        queue.put_gap();
        assert_eq!(listener.next().await.unwrap().subject, "a");
        assert!(listener.next().await.unwrap().is_gap());

        queue.offer(largest.clone());
        tokio::join!(biased; queue.put(largest), async { drop(listener) });
        assert!(!queue.is_half_full());
    }
}
