//! The bounded queue behind a listener.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{Listener, Message};

const MAX_MESSAGES: usize = 16 * 1024;
const MAX_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Mailbox {
    messages: mpsc::Sender<(Message, OwnedSemaphorePermit)>,
    room_bytes: Arc<Semaphore>,
}

impl Mailbox {
    pub fn open() -> (Self, Listener) {
        let (messages, mut receiver) = mpsc::channel(MAX_MESSAGES);
        let listener = stream::poll_fn(move |context| receiver.poll_recv(context));
        let mailbox = Self { messages, room_bytes: Arc::new(Semaphore::new(MAX_BYTES)) };
        (mailbox, listener.map(|(message, _room)| message).boxed())
    }

    /// Drops the message if the listener has fallen too far behind.
    pub fn offer(&self, message: Message) {
        let bytes = message.body.len() + message.headers.wire_bytes();
        let room = self.room_bytes.clone().try_acquire_many_owned(bytes.min(MAX_BYTES) as u32);
        if let Ok(room) = room {
            let _ = self.messages.try_send((message, room));
        }
    }

    pub fn is_abandoned(&self) -> bool {
        self.messages.is_closed()
    }

    pub async fn abandoned(&self) {
        self.messages.closed().await;
    }
}
