//! What the unit tests and the system tests both need of ports, processes and clusters.

use std::net::TcpListener;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::Tethered;

impl Tethered {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once every thread stands still. After SIGSTOP alone, some run on for a moment.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let until = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let status = retry_on_intr(|| waitid(WaitId::Pid(Pid::from_child(&self.child)), until));
        assert!(status.unwrap().is_some_and(|it| it.stopped()), "the process has ended");
    }
}

/// Calls `start` until JetStream counts all three servers, because the first election of NATS 2.10
/// now and then leaves one out for good. `start` gets their monitoring ports, and takes new folders.
pub async fn whole_cluster<T>(start: impl AsyncFn([u16; 3]) -> T) -> T {
    const TRIES: usize = 6;
    const FORMS_WITHIN: Duration = Duration::from_secs(12);

    for _ in 0..TRIES {
        let monitors = [(); 3].map(|()| free_port());
        let cluster = start(monitors).await;
        let whole = async {
            while !is_whole(monitors).await {
                sleep(Duration::from_millis(50)).await;
            }
        };
        if timeout(FORMS_WITHIN, whole).await.is_ok() {
            return cluster;
        }
        println!("JetStream has left out a server, so the cluster starts anew");
    }
    panic!("none of {TRIES} clusters became whole");
}

async fn is_whole(monitors: [u16; 3]) -> bool {
    let mut followers = 0;
    for port in monitors {
        let Some(view) = meta_group(port).await else { return false };
        if view["cluster_size"] != 3 || !view["leader"].is_string() {
            return false;
        }
        let replicas = view["replicas"].as_array().into_iter().flatten();
        followers = replicas.filter(|it| it["current"] == true).count().max(followers);
    }
    followers == 2
}

/// One server's view of the group that places streams.
async fn meta_group(monitor: u16) -> Option<Value> {
    let mut socket = TcpStream::connect(("127.0.0.1", monitor)).await.ok()?;
    socket.write_all(b"GET /jsz HTTP/1.0\r\n\r\n").await.ok()?;
    let mut response = String::new();
    socket.read_to_string(&mut response).await.ok()?;
    let mut report: Value = serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()?;
    Some(report["meta_cluster"].take())
}

/// A port below the range that the system hands out, so that nothing takes it during a restart.
pub fn free_port() -> u16 {
    const FIRST: u32 = 12_000;
    const COUNT: u32 = 20_000;
    static TAKEN: AtomicU32 = AtomicU32::new(0);

    // Test processes that run side by side start far apart.
    let start = std::process::id().wrapping_mul(7919) % COUNT;
    (0..COUNT)
        .map(|_| (FIRST + (start + TAKEN.fetch_add(1, Ordering::Relaxed)) % COUNT) as u16)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .expect("a free port")
}
