//! Replaying many dead letters, a window at a time.
//!
//! Three windows are under way at once. The letters of the newest are confirmed, the replays of the
//! middle one are stored, and the letters of the oldest are removed. Only one window is being
//! stored at any time, so no replay overtakes one of an earlier window.

use std::mem::take;
use std::pin::pin;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::Finished;
use super::removal::{Remover, Replayed};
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
    mut report: impl FnMut(Finished) -> Result<(), E>,
) -> Result<(), E> {
    let windows = letters.map_ok(|chunk| stream::iter(Window::split(chunk)).map(Ok::<_, E>));
    let mut windows = pin!(windows.try_flatten().fuse());
    let (mut writer, mut remover) = (Writer::new(store), Remover::new(store));
    let (mut confirmed, mut replayed) = (Window::default(), Vec::new());
    loop {
        let confirm_next = async {
            let Some(mut window) = windows.try_next().await? else { return Ok(None) };
            // If this fails, the writer finds the window unconfirmed, and tries again.
            let _ = window.confirm(store).await;
            Ok::<_, E>(Some(window))
        };
        let mut finished = Vec::new();
        let (written, removed, next) = tokio::join!(biased;
            writer.write(confirmed, &mut finished),
            remover.remove(take(&mut replayed)),
            confirm_next
        );
        let stored = finished.iter().filter(|it| it.outcome.is_ok());
        replayed.extend(stored.map(|it| Replayed { seq: it.letter.seq, at: it.letter.at }));
        // Every letter is reported even after an error, so that the caller's count is right.
        let reported = finished.into_iter().map(&mut report).fold(Ok(()), Result::and);
        match written.and(removed).map_err(E::from).and(reported).and(next) {
            Ok(Some(window)) => confirmed = window,
            end => {
                let removed = remover.remove(replayed).await;
                return end.and(removed.map_err(E::from));
            }
        }
    }
}
