//! Stopping on request.

use std::io;

use tokio_util::sync::CancellationToken;

/// What shells report for a process that was interrupted.
const INTERRUPTED: i32 = 130;

/// A token that Ctrl-C or SIGTERM cancels. A second signal ends the process at once.
pub fn on_signal() -> io::Result<CancellationToken> {
    let mut next_signal = listen()?;
    let stop = CancellationToken::new();
    let requested = stop.clone();
    tokio::spawn(async move {
        next_signal.recv().await;
        requested.cancel();
        next_signal.recv().await;
        std::process::exit(INTERRUPTED);
    });
    Ok(stop)
}

#[cfg(windows)]
use tokio::signal::windows::ctrl_c as listen;
#[cfg(unix)]
use unix::listen;

#[cfg(unix)]
mod unix {
    use tokio::signal::unix::{Signal, SignalKind, signal};

    pub struct Signals {
        interrupt: Signal,
        terminate: Signal,
    }

    pub fn listen() -> std::io::Result<Signals> {
        Ok(Signals {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    impl Signals {
        pub async fn recv(&mut self) {
            tokio::select! {
                _ = self.interrupt.recv() => {}
                _ = self.terminate.recv() => {}
            }
        }
    }
}
