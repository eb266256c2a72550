//! Stopping on request.

use std::io;

use futures_util::{Stream, StreamExt, stream};
use tokio_util::sync::CancellationToken;

/// Shells report 128 plus the signal's number, which is 2 for Ctrl-C.
const INTERRUPTED: i32 = 130;

/// Returns a token that Ctrl-C or SIGTERM cancels. A second signal ends the process at once.
pub fn on_signal() -> io::Result<CancellationToken> {
    let mut signals = listen()?;
    let stop = CancellationToken::new();
    let requested = stop.clone();
    tokio::spawn(async move {
        signals.next().await;
        requested.cancel();
        signals.next().await;
        std::process::exit(INTERRUPTED);
    });
    Ok(stop)
}

#[cfg(unix)]
fn listen() -> io::Result<impl Stream<Item = ()> + Unpin> {
    use tokio::signal::unix::{SignalKind, signal};
    let of = |kind| signal(kind).map(|mut it| stream::poll_fn(move |task| it.poll_recv(task)));
    Ok(stream::select(of(SignalKind::interrupt())?, of(SignalKind::terminate())?))
}

#[cfg(windows)]
fn listen() -> io::Result<impl Stream<Item = ()> + Unpin> {
    tokio::signal::windows::ctrl_c().map(|mut it| stream::poll_fn(move |task| it.poll_recv(task)))
}
