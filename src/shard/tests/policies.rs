//! A function's policies, and the operator's controls.

use super::driver::Driver;
use crate::model::DeadReason::{Cancelled, Expired, Overflow, Overweight, Rejected};
use crate::model::{OverLimit, Policy, Rank};
use crate::shard::{Cancel, CancelTarget};
use crate::throttle::testing::{at, key, secs, throttle};
use crate::throttle::{Control, Place};

const PLAIN: Rank = Rank { exempt: false, priority: 0 };
const URGENT: Rank = Rank { exempt: false, priority: 10 };
const EXEMPT: Rank = Rank { exempt: true, priority: 0 };

fn arrive(driver: &mut Driver, runs: &[(u32, Rank)]) {
    runs.iter().for_each(|&(weight, rank)| driver.arrive(&key("a"), weight, rank));
}

/// Four runs at 1 per 10 s, with each control given to the key, and again to the function.
fn assert_controls(controls: &[(f64, Control)], starts: &[(u64, f64)]) {
    for (whole_function, restarts) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut driver = Driver::new(throttle(1, 10, 1));
        driver.send(&key("a"), 4);
        for &(second, control) in controls {
            driver.run_until(at(second));
            if whole_function {
                driver.control_function(&key("a").function, control);
            } else {
                driver.control_key(&key("a"), control);
            }
            driver.run_until(at(second));
            if restarts {
                driver.restart();
            }
        }
        driver.run_until(at(1000));
        assert_eq!(driver.starts(), starts, "function: {whole_function}, restarts: {restarts}");
    }
}

#[test]
fn a_heavy_head_is_not_overtaken() {
    let mut driver = Driver::new(throttle(1, 1, 5));
    arrive(&mut driver, &[(3, PLAIN), (5, PLAIN), (1, PLAIN), (0, PLAIN)]);
    driver.run_until(at(10));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 3.0), (3, 4.0), (4, 4.0)]);
}

#[test]
fn a_weight_that_never_fits_lets_the_line_move_on() {
    let mut driver = Driver::new(throttle(1, 1, 5));
    arrive(&mut driver, &[(6, PLAIN), (5, PLAIN), (4, PLAIN), (1, PLAIN)]);
    driver.run_until(at(0.5));
    driver.configure(&key("a").function, Some(throttle(1, 1, 3)));
    driver.run_until(at(10));
    assert_eq!(driver.starts(), [(2, 0.0), (4, 3.0)]);
    assert_eq!(driver.dead(), [(1, Overweight, 0.0), (3, Overweight, 0.5)]);
}

#[test]
fn higher_priorities_go_first_and_equals_in_order() {
    let mut driver = Driver::new(throttle(1, 1, 1));
    arrive(&mut driver, &[(1, PLAIN), (1, Rank { priority: -1, ..PLAIN }), (1, PLAIN)]);
    driver.run_until(at(0.5));
    arrive(&mut driver, &[(1, URGENT), (1, URGENT)]);
    driver.run_until(at(10));
    assert_eq!(driver.starts(), [(1, 0.0), (4, 1.0), (5, 2.0), (3, 3.0), (2, 4.0)]);
}

#[test]
fn exempt_runs_skip_the_throttle_and_spend_nothing() {
    let mut driver = Driver::new(throttle(1, 10, 1));
    arrive(&mut driver, &[(1, URGENT), (1, URGENT)]);
    driver.run_until(at(1));
    arrive(&mut driver, &[(1, EXEMPT), (99, EXEMPT)]);
    driver.run_until(at(20));
    assert_eq!(driver.starts(), [(1, 0.0), (3, 1.0), (4, 1.0), (2, 10.0)]);
}

#[test]
fn forecasts_come_true() {
    let mut driver = Driver::new(throttle(3, 7, 4));
    arrive(
        &mut driver,
        &[(4, URGENT), (2, PLAIN), (4, PLAIN), (1, URGENT), (0, PLAIN), (3, PLAIN)],
    );
    driver.run_until(at(1));
    driver.hibernate_all();
    let (rules, line) =
        (driver.shard.rules(&key("a").function), driver.shard.hibernating_line(&key("a")).unwrap());
    let standings = line.standings(Place::FRONT, 10, &rules, driver.now);
    let drained_at = line.drained_at(&rules, driver.now);
    driver.run_until(at(100));
    let forecast = standings.iter().map(|it| (it.position, it.run.event().sequence(), it.eta));
    let outcome = (1..).zip(&driver.sent[1..]).map(|(n, sent)| (n, sent.seq, Some(sent.at)));
    assert_eq!(Vec::from_iter(forecast), Vec::from_iter(outcome));
    assert_eq!(drained_at, Some(driver.sent[5].at));
}

#[test]
fn reject_turns_away_only_what_the_throttle_would_hold_whatever_the_budget() {
    for budget in [1, 7, 1000] {
        let mut driver =
            Driver::new(Policy { over_limit: OverLimit::Reject, ..throttle(1, 1, 20) });
        driver.budget = budget;
        driver.send(&key("a"), 50);
        driver.run_until(at(1));
        driver.send(&key("a"), 1);
        driver.run_until(at(100));
        let starts = (1..=20).map(|seq| (seq, 0.0)).chain([(51, 1.0)]);
        assert_eq!(driver.starts(), Vec::from_iter(starts));
        assert_eq!(driver.dead(), Vec::from_iter((21..=50).map(|seq| (seq, Rejected, 0.0))));
    }
}

#[test]
fn max_waiting_counts_only_runs_that_must_wait_whatever_the_budget() {
    for (budget, most) in [(1, 3), (7, 3), (1000, 3), (7, 0)] {
        let mut driver = Driver::new(Policy { max_waiting: Some(most), ..throttle(1, 1, 20) });
        driver.budget = budget;
        driver.send(&key("a"), 50);
        driver.run_until(at(100));
        let starts = (1..=20 + most).map(|seq| (seq, seq.saturating_sub(20) as f64));
        assert_eq!(driver.starts(), Vec::from_iter(starts));
        assert_eq!(driver.dead(), Vec::from_iter((21 + most..=50).map(|seq| (seq, Overflow, 0.0))));
    }
}

#[test]
fn a_full_line_loses_its_newest_run_whatever_its_priority() {
    let mut driver = Driver::new(Policy { max_waiting: Some(1), ..throttle(1, 10, 1) });
    driver.send(&key("a"), 2);
    driver.run_until(at(1));
    arrive(&mut driver, &[(1, URGENT), (1, EXEMPT)]);
    driver.run_until(at(100));
    assert_eq!(driver.starts(), [(1, 0.0), (4, 1.0), (2, 10.0)]);
    assert_eq!(driver.dead(), [(3, Overflow, 1.0)]);
}

#[test]
fn runs_expire_on_time_anywhere_in_the_line_and_spend_nothing() {
    let mut driver = Driver::new(Policy { max_wait: Some(secs(8)), ..throttle(1, 10, 1) });
    driver.send(&key("a"), 3);
    driver.run_until(at(5));
    arrive(&mut driver, &[(1, URGENT)]);
    driver.run_until(at(100));
    assert_eq!(driver.starts(), [(1, 0.0), (4, 10.0)]);
    assert_eq!(driver.dead(), [(2, Expired, 8.0), (3, Expired, 8.0)]);
}

#[test]
fn runs_expire_while_paused() {
    let mut driver = Driver::new(Policy { max_wait: Some(secs(8)), ..Policy::default() });
    driver.control_key(&key("a"), Control::Pause);
    driver.send(&key("a"), 1);
    driver.run_until(at(100));
    assert_eq!(driver.dead(), [(1, Expired, 8.0)]);
}

#[test]
fn a_cancelled_head_spends_nothing_and_the_next_keeps_the_spacing() {
    let mut driver = Driver::new(throttle(1, 1, 5));
    arrive(&mut driver, &[(5, PLAIN), (5, PLAIN), (1, PLAIN), (3, PLAIN)]);
    driver.run_until(at(3));
    driver.cancel_run(&key("a"), 2);
    driver.cancel_run(&key("a"), 2);
    driver.run_until(at(100));
    assert_eq!(driver.starts(), [(1, 0.0), (3, 3.0), (4, 4.0)]);
    assert_eq!(driver.dead(), [(2, Cancelled, 3.0)]);
}

#[test]
fn cancel_spares_later_runs() {
    assert_controls(&[(1.0, Control::Cancel { through: 3 })], &[(1, 0.0), (4, 10.0)]);
}

#[test]
fn a_pause_is_not_made_up() {
    let controls = [(1.0, Control::Pause), (35.0, Control::Resume)];
    assert_controls(&controls, &[(1, 0.0), (2, 35.0), (3, 45.0), (4, 55.0)]);
}

#[test]
fn a_shorter_cooldown_does_not_cut_a_longer_one() {
    let controls =
        [(1.0, 25), (2.0, 15)].map(|(now, end)| (now, Control::Cooldown { until: at(end) }));
    assert_controls(&controls, &[(1, 0.0), (2, 25.0), (3, 35.0), (4, 45.0)]);
}

#[test]
fn resume_ends_a_cooldown_but_not_the_throttle() {
    let controls = [(1.0, Control::Cooldown { until: at(500) }), (2.0, Control::Resume)];
    assert_controls(&controls, &[(1, 0.0), (2, 10.0), (3, 20.0), (4, 30.0)]);
}

#[test]
fn reset_refills_the_bucket_and_no_more() {
    let controls = [(3.0, Control::Reset), (4.0, Control::Reset)];
    assert_controls(&controls, &[(1, 0.0), (2, 3.0), (3, 4.0), (4, 14.0)]);
}

#[test]
fn resuming_all_of_a_function_resumes_its_keys_once() {
    let mut driver = Driver::new(Policy::default());
    for second in [100, 200] {
        driver.control_key(&key("a"), Control::Pause);
        driver.run_until(at(second - 50));
        driver.send(&key("a"), 1);
        driver.run_until(at(second));
        driver.control_function(&key("a").function, Control::ResumeAll);
        driver.run_until(at(second));
    }
    assert_eq!(driver.start_times(), [100.0, 200.0]);
}

#[test]
fn resuming_a_function_leaves_a_paused_key_paused() {
    let (mut driver, function) = (Driver::new(Policy::default()), key("a").function);
    driver.control_key(&key("a"), Control::Pause);
    driver.control_function(&function, Control::Pause);
    ["a", "b"].into_iter().for_each(|name| driver.send(&key(name), 1));
    driver.run_until(at(10));
    driver.control_function(&function, Control::Resume);
    driver.run_until(at(20));
    driver.restart();
    driver.run_until(at(30));
    assert_eq!(driver.starts(), [(2, 10.0)]);
}

#[test]
fn a_cancel_of_a_key_waits_for_its_runs_through_a_snapshot() {
    let mut driver = Driver::new(Policy::default());
    driver
        .shard
        .handle_cancel(Cancel { target: CancelTarget::Line(key("a")), through: 10_001 }, at(0));
    driver.run_until(at(100));
    driver.send(&key("b"), 10_000);
    driver.run_until(at(200));
    assert!(driver.snapshot_at > 0);
    driver.restart();
    driver.send(&key("a"), 2);
    driver.run_until(at(300));
    assert_eq!(driver.dead(), [(10_001, Cancelled, 200.0)]);
    assert_eq!(driver.starts().last(), Some(&(10_002, 200.0)));
}

#[test]
fn a_pause_outlives_its_function_with_or_without_a_restart() {
    for restarts in [false, true] {
        let mut driver = Driver::new(Policy::default());
        driver.control_key(&key("a"), Control::Pause);
        driver.send(&key("a"), 1);
        driver.configure(&key("a").function, None);
        driver.run_until(at(10));
        driver.configure(&key("a").function, Some(Policy::default()));
        if restarts {
            driver.restart();
        }
        driver.send(&key("a"), 1);
        driver.run_until(at(20));
        assert_eq!((driver.starts(), driver.dead()), (vec![], vec![(1, Cancelled, 0.0)]));
    }
}

#[test]
fn a_removed_function_is_forgotten_unless_it_is_paused() {
    let remembers = |control| {
        let mut driver =
            Driver::new(Policy { worker: Some(Default::default()), ..throttle(1, 1, 1) });
        driver.send(&key("a"), 3);
        driver.run_until(at(0));
        driver.control_function(&key("a").function, control);
        driver.configure(&key("a").function, None);
        driver.run_until(at(100));
        driver.round();
        assert_eq!(driver.dead().len(), 3);
        driver.shard.totals().count() > 0
    };
    assert!(!remembers(Control::Cancel { through: 2 }));
    assert!(!remembers(Control::Cooldown { until: at(50) }));
    assert!(remembers(Control::Pause) && remembers(Control::Cooldown { until: at(500) }));
}

#[test]
#[should_panic(expected = "every line should be hibernating")]
fn a_control_of_a_whole_function_cannot_miss_a_line_that_is_awake() {
    let mut driver = Driver::new(throttle(10, 1, 1));
    driver.send(&key("a"), 3);
    driver.round();
    driver.shard.handle_control(&key("a").function, None, Control::Pause, at(0));
}
