//! Removing the dead letters whose replays are stored.

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc::Receiver;

use super::Interrupted;
use super::retry::retry;
use super::window::CALLS_AT_ONCE;
use crate::model::Time;
use crate::protocol::Stream;
use crate::store::{self, Select, Store};

/// A purge takes three calls, so it saves nothing for fewer letters than this.
const FEWEST_TO_PURGE: usize = 4;
/// A purge takes three round trips, and storing a window takes one. So this many windows may wait
/// to be removed, and are then removed together.
pub const WINDOWS_AT_ONCE: usize = 3;

/// A dead letter whose replay is stored.
#[derive(Clone, Copy, PartialEq)]
pub struct Replayed {
    pub seq: u64,
    pub at: Time,
}

pub struct Remover<'a> {
    store: &'a dyn Store,
    /// A user who lacks the right to purge gets no answer, and should wait for that only once.
    may_purge: bool,
}

impl<'a> Remover<'a> {
    pub fn new(store: &'a dyn Store) -> Self {
        Self { store, may_purge: true }
    }

    /// Ends at the first failure, or when no more windows can come.
    pub async fn run(mut self, mut replayed: Receiver<Vec<Replayed>>) -> Result<(), Interrupted> {
        let mut windows = Vec::new();
        while replayed.recv_many(&mut windows, WINDOWS_AT_ONCE).await > 0 {
            self.remove(windows.drain(..).flatten().collect()).await?;
        }
        Ok(())
    }

    async fn remove(&mut self, letters: Vec<Replayed>) -> Result<(), Interrupted> {
        if self.may_purge && letters.len() >= FEWEST_TO_PURGE {
            match self.purge(&letters).await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(_) => self.may_purge = false,
            }
        }
        let store = self.store;
        let delete = |Replayed { seq: sequence, .. }| async move {
            let outcome = retry(|| store.delete(Stream::Dead, sequence)).await;
            outcome.map_err(|cause| Interrupted { sequence, cause })
        };
        stream::iter(letters).map(delete).buffered(CALLS_AT_ONCE).try_collect().await
    }

    /// Purges the letters if that can remove no other: their sequences have no gap, and the
    /// stream's oldest letter is among them. Returns whether it did.
    async fn purge(&self, letters: &[Replayed]) -> store::Result<bool> {
        let has_no_gap = letters.is_sorted_by(|one, next| one.seq + 1 == next.seq);
        let Some(last) = letters.last().filter(|_| has_no_gap) else { return Ok(false) };
        let oldest = self.store.get(Stream::Dead, Select::Next(">", 1)).await?;
        if !oldest.is_some_and(|it| letters.contains(&Replayed { seq: it.seq, at: it.at })) {
            return Ok(false);
        }
        self.store.purge(Stream::Dead, None, last.seq + 1).await.map(|()| true)
    }
}
