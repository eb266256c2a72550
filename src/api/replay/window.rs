//! The dead letters that are replayed together, and the proof that they still exist.

use std::collections::VecDeque;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use crate::protocol::{Stream, replay};
use crate::store::{Result, Store, Stored};

/// Confirming a window letter by letter then takes two round trips, which must fit in
/// [`replay::MAX_READ_AGE`] even from another continent. A reader's pull of 1,000 makes two windows.
const MAX_LETTERS: usize = 500;
/// A window then takes no longer to send than one letter of the default largest size.
const MAX_BYTES: usize = 1 << 20;
/// Each call to JetStream's API takes the server about 30 µs, so a node's own calls wait 8 ms at
/// most behind those of one step. A server drops calls once 10,000 wait.
pub const CALLS_AT_ONCE: usize = 250;

#[derive(Default)]
pub struct Window {
    /// The oldest comes first.
    pub letters: VecDeque<Stored>,
    /// The stream's leader had all the letters at this time or later.
    confirmed_at: Option<Instant>,
}

impl Window {
    /// Letters that the stream's leader gave, when it was asked at that time.
    pub fn read_at(asked: Instant, letters: Vec<Stored>) -> Self {
        Self { letters: letters.into(), confirmed_at: Some(asked) }
    }

    /// Cuts a reader's letters into windows. A reader reads ahead, so they are not confirmed.
    pub fn split(letters: Vec<Stored>) -> Vec<Self> {
        let (mut windows, mut bytes) = (Vec::<Self>::new(), 0);
        for letter in letters {
            bytes += letter.size_bytes();
            match windows.last_mut() {
                Some(last) if last.letters.len() < MAX_LETTERS && bytes <= MAX_BYTES => {
                    last.letters.push_back(letter);
                }
                _ => {
                    bytes = letter.size_bytes();
                    windows.push(Self { letters: [letter].into(), confirmed_at: None });
                }
            }
        }
        windows
    }

    /// Whether the replays of these letters may be sent now.
    pub fn is_fresh(&self) -> bool {
        self.confirmed_at.is_some_and(|at| at.elapsed() <= replay::MAX_READ_AGE)
    }

    /// Drops the letters that somebody else has replayed meanwhile, or that have expired.
    pub async fn confirm(&mut self, store: &dyn Store) -> Result<()> {
        let mut asked = Instant::now();
        if self.letters.len() <= 1 || !self.is_in_stream_without_gaps(store).await? {
            asked = Instant::now();
            let wanted =
                Vec::from_iter(self.letters.iter().map(|it| (it.seq, it.at, it.size_bytes())));
            let exists = |(sequence, at, bytes)| async move {
                let found = store.get_sized(Stream::Dead, sequence, bytes).await?;
                Result::Ok(found.is_some_and(|letter| letter.at == at))
            };
            let answers = stream::iter(wanted).map(exists).buffered(CALLS_AT_ONCE);
            let mut answers = answers.try_collect::<Vec<bool>>().await?.into_iter();
            self.letters.retain(|_| answers.next() == Some(true));
        }
        self.confirmed_at = Some(asked);
        Ok(())
    }

    /// A stream without gaps has every letter from its first to its last, so one call confirms a
    /// whole window. The time rules out a stream that was deleted and created again.
    async fn is_in_stream_without_gaps(&self, store: &dyn Store) -> Result<bool> {
        let info = store.info(Stream::Dead).await?;
        let sequences = info.first_seq..=info.last_seq;
        let is_within = |it: &Stored| sequences.contains(&it.seq) && info.first_at <= it.at;
        let has_no_gaps = info.first_seq + info.messages == info.last_seq + 1;
        Ok(has_no_gaps && self.letters.iter().all(is_within))
    }
}
