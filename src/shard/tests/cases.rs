//! Kinds of fault that users of other limiters have met, each with its right outcome.

use super::driver::Driver;
use crate::model::{Blocker, BlockerCode, DeadReason, OverLimit, Policy, Rank, WorkerPolicy};
use crate::throttle::WorkerReply;
use crate::throttle::testing::{at, key, secs, throttle};

fn backlog(policy: Policy, count: usize) -> Driver {
    let mut driver = Driver::new(policy);
    driver.send(&key("a"), count);
    driver.run_until(at(0));
    driver
}

fn start_times(policy: Policy, count: usize) -> Vec<f64> {
    let mut driver = backlog(policy, count);
    driver.run_until(at(10_000));
    driver.start_times()
}

#[test]
fn even_spacing() {
    assert_eq!(start_times(throttle(10, 60, 1), 3), [0.0, 6.0, 12.0]);
}

#[test]
fn burst() {
    assert_eq!(start_times(throttle(1, 5, 2), 4), [0.0, 0.0, 5.0, 10.0]);
}

#[test]
fn one_rate_in_two_spellings() {
    let tenths: Vec<_> = (0..200).map(|tenth| f64::from(tenth) / 10.0).collect();
    assert_eq!(start_times(throttle(100, 10, 1), 200), tenths);
    assert_eq!(start_times(throttle(10, 1, 1), 200), tenths);
}

#[test]
fn the_interval_does_not_round() {
    assert_eq!(start_times(throttle(2000, 1, 1), 10_000)[9999], 4.9995);
    assert_eq!(start_times(throttle(3, 1, 1), 3001)[3000], 1000.0);
}

#[test]
fn one_key_does_not_block_another() {
    let mut driver = Driver::new(throttle(1, 1, 1));
    driver.send(&key("a"), 100_000);
    driver.send(&key("b"), 1);
    driver.round();
    assert_eq!(driver.starts(), [(1, 0.0), (100_001, 0.0)]);
}

#[test]
fn waiting_keeps_the_order() {
    let mut driver = backlog(throttle(5, 60, 1), 50);
    driver.run_until(at(600));
    assert_eq!(driver.starts(), Vec::from_iter((0..50).map(|n| (n + 1, n as f64 * 12.0))));
}

#[test]
fn waiting_takes_no_rounds() {
    let mut driver = backlog(throttle(1, 3600, 1), 100_000);
    driver.run_until(at(3 * 3600));
    assert_eq!(driver.start_times(), [0.0, 3600.0, 7200.0, 10_800.0]);
    // Each start takes a round, and another one to confirm it.
    assert_eq!(driver.rounds, 7);
}

#[test]
fn a_timer_hides_no_other() {
    let worker = WorkerPolicy { backoff: secs(1), timeout: secs(99), ..WorkerPolicy::default() };
    let mut driver = backlog(Policy { worker: Some(worker), ..throttle(1, 2, 1) }, 20);
    driver.run_until(at(1));
    driver.reply(1, WorkerReply::Failed { error: "500".into(), not_before: Some(at(29)) });
    driver.run_until(at(40));
    assert_eq!(driver.start_times(), Vec::from_iter((0..=20).map(|n| f64::from(n) * 2.0)));
    assert_eq!(driver.starts()[15], (1, 30.0));
}

#[test]
fn a_restart_does_not_refill() {
    for waiting in [0, 1] {
        let mut driver = backlog(throttle(1, 60, 1), 1 + waiting);
        driver.run_until(at(5));
        driver.restart();
        driver.send(&key("a"), 1 - waiting);
        driver.run_until(at(100));
        assert_eq!(driver.start_times(), [0.0, 60.0]);
    }
}

#[test]
fn an_owner_whose_clock_is_behind_keeps_the_start_times() {
    let mut driver = backlog(throttle(1, 60, 1), 3);
    driver.now = at(5) - secs(3600);
    driver.restart();
    driver.run_until(at(200));
    assert_eq!(driver.start_times(), [0.0, 60.0, 120.0]);
}

#[test]
fn a_raise_does_not_wait_out_the_old_limit() {
    let mut driver = backlog(throttle(1, 600, 1), 3);
    driver.run_until(at(10));
    driver.configure(&key("a").function, Some(throttle(1, 120, 1)));
    driver.run_until(at(600));
    assert_eq!(driver.start_times(), [0.0, 128.0, 248.0]);
}

#[test]
fn a_new_key_expression_does_not_free_the_backlog() {
    let mut driver = backlog(throttle(1, 1, 1), 101);
    driver.run_until(at(0.5));
    driver.configure(&key("a").function, Some(throttle(1, 1, 1)));
    driver.send(&key("by the new expression"), 1);
    driver.run_until(at(2));
    assert_eq!(driver.starts(), [(1, 0.0), (102, 0.5), (2, 1.0), (3, 2.0)]);
}

#[test]
fn a_bad_expression_disables_no_limit() {
    let mut driver = Driver::new(throttle(1, 1, 1));
    driver.send(&key(""), 2);
    driver.send(&key("a"), 5);
    driver.run_until(at(10));
    assert_eq!(driver.start_times(), [0.0, 0.0, 1.0, 1.0, 2.0, 3.0, 4.0]);
}

#[test]
fn a_429_keeps_the_place() {
    let mut driver =
        backlog(Policy { worker: Some(WorkerPolicy::default()), ..throttle(1, 1, 1) }, 4);
    driver.reply(1, WorkerReply::RateLimited { until: Some(at(5)) });
    driver.run_until(at(10));
    assert_eq!(driver.starts(), [(1, 0.0), (1, 5.0), (2, 6.0), (3, 7.0), (4, 8.0)]);
}

#[test]
fn a_denial_is_not_charged() {
    let worker = Some(WorkerPolicy { concurrency: Some(1), ..WorkerPolicy::default() });
    let policy = Policy { worker, over_limit: OverLimit::Reject, ..throttle(2, 60, 2) };
    let mut driver = backlog(policy, 2);
    driver.reply(1, WorkerReply::Done(None));
    driver.send(&key("a"), 1);
    driver.run_until(at(0));
    assert_eq!(driver.starts(), [(1, 0.0), (3, 0.0)]);
    assert_eq!(driver.dead(), [(2, DeadReason::Rejected, 0.0)]);
}

#[test]
fn slots_do_not_leak() {
    let worker = WorkerPolicy { concurrency: Some(2), timeout: secs(5), ..WorkerPolicy::default() };
    let mut driver = backlog(Policy { worker: Some(worker), ..Policy::default() }, 4);
    driver.run_until(at(9));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 0.0), (3, 5.0), (4, 5.0)]);
}

#[test]
fn status_and_admission_agree() {
    for (second, remaining) in [(9.999_999_999, 0), (10.0, 1), (29.999_999_999, 2), (99.0, 5)] {
        let mut driver = backlog(throttle(1, 10, 5), 5);
        driver.run_until(at(second));
        let meter = driver.shard.rules(&key("a").function).meter.unwrap();
        driver.hibernate_all();
        let summary =
            driver.shard.hibernating_line(&key("a")).map(|line| line.summary()).unwrap_or_default();
        assert_eq!(summary.bucket.remaining(&meter, driver.now), remaining);
        driver.send(&key("a"), 9);
        driver.run_until(driver.now);
        assert_eq!(driver.starts().len() as u64, 5 + remaining);
    }
}

#[test]
fn a_weight_that_would_have_to_wait_is_rejected() {
    let mut driver = Driver::new(Policy { over_limit: OverLimit::Reject, ..throttle(10, 60, 10) });
    for weight in [7, 3, 1] {
        driver.arrive(&key("a"), weight, Rank::default());
    }
    driver.run_until(at(60));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 0.0)]);
    assert_eq!(driver.dead(), [(3, DeadReason::Rejected, 0.0)]);
    let blocker = Blocker::until(BlockerCode::Throttled, at(6));
    assert_eq!(driver.shard.rejection(driver.sent[2].run()), Some(&blocker));
}
