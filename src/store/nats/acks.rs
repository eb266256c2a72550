//! The acknowledgements of many new messages, added up as they are read.
//!
//! The sender is woken once, by the last of them.

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::socket::CALL_TIMEOUT;
use crate::store::{Result, StoreError, disconnected, timed_out};

pub struct Acks {
    awaited: usize,
    /// The sequences so far, or the first refusal.
    stored: Result<Vec<u64>>,
    last_at: Instant,
}

impl Acks {
    pub fn expect(count: usize) -> (watch::Sender<Self>, watch::Receiver<Self>) {
        let stored = Ok(Vec::with_capacity(count));
        watch::channel(Self { awaited: count, stored, last_at: Instant::now() })
    }

    /// Returns whether that was the last one.
    pub fn add(&mut self, ack: Result<u64>) -> bool {
        if self.awaited == 0 {
            return false;
        }
        match (&mut self.stored, ack) {
            (Ok(stored), Ok(seq)) => stored.push(seq),
            (stored @ Ok(_), Err(refusal)) => *stored = Err(refusal),
            (Err(_), _) => {}
        }
        (self.awaited, self.last_at) = (self.awaited - 1, Instant::now());
        self.awaited == 0
    }

    /// The others are awaited even after a refusal, so that no retry overtakes their messages.
    pub async fn last_sequence(acks: &mut watch::Receiver<Self>) -> Result<u64> {
        let mut deadline = Instant::now() + CALL_TIMEOUT;
        loop {
            let all =
                async { acks.wait_for(|it| it.awaited == 0).await.map(|it| it.stored.clone()) };
            if let Ok(stored) = timeout_at(deadline, all).await {
                return last_of_distinct(stored.map_err(|_| disconnected())??);
            }
            let later = acks.borrow().last_at + CALL_TIMEOUT;
            if std::mem::replace(&mut deadline, later) >= later {
                return Err(timed_out());
            }
        }
    }
}

/// Two leaders may both acknowledge one message, and the second must not count for another message.
fn last_of_distinct(mut sequences: Vec<u64>) -> Result<u64> {
    sequences.sort_unstable();
    let last = sequences.last().filter(|_| sequences.is_sorted_by(|a, b| a < b));
    last.copied().ok_or_else(|| StoreError::Unavailable("a write was acknowledged twice".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_acknowledgement_does_not_count_for_another_message() {
        assert_eq!(last_of_distinct(vec![9, 7, 8]), Ok(9));
        assert!(last_of_distinct(vec![7, 8, 7]).is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn only_silence_ends_the_wait() {
        let ((sender, mut acks), start) = (Acks::expect(3), Instant::now());
        let answer = async {
            for seq in 1..=2 {
                tokio::time::sleep(CALL_TIMEOUT * 3 / 4).await;
                sender.send_if_modified(|it| it.add(Ok(seq)));
            }
        };
        assert_eq!(tokio::join!(Acks::last_sequence(&mut acks), answer).0, Err(timed_out()));
        assert_eq!(start.elapsed(), CALL_TIMEOUT * 5 / 2);
    }
}
