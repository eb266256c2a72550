//! A TCP link on loopback that delays every byte, to put NATS at a distance.
//!
//! It uses threads, because tokio's timers fire 1 to 2 ms late and a round trip can be 1 ms.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};
use std::{fmt, thread};

const CHUNK_BYTES: usize = 64 << 10;
/// At a round trip of 50 ms, this lets 160,000 writes a second pass each way without waiting.
const CHUNKS_HELD: usize = 4096;

/// How far away NATS is.
#[derive(Clone, Copy, PartialEq)]
pub struct Distance {
    pub round_trip: Duration,
    /// A round trip is up to this much shorter or longer.
    pub jitter: Duration,
}

impl Distance {
    pub const LOOPBACK: Self = Self::millis(0);

    pub const fn millis(round_trip: u16) -> Self {
        Self { round_trip: Duration::from_millis(round_trip as u64), jitter: Duration::ZERO }
    }

    fn one_way(self) -> Duration {
        (self.round_trip.saturating_sub(self.jitter) / 2) + self.jitter.mul_f64(fastrand::f64())
    }
}

impl fmt::Display for Distance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.round_trip.as_millis() {
            0 => write!(f, "loopback"),
            millis => write!(f, "{millis} ms"),
        }
    }
}

/// Takes connections until it is dropped. Each connection lasts until one of its ends closes.
pub struct Link {
    pub address: SocketAddr,
    is_dropped: Arc<AtomicBool>,
}

impl Link {
    /// Opens a link to a port of loopback.
    pub fn open(port: u16, distance: Distance) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let link = Self { address: listener.local_addr()?, is_dropped: Arc::default() };
        let is_dropped = link.is_dropped.clone();
        thread::Builder::new().spawn(move || {
            for near in listener.incoming().take_while(|_| !is_dropped.load(Ordering::SeqCst)) {
                // A failure closes the connection, and so the client learns of it.
                let _ = near.and_then(|near| connect(&near, port, distance));
            }
        })?;
        Ok(link)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.is_dropped.store(true, Ordering::SeqCst);
        // The listening thread sees the flag only when a connection wakes it.
        let _ = TcpStream::connect(self.address);
    }
}

struct Chunk {
    due: Instant,
    bytes: Vec<u8>,
}

fn connect(near: &TcpStream, port: u16, distance: Distance) -> io::Result<()> {
    let far = &TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    for (source, sink) in [(near, far), (far, near)] {
        let (source, sink) = (source.try_clone()?, sink.try_clone()?);
        sink.set_nodelay(true)?;
        let (sender, receiver) = sync_channel(CHUNKS_HELD);
        thread::Builder::new().spawn(move || deliver(&receiver, sink))?;
        thread::Builder::new().spawn(move || hold(source, &sender, distance))?;
    }
    Ok(())
}

fn hold(mut source: TcpStream, held: &SyncSender<Chunk>, distance: Distance) {
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        let length = match source.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok(0) | Err(_) => return,
            Ok(length) => length,
        };
        let due = Instant::now() + distance.one_way();
        if held.send(Chunk { due, bytes: buffer[..length].to_vec() }).is_err() {
            return;
        }
    }
}

/// With jitter, a chunk can be due before the one ahead of it. It then waits, as it would in TCP.
fn deliver(held: &Receiver<Chunk>, mut sink: TcpStream) {
    for Chunk { due, bytes } in held {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        if sink.write_all(&bytes).is_err() {
            break;
        }
    }
    let _ = sink.shutdown(Shutdown::Both);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_back_in_order_and_never_early() {
        let echo = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let distance = Distance { jitter: Duration::from_millis(10), ..Distance::millis(20) };
        let link = Link::open(echo.local_addr().unwrap().port(), distance).unwrap();
        let mut near = TcpStream::connect(link.address).unwrap();
        let (far, _) = echo.accept().unwrap();
        let echoing = thread::spawn(move || io::copy(&mut &far, &mut &far).unwrap());

        let mut writer = near.try_clone().unwrap();
        writer.set_nodelay(true).unwrap();
        let sending = thread::spawn(move || {
            Vec::from_iter((0..100).map(|byte| {
                // The pause makes each byte a chunk with a delay of its own.
                thread::sleep(Duration::from_micros(300));
                let sent = Instant::now();
                writer.write_all(&[byte]).unwrap();
                sent
            }))
        });
        let received = Vec::from_iter((0..100).map(|expected| {
            let mut byte = [0];
            near.read_exact(&mut byte).unwrap();
            assert_eq!(byte, [expected]);
            Instant::now()
        }));
        for (sent, received) in sending.join().unwrap().into_iter().zip(received) {
            assert!(received - sent >= distance.round_trip - distance.jitter);
        }
        drop(near);
        assert_eq!(echoing.join().unwrap(), 100);
    }
}
