//! Real NATS servers on loopback. The system tests and the tests of `src/store` both include this.

mod certificates;
mod folder;
mod nats;
mod release;

use std::net::TcpListener;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};

pub use self::certificates::{Authority, Identity};
pub use self::folder::Folder;
pub use self::nats::{Launch, Nats};
pub use self::release::Release;
pub(crate) use self::release::on_each_release;
use crate::local::ChildProcess;

impl ChildProcess {
    /// Returns once every thread stands still. After SIGSTOP alone, some run on for a moment.
    pub fn freeze(&self) {
        self.signal(Signal::STOP).unwrap();
        let until = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let status = retry_on_intr(|| waitid(WaitId::Pid(Pid::from_child(&self.child)), until));
        assert!(status.unwrap().is_some_and(|it| it.stopped()), "the process has ended");
    }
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
