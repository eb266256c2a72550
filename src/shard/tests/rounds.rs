//! What one round may cost, and what it must not drop.

use super::driver::Driver;
use crate::model::{Policy, Time};
use crate::shard::Budget;
use crate::throttle::Control;
use crate::throttle::testing::{at, key, secs, throttle};

#[test]
fn a_round_keeps_to_its_budget_when_many_paced_lines_come_free() {
    let mut driver = Driver::new(throttle(1, 60, 1));
    driver.budget = 50;
    (0..50).for_each(|n| driver.send(&key(&n.to_string()), 51));
    driver.run_until(at(1));
    driver.control_function(&key("").function, Control::Cancel { through: u64::MAX });
    driver.run_until(at(1));
    assert_eq!(driver.dead().len(), 2500);
    assert!(driver.journal.iter().all(|record| record.departures().count() <= 100));
}

#[test]
fn a_paced_key_keeps_its_rate_beside_a_flood() {
    let mut driver = Driver::new(throttle(1000, 1, 1));
    (driver.budget, driver.commit_time) = (20, secs(0.002));
    let mut flooded = key("");
    flooded.function = "g".parse().unwrap();
    driver.configure(&flooded.function, Some(Policy::default()));
    driver.send(&key("a"), 301);
    for n in 0..100 {
        flooded.key = n.to_string().as_str().into();
        driver.send(&flooded, 50);
    }
    driver.run_until(at(1));
    let last = driver.sent.iter().position(|sent| sent.seq == 301).unwrap();
    assert!(driver.sent[last].at <= at(0.305));
    assert!(last + 1000 < driver.sent.len(), "the flood lasted");
}

#[test]
fn a_fast_key_that_has_fallen_behind_still_counts_as_paced() {
    let mut driver = Driver::new(throttle(10_000, 1, 1));
    driver.send(&key("a"), 1000);
    (driver.budget, driver.commit_time) = (4, secs(0.002));
    (0..3).for_each(|_| driver.round());
    let now = driver.now;
    assert_eq!(driver.shard.poll_jobs(now, now, Budget { urgent: 512, other: 0 }).len(), 1);
}

#[test]
fn a_stalled_commit_is_not_made_up() {
    let mut driver = Driver::new(throttle(1, 1, 1));
    driver.send(&key("a"), 3);
    driver.commit_time = secs(5);
    driver.round();
    driver.commit_time = secs(0);
    driver.run_until(at(10));
    assert_eq!(driver.start_times(), [5.0, 5.977, 6.977]);
}

#[test]
fn an_input_in_the_middle_of_a_round_goes_into_the_next() {
    let mut driver = Driver::new(Policy::default());
    driver.send(&key("a"), 1);
    driver.round_with(|driver, job| {
        driver.send(&key("a"), 1);
        driver.send(&key("b"), 1);
        driver.run(job);
    });
    driver.run_until(at(0));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 0.0), (3, 0.0)]);
}

#[test]
fn a_lost_line_rests_and_then_goes_on_where_it_was() {
    let mut driver = Driver::new(throttle(1, 1, 1));
    driver.send(&key("a"), 2);
    driver.run_until(at(0.9));
    driver.send(&key("a"), 1);
    driver.round_with(Driver::lose);
    driver.run_until(at(10));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 1.15), (3, 2.127)]);
}

#[test]
fn a_line_is_forgotten_once_its_bucket_is_full() {
    let mut driver = Driver::new(throttle(1, 60, 1));
    driver.send(&key("a"), 1);
    driver.run_until(at(60));
    assert_eq!(driver.shard.lines.len(), 1);
    driver.run_until(at(61));
    assert_eq!((driver.shard.lines.len(), driver.shard.poll_timeout()), (0, Time::NEVER));
}

#[test]
fn snapshots_finish_while_a_long_line_turns_over_quickly() {
    let mut driver = Driver::new(throttle(2500, 1, 2500));
    driver.budget = 2500;
    driver.send(&key("a"), 6000);
    for second in 0..16 {
        driver.now = at(second);
        driver.send(&key("a"), 2500);
        driver.round();
    }
    assert!(driver.journal.len() - driver.snapshot_at <= 8, "from {}", driver.snapshot_at);
}
