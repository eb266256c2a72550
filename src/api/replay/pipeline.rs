//! Replaying many dead letters, a window at a time.
//!
//! While the replays of one window are stored, the letters of the next are confirmed, and those of
//! earlier windows are removed. Only one window is being stored at any time, so no replay overtakes
//! one of an earlier window.

use std::pin::pin;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc::{self, Sender};

use super::Finished;
use super::removal::{Remover, Replayed, WINDOWS_AT_ONCE};
use super::window::Window;
use super::writer::Writer;
use crate::store::{Store, StoreError, Stored};

/// The replay of this letter, and of some behind it, may or may not be stored. It is safe to try
/// again.
#[derive(Debug, thiserror::Error)]
#[error("cannot replay the letter {sequence}: {cause}")]
pub struct Interrupted {
    pub sequence: u64,
    pub cause: StoreError,
}

/// Replays the letters in order, removes them, and reports each. It leaves out letters that no
/// longer exist. An error of `letters` or `report` ends it too.
pub async fn replay_letters<E: From<Interrupted>>(
    store: &dyn Store,
    letters: impl Stream<Item = Result<Vec<Stored>, E>>,
    report: impl FnMut(Finished) -> Result<(), E>,
) -> Result<(), E> {
    let (to_remove, replayed) = mpsc::channel(WINDOWS_AT_ONCE);
    let (written, removed) = tokio::join!(biased;
        write_replays(store, letters, report, to_remove),
        Remover::new(store).run(replayed)
    );
    written.and(removed.map_err(E::from))
}

async fn write_replays<E: From<Interrupted>>(
    store: &dyn Store,
    letters: impl Stream<Item = Result<Vec<Stored>, E>>,
    mut report: impl FnMut(Finished) -> Result<(), E>,
    to_remove: Sender<Vec<Replayed>>,
) -> Result<(), E> {
    let windows = letters.map_ok(|chunk| stream::iter(Window::split(chunk)).map(Ok::<_, E>));
    let mut windows = pin!(windows.try_flatten().fuse());
    let (mut writer, mut confirmed) = (Writer::new(store), Window::default());
    loop {
        let confirm_next = async {
            let Some(mut window) = windows.try_next().await? else { return Ok(None) };
            // If this fails, the writer finds the window unconfirmed, and tries again.
            let _ = window.confirm(store).await;
            Ok::<_, E>(Some(window))
        };
        let mut finished = Vec::new();
        let (written, next) =
            tokio::join!(biased; writer.write(confirmed, &mut finished), confirm_next);
        let stored = finished.iter().filter(|it| it.outcome.is_ok());
        let replayed = stored.map(|it| Replayed { seq: it.letter.seq, at: it.letter.at });
        let is_removing = to_remove.send(replayed.collect()).await.is_ok();
        // Every letter is reported even after an error, so that the caller's count is right.
        let reported = finished.into_iter().map(&mut report).fold(Ok(()), Result::and);
        match written.map_err(E::from).and(reported).and(next)? {
            Some(window) if is_removing => confirmed = window,
            _ => return Ok(()),
        }
    }
}
