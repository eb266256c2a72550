//! What waits to be written to the socket, bounded in bytes and gathered into batches.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::Mutex;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use super::{PATIENCE, lock, lost, silent};
use crate::store::nats::wire;
use crate::store::{Message, Result};

const MAX_BYTES: usize = 32 << 20;
/// A batch takes no more frames once it has this size, so that a ping never waits long behind it.
const BATCH_BYTES: usize = 64 << 10;
/// A body of this size is written from where it is, and not copied into its batch.
const LARGE_BODY_BYTES: usize = 16 << 10;
/// The most that a verb, two sizes, the spaces and the line ends add to a message.
const FRAMING_BYTES: usize = 32;

pub struct Outbox {
    queue: Mutex<Queue>,
    room_bytes: Semaphore,
    has_work: Notify,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    owes_ping: bool,
    owes_pong: bool,
}

/// Whole frames, so that a ping can go between any two batches.
#[derive(Default)]
struct Batch {
    frames: Vec<u8>,
    /// The body of the last frame, if it is large.
    large_body: Option<Bytes>,
    /// What its messages took from `room_bytes`.
    reserved_bytes: usize,
}

impl Outbox {
    pub fn new() -> Self {
        let room_bytes = Semaphore::new(MAX_BYTES);
        Self { queue: Mutex::default(), room_bytes, has_work: Notify::new() }
    }

    /// Waits a while for room. After an error, none of the message is sent.
    pub async fn publish(&self, message: &Message, reply: Option<&str>) -> Result<()> {
        let Message { subject, headers, body, .. } = message;
        let header_bytes = headers.iter().next().map(|_| headers.wire_bytes());
        let total_bytes = header_bytes.unwrap_or(0) + body.len();
        let line_bytes = FRAMING_BYTES + subject.len() + reply.map_or(0, str::len);
        let reserved_bytes = (line_bytes + total_bytes).min(MAX_BYTES);
        let room = timeout(PATIENCE, self.room_bytes.acquire_many(reserved_bytes as u32)).await;
        room.map_err(|_| silent())?.map_err(|_| lost())?.forget();

        self.append(|batch| {
            batch.reserved_bytes += reserved_bytes;
            let frames = &mut batch.frames;
            frames.extend_from_slice(if header_bytes.is_some() { b"HPUB " } else { b"PUB " });
            frames.extend_from_slice(subject.as_bytes());
            if let Some(reply) = reply {
                frames.push(b' ');
                frames.extend_from_slice(reply.as_bytes());
            }
            for size in header_bytes.into_iter().chain([total_bytes]) {
                frames.push(b' ');
                frames.extend_from_slice(itoa::Buffer::new().format(size).as_bytes());
            }
            frames.extend_from_slice(b"\r\n");
            if header_bytes.is_some() {
                wire::write_headers(headers, frames);
            }
            if body.len() >= LARGE_BODY_BYTES {
                batch.large_body = Some(body.clone());
            } else {
                frames.extend_from_slice(body);
                frames.extend_from_slice(b"\r\n");
            }
        });
        Ok(())
    }

    /// Queues a `SUB` or an `UNSUB` in its turn. These need no room, since a subscription has only
    /// one of each, and sends the second when it is dropped and cannot wait.
    pub fn command(&self, line: &str) {
        self.append(|batch| batch.frames.extend_from_slice(line.as_bytes()));
    }

    /// Goes ahead of all that is queued.
    pub fn ping(&self) {
        lock(&self.queue).owes_ping = true;
        self.has_work.notify_one();
    }

    /// Goes ahead of all that is queued, or the server would take a busy node for a dead one.
    pub fn pong(&self) {
        lock(&self.queue).owes_pong = true;
        self.has_work.notify_one();
    }

    /// Drops what is queued, and fails every `publish` from here on.
    pub fn close(&self) {
        self.room_bytes.close();
        lock(&self.queue).batches.clear();
    }

    fn append(&self, write: impl FnOnce(&mut Batch)) {
        let mut queue = lock(&self.queue);
        let is_open = |it: &&mut Batch| it.large_body.is_none() && it.frames.len() < BATCH_BYTES;
        if let Some(batch) = queue.batches.back_mut().filter(is_open) {
            // The writer was woken when this batch was begun.
            return write(batch);
        }
        let mut batch = Batch { frames: Vec::with_capacity(1024), ..Batch::default() };
        write(&mut batch);
        queue.batches.push_back(batch);
        drop(queue);
        self.has_work.notify_one();
    }

    /// Writes whatever is queued, until that fails.
    pub async fn write_to(&self, mut socket: impl AsyncWrite + Unpin) -> io::Error {
        let writing = async {
            loop {
                while let Some(Batch { frames, large_body, reserved_bytes }) = self.next_batch() {
                    let line_end = if large_body.is_some() { "\r\n" } else { "" }.as_bytes();
                    let rest = large_body.unwrap_or_default().chain(line_end);
                    socket.write_all_buf(&mut frames.as_slice().chain(rest)).await?;
                    self.room_bytes.add_permits(reserved_bytes);
                }
                // TLS holds back what the socket did not take at once.
                socket.flush().await?;
                self.has_work.notified().await;
            }
        };
        let Err(error): io::Result<Infallible> = writing.await;
        error
    }

    fn next_batch(&self) -> Option<Batch> {
        let mut queue = lock(&self.queue);
        let urgent = if std::mem::take(&mut queue.owes_pong) {
            b"PONG\r\n"
        } else if std::mem::take(&mut queue.owes_ping) {
            b"PING\r\n"
        } else {
            return queue.batches.pop_front();
        };
        Some(Batch { frames: urgent.into(), ..Batch::default() })
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_outbox_refuses_messages_and_lets_a_pong_pass_them() {
        let (outbox, message) = (Outbox::new(), Message::new("a".into(), vec![b'x'; 1 << 20]));
        for _ in 0..31 {
            outbox.publish(&message, None).await.unwrap();
        }
        assert_eq!(outbox.publish(&message, None).await, Err(silent()));

        let (socket, mut server) = tokio::io::duplex(64 << 10);
        let expected = [b"UB a 1048576\r\n", &*message.body, b"\r\nPONG\r\nPUB a"].concat();
        let serve = async {
            assert_eq!(server.read_u8().await.unwrap(), b'P');
            outbox.pong();
            let mut read = vec![0; expected.len()];
            server.read_exact(&mut read).await.unwrap();
            assert!(read == expected, "the pong comes right behind the frame that was begun");
            assert_eq!(outbox.publish(&message, None).await, Ok(()));
        };
        tokio::select! {
            error = outbox.write_to(socket) => panic!("{error}"),
            () = serve => {}
        }
    }
}
