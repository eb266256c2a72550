//! What waits to be written to the socket, bounded in bytes and gathered into buffers.

use std::collections::{BTreeSet, VecDeque};
use std::convert::Infallible;
use std::io;
use std::sync::Mutex;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use super::{CALL_TIMEOUT, lock};
use crate::store::nats::wire;
use crate::store::{Message, Result, disconnected, sendable, timed_out};

/// Half of what a server by default holds for a slow client, and room for 31 messages of 1 MiB.
const MAX_BYTES: usize = 32 << 20;
/// A buffer takes no more frames at this size, which a link of 100 Mbit/s sends in 5 ms. So a ping
/// never waits long behind it.
const BUFFER_BYTES: usize = 64 << 10;
/// What the largest round fills.
const SPARE_BUFFERS: usize = 8;
/// A body of a quarter of a buffer or more is written from where it is, and not copied.
const LARGE_BODY_BYTES: usize = 16 << 10;
/// The most that a verb, two sizes, the spaces and the line ends add to a message.
const FRAMING_BYTES: usize = 32;

pub struct SendQueue {
    queue: Mutex<Queue>,
    room_bytes: Semaphore,
    has_work: Notify,
}

#[derive(Default)]
struct Queue {
    buffers: VecDeque<Buffer>,
    /// Buffers that have been written. Using them again spares growing new ones.
    spare: Vec<Vec<u8>>,
    /// A ping and a pong at most, since a second one of either would say nothing new.
    urgent: BTreeSet<&'static str>,
}

/// Whole frames, so that a ping can go between any two buffers.
#[derive(Default)]
struct Buffer {
    frames: Vec<u8>,
    /// The body of the last frame, if it is large.
    large_body: Option<Bytes>,
    /// What the buffer's messages took from `room_bytes`.
    reserved_bytes: usize,
}

impl SendQueue {
    pub fn new() -> Self {
        let room_bytes = Semaphore::new(MAX_BYTES);
        Self { queue: Mutex::default(), room_bytes, has_work: Notify::new() }
    }

    /// Waits a while for room. After an error, none of the message is sent.
    pub async fn publish(&self, message: &Message, reply: Option<&str>) -> Result<()> {
        let Message { subject, headers, body, .. } = message;
        debug_assert!(sendable::is_subject(subject), "the message has not been checked");
        let header_bytes = headers.iter().next().map(|_| headers.wire_bytes());
        let total_bytes = header_bytes.unwrap_or(0) + body.len();
        let line_bytes = FRAMING_BYTES + subject.len() + reply.map_or(0, str::len);
        let reserved_bytes = (line_bytes + total_bytes).min(MAX_BYTES);
        self.reserve(reserved_bytes as u32).await?;

        self.append(|buffer| {
            buffer.reserved_bytes += reserved_bytes;
            let frames = &mut buffer.frames;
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
                buffer.large_body = Some(body.clone());
            } else {
                frames.extend_from_slice(body);
                frames.extend_from_slice(b"\r\n");
            }
        });
        Ok(())
    }

    async fn reserve(&self, bytes: u32) -> Result<()> {
        // There is nearly always room, and a timer for each message would be wasted.
        let room = match self.room_bytes.try_acquire_many(bytes) {
            Ok(room) => room,
            Err(_) => {
                let room = timeout(CALL_TIMEOUT, self.room_bytes.acquire_many(bytes)).await;
                room.map_err(|_| timed_out())?.map_err(|_| disconnected())?
            }
        };
        room.forget();
        Ok(())
    }

    /// Queues a `SUB` or an `UNSUB` in its turn. These need no room, since a subscription has only
    /// one of each, and sends the second when it is dropped and cannot wait.
    pub fn command(&self, line: &str) {
        self.append(|buffer| buffer.frames.extend_from_slice(line.as_bytes()));
    }

    /// Sends a ping or a pong ahead of all that is queued, so that neither side takes a busy
    /// connection for a dead one.
    pub fn send_ahead(&self, line: &'static str) {
        lock(&self.queue).urgent.insert(line);
        self.has_work.notify_one();
    }

    /// Drops what is queued, and fails every `publish` from here on.
    pub fn close(&self) {
        self.room_bytes.close();
        lock(&self.queue).buffers.clear();
    }

    fn append(&self, write: impl FnOnce(&mut Buffer)) {
        let mut queue = lock(&self.queue);
        let is_open = |it: &&mut Buffer| it.large_body.is_none() && it.frames.len() < BUFFER_BYTES;
        if let Some(buffer) = queue.buffers.back_mut().filter(is_open) {
            // The writer was woken when this buffer was begun.
            return write(buffer);
        }
        let mut buffer =
            Buffer { frames: queue.spare.pop().unwrap_or_default(), ..Buffer::default() };
        write(&mut buffer);
        queue.buffers.push_back(buffer);
        drop(queue);
        self.has_work.notify_one();
    }

    /// Writes whatever is queued, until that fails.
    pub async fn write_to(&self, mut socket: impl AsyncWrite + Unpin) -> io::Error {
        let writing = async {
            loop {
                while let Some(Buffer { frames, large_body, reserved_bytes }) = self.next_buffer() {
                    let line_end = if large_body.is_some() { "\r\n" } else { "" }.as_bytes();
                    let rest = large_body.unwrap_or_default().chain(line_end);
                    socket.write_all_buf(&mut frames.as_slice().chain(rest)).await?;
                    self.room_bytes.add_permits(reserved_bytes);
                    self.keep_spare(frames);
                }
                // TLS holds back what the socket did not take at once.
                socket.flush().await?;
                self.has_work.notified().await;
            }
        };
        let Err(error): io::Result<Infallible> = writing.await;
        error
    }

    fn keep_spare(&self, mut frames: Vec<u8>) {
        frames.clear();
        let spare = &mut lock(&self.queue).spare;
        if spare.len() < SPARE_BUFFERS {
            spare.push(frames);
        }
    }

    fn next_buffer(&self) -> Option<Buffer> {
        let mut queue = lock(&self.queue);
        let Some(line) = queue.urgent.pop_last() else { return queue.buffers.pop_front() };
        Some(Buffer { frames: line.into(), ..Buffer::default() })
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_queue_refuses_messages_and_lets_a_pong_pass_them() {
        let (queue, message) = (SendQueue::new(), Message::new("a".into(), vec![b'x'; 1 << 20]));
        for _ in 0..31 {
            queue.publish(&message, None).await.unwrap();
        }
        assert_eq!(queue.publish(&message, None).await, Err(timed_out()));

        let (socket, mut server) = tokio::io::duplex(64 << 10);
        let expected = [b"UB a 1048576\r\n", &*message.body, b"\r\nPONG\r\nPUB a"].concat();
        let serve = async {
            assert_eq!(server.read_u8().await.unwrap(), b'P');
            queue.send_ahead("PONG\r\n");
            let mut read = vec![0; expected.len()];
            server.read_exact(&mut read).await.unwrap();
            assert!(read == expected, "the pong comes right behind the frame that was begun");
            assert_eq!(queue.publish(&message, None).await, Ok(()));
        };
        tokio::select! {
            error = queue.write_to(socket) => panic!("{error}"),
            () = serve => {}
        }
    }
}
