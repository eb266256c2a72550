//! One read on behalf of all the callers that were waiting when it began.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Mutex;

/// A caller never gets the result of a read that began before it came. So it sees all that was
/// written by then, as it would with a read of its own. One read is under way at a time.
pub struct SharedRead<T> {
    /// How many reads have begun.
    begun: AtomicU64,
    /// The number of the last read that finished, from 1, and its result. The lock is held during
    /// a read, and callers get it in order of arrival.
    latest: Mutex<Option<(u64, T)>>,
}

impl<T> Default for SharedRead<T> {
    fn default() -> Self {
        Self { begun: AtomicU64::new(0), latest: Mutex::new(None) }
    }
}

impl<T: Clone> SharedRead<T> {
    /// `read` is polled only if no other caller reads for this one. If the caller that reads is
    /// dropped, the next one takes over.
    pub async fn get(&self, read: impl Future<Output = T>) -> T {
        let begun_before = self.begun.load(SeqCst);
        let mut latest = self.latest.lock().await;
        if let Some((_, result)) = latest.as_ref().filter(|(number, _)| *number > begun_before) {
            return result.clone();
        }
        let number = self.begun.fetch_add(1, SeqCst) + 1;
        latest.insert((number, read.await)).1.clone()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;
    use tokio::time::{Instant, sleep, timeout};

    use super::*;

    /// A read takes 10 ms, and gives the millisecond at which it began.
    async fn read_at(shared: &SharedRead<u128>, start: Instant, arrival_ms: u64) -> u128 {
        sleep(Duration::from_millis(arrival_ms)).await;
        let read = async {
            let began = start.elapsed().as_millis();
            sleep(Duration::from_millis(10)).await;
            began
        };
        shared.get(read).await
    }

    #[tokio::test(start_paused = true)]
    async fn callers_share_only_a_read_that_began_after_they_came() {
        let (shared, start) = (SharedRead::default(), Instant::now());
        let reads = [0, 1, 5, 9, 11, 19, 50].map(|arrival| read_at(&shared, start, arrival));
        assert_eq!(join_all(reads).await, [0, 10, 10, 10, 20, 20, 50]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_next_caller_takes_over_from_one_that_is_dropped() {
        let (shared, start) = (SharedRead::default(), Instant::now());
        let dropped = timeout(Duration::from_millis(4), read_at(&shared, start, 0));
        let (_, next) = tokio::join!(biased; dropped, read_at(&shared, start, 1));
        assert_eq!(next, 4);
    }
}
