//! Timing, on virtual time. What both back ends share is in the system tests.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::*;

#[tokio::test(start_paused = true)]
async fn waiters_keep_their_places_however_long_they_wait() {
    let limiter = Limiter::in_process(r#"limits.a = { limit = 1, period = "7s" }"#).unwrap();
    let began = Instant::now();
    let timed = async |_| limiter.acquire("a").await.map(|_| began.elapsed().as_secs()).unwrap();
    assert_eq!(join_all((0..5).map(timed)).await, [0, 7, 14, 21, 28]);
}

#[tokio::test(start_paused = true)]
async fn a_rate_finer_than_the_timers_is_kept() {
    let limiter = Limiter::in_process(r#"limits.a = { limit = 3000, period = "1s" }"#).unwrap();
    let began = Instant::now();
    join_all((0..3001).map(async |_| drop(limiter.acquire("a").await.unwrap()))).await;
    assert!((1000..=1001).contains(&began.elapsed().as_millis()), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_gives_up_takes_nothing() {
    let limiter = Limiter::in_process(r#"limits.a = { limit = 1, period = "3s" }"#).unwrap();
    let began = Instant::now();
    drop(limiter.acquire("a").await.unwrap());
    assert!(timeout(Duration::from_secs(1), limiter.acquire("a")).await.is_err());
    drop(limiter.acquire("a").await.unwrap());
    assert_eq!(began.elapsed().as_secs(), 3);
}
