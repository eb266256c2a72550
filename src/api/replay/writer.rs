//! Storing the replays of dead letters, in the order of the letters.

use futures_util::{StreamExt, stream};

use super::retry::Tries;
use super::room::Room;
use super::window::{CALLS_AT_ONCE, Window};
use super::{Finished, Impossible, Interrupted, check_replay};
use crate::protocol::{Stream, replay};
use crate::store::{Ack, Message, Result, Select, Store, StoreError, Stored};

pub struct Writer<'a> {
    store: &'a dyn Store,
    room: Room,
    /// Whether the last write succeeded. A stream that is electing a leader drops one write and may
    /// take the next, so the first replay is sent alone, and so is the one after a failure.
    is_stream_working: bool,
}

impl<'a> Writer<'a> {
    pub fn new(store: &'a dyn Store) -> Self {
        Self { store, room: Room::default(), is_stream_working: false }
    }

    /// Moves the window's letters to `finished`, except for those that no longer exist.
    pub async fn write(
        &mut self,
        mut window: Window,
        finished: &mut Vec<Finished>,
    ) -> std::result::Result<(), Interrupted> {
        let (mut tries, mut has_failed) = (Tries::default(), false);
        while !window.letters.is_empty() {
            // A stream that has refused one replay may refuse more, so the rest go one at a time.
            let may_pipeline = self.is_stream_working && !has_failed;
            let Err(error) = self.write_some(&mut window, may_pipeline, finished).await else {
                tries = Tries::default();
                continue;
            };
            (has_failed, self.is_stream_working) = (true, false);
            let sequence = window.letters.front().map_or(0, |letter| letter.seq);
            tries.after(error).await.map_err(|cause| Interrupted { sequence, cause })?;
        }
        Ok(())
    }

    /// Sends the first replay, or all of them. Letters whose replays fail stay in the window.
    async fn write_some(
        &mut self,
        window: &mut Window,
        may_pipeline: bool,
        finished: &mut Vec<Finished>,
    ) -> Result<()> {
        let may_pipeline = may_pipeline && window.letters.len() > 1;
        if may_pipeline {
            self.room.measure_if_due(self.store).await;
        }
        if !window.is_fresh() {
            window.confirm(self.store).await?;
        }
        // A replay has fewer headers than its letter, which makes up for its longer subject.
        let bytes = || window.letters.iter().map(|letter| letter.size_bytes() as u64).sum();
        let count = if may_pipeline && self.room.spend(bytes()) { usize::MAX } else { 1 };
        let possible = window.letters.iter().take(count);
        let possible = possible.filter(|letter| check_replay(&letter.headers).is_ok());
        let replays = Vec::from_iter(possible.map(|letter| self.replay_of(letter)));
        if !window.is_fresh() {
            let late = "JetStream took over a second to read the letter".into();
            return Err(StoreError::Unavailable(late));
        }
        let outcomes = self.append(replays).await;
        self.is_stream_working |= outcomes.iter().any(Result::is_ok);

        let (mut outcomes, mut failed, mut first_error) = (outcomes.into_iter(), Vec::new(), None);
        for letter in window.letters.drain(..count.min(window.letters.len())) {
            let mut sent = || outcomes.next().expect("one outcome for each replay");
            let outcome = match check_replay(&letter.headers).map(|()| sent()) {
                Ok(Ok(())) => Ok(()),
                Ok(Err(error @ StoreError::TooLarge(_))) => Err(Impossible(error.to_string())),
                Ok(Err(error)) => {
                    first_error.get_or_insert(error);
                    failed.push(letter);
                    continue;
                }
                Err(impossible) => Err(impossible),
            };
            finished.push(Finished { letter, outcome });
        }
        failed.into_iter().rev().for_each(|letter| window.letters.push_front(letter));
        first_error.map_or(Ok(()), Err)
    }

    fn replay_of(&self, letter: &Stored) -> Message {
        let subject = replay::subject(self.store.names(), letter.seq, letter.at);
        let headers = replay::headers(&letter.headers);
        Message { headers, ..Message::new(subject, letter.body.clone()) }.expecting(0)
    }

    /// Says of each replay whether it is stored, now or by an earlier replayer.
    async fn append(&self, replays: Vec<Message>) -> Vec<Result<()>> {
        let store = self.store;
        let subjects = Vec::from_iter(replays.iter().map(|replay| replay.subject.clone()));
        let settle = |(ack, subject): (Result<Ack>, String)| async move {
            // A server also reports a conflict with a write that is under way, and may yet fail.
            if ack != Err(StoreError::Conflict) {
                return ack.map(drop);
            }
            let earlier = store.get(Stream::Events, Select::Last(&subject)).await?;
            earlier.map(drop).ok_or(StoreError::Conflict)
        };
        let acks = store.append_all(replays).await.into_iter().zip(subjects);
        stream::iter(acks).map(settle).buffered(CALLS_AT_ONCE).collect().await
    }
}
