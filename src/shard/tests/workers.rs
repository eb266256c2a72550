//! Requests to workers, and what each reply does.

use std::sync::Arc;
use std::task::Waker;

use super::driver::Driver;
use crate::cluster::{Epoch, ShardId};
use crate::model::DeadReason::{Cancelled, Expired, Failed};
use crate::model::{OverLimit, Policy, Rank, WorkerPolicy};
use crate::shard::Owner;
use crate::throttle::WorkerReply::{
    self, Done, Fatal, NoWorkers, Progress, RateLimited, Requeue, Unknown,
};
use crate::throttle::testing::{at, key, secs, throttle};
use crate::throttle::{Control, Destination, NodeWorkers};

fn failure() -> WorkerReply {
    WorkerReply::Failed { error: "500".into(), not_before: None }
}

fn with_workers(policy: Policy, change: impl FnOnce(&mut WorkerPolicy)) -> Policy {
    let mut worker = WorkerPolicy::default();
    change(&mut worker);
    Policy { worker: Some(worker), ..policy }
}

/// `count` runs from second 0 on, with each reply at its second.
fn play(policy: Policy, count: usize, replies: &[(f64, u64, WorkerReply)]) -> Driver {
    let mut driver =
        Driver::new(Policy { worker: policy.worker.or(Some(Default::default())), ..policy });
    driver.send(&key("a"), count);
    for (second, seq, reply) in replies {
        driver.run_until(at(*second));
        driver.reply(*seq, reply.clone());
    }
    driver.run_until(driver.now);
    driver
}

fn attempts(driver: &Driver) -> Vec<u32> {
    let attempt = |to: &Destination| match *to {
        Destination::Worker { attempt, .. } => Some(attempt),
        _ => None,
    };
    driver.sent.iter().filter_map(|sent| attempt(&sent.to)).collect()
}

/// Checks that each start follows the one before after its silence and a pause. Jitter adds up to a
/// quarter to that pause.
#[track_caller]
fn assert_pauses(driver: &Driver, silences: &[f64], pauses: &[f64]) {
    let starts = driver.start_times();
    assert_eq!(starts.len(), pauses.len() + 1, "{starts:?}");
    for ((pair, pause), silence) in starts.windows(2).zip(pauses).zip(silences.iter().cycle()) {
        assert!((*pause..=pause * 1.25).contains(&(pair[1] - pair[0] - silence)), "{starts:?}");
    }
}

/// One run, each of whose attempts is answered at once with the next of `replies`.
fn answer_each(policy: Policy, replies: impl IntoIterator<Item = WorkerReply>) -> Driver {
    let mut driver = play(policy, 1, &[]);
    for reply in replies {
        let sent = driver.sent.len();
        driver.reply(1, reply);
        while driver.sent.len() == sent {
            driver.run_until(driver.shard.poll_timeout().max(driver.now));
        }
    }
    driver
}

#[test]
fn done_ends_a_run_and_a_fatal_reply_kills_it() {
    let mut driver =
        play(Policy::default(), 2, &[(1.0, 1, Done(None)), (2.0, 2, Fatal("400".into()))]);
    driver.run_until(at(1000));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 0.0)]);
    assert_eq!(driver.dead(), [(2, Failed, 2.0)]);
}

#[test]
fn failures_back_off_exponentially_until_the_attempts_are_used() {
    let driver = answer_each(Policy::default(), [(); 4].map(|()| failure()));
    assert_pauses(&driver, &[0.0], &[1.0, 2.0, 4.0]);
    assert_eq!(attempts(&driver), [1, 2, 3, 4]);
    assert_eq!(driver.dead(), [(1, Failed, driver.start_times()[3])]);
}

#[test]
fn runs_that_fail_together_come_back_apart_and_no_sooner_than_retry_after() {
    for (not_before, first) in [(None, 1.0), (Some(at(0.5)), 1.0), (Some(at(9)), 9.0)] {
        let mut driver = play(Policy::default(), 0, &[]);
        (0..200).for_each(|name| driver.send(&key(&name.to_string()), 1));
        driver.run_until(at(0));
        for seq in 1..=200 {
            driver.reply(seq, WorkerReply::Failed { error: "503".into(), not_before });
        }
        driver.run_until(at(20));
        let again = &driver.start_times()[200..];
        assert!(again[0] >= first && again[199] <= first + 0.25, "{again:?}");
        assert!(again[199] - again[0] > 0.2 && again.windows(30).all(|it| it[29] - it[0] > 0.01));
    }
}

#[test]
fn the_pause_grows_with_each_429_in_a_row_that_names_no_time() {
    let limited = || RateLimited { until: None };
    let driver =
        answer_each(Policy::default(), [limited(), limited(), limited(), failure(), limited()]);
    assert_pauses(&driver, &[0.0], &[1.0, 2.0, 4.0, 1.0, 1.0]);
    assert_eq!(driver.sent[5].to, Destination::Worker { attempt: 2, deferrals: 4 });

    let never_rests = with_workers(Policy::default(), |worker| worker.backoff = secs(0));
    assert_pauses(&answer_each(never_rests, [limited(), limited()]), &[0.0], &[0.02, 0.04]);
    let last = answer_each(Policy::default(), vec![limited(); 40]).start_times().split_off(39);
    assert!((2880.0..=3600.0).contains(&(last[1] - last[0])));
}

#[test]
fn a_run_that_is_handed_back_keeps_its_place_and_its_attempt() {
    let policy = with_workers(throttle(1, 10, 1), |worker| worker.attempts = 1);
    let mut driver = play(policy, 2, &[(1.0, 1, Requeue), (11.0, 1, Done(None))]);
    driver.run_until(at(25));
    assert_eq!(driver.starts(), [(1, 0.0), (1, 10.0), (2, 20.0)]);
    assert!(driver.sent.iter().all(|it| it.to == Destination::Worker { attempt: 1, deferrals: 0 }));
}

#[test]
fn progress_extends_no_attempt_past_its_max_duration() {
    let policy =
        with_workers(Policy::default(), |it| (it.max_duration, it.attempts) = (Some(secs(50)), 1));
    let mut driver = play(policy, 1, &[20.0, 40.0, 49.0].map(|second| (second, 1, Progress)));
    driver.run_until(at(1000));
    assert_eq!(driver.dead(), [(1, Failed, 50.0)]);
}

#[test]
fn the_rules_for_waiting_runs_never_kill_a_run_that_a_worker_has_had() {
    let policies = [
        Policy { over_limit: OverLimit::Reject, ..Policy::default() },
        Policy { max_wait: Some(secs(5)), ..Policy::default() },
        Policy { max_waiting: Some(0), ..Policy::default() },
    ];
    for policy in policies {
        for reply in [RateLimited { until: None }, Requeue, Unknown, failure()] {
            let mut driver = answer_each(policy, [reply]);
            driver.has_workers = false;
            driver.reply(1, NoWorkers);
            driver.run_until(at(100));
            driver.has_workers = true;
            driver.run_until(at(101));
            assert_eq!((driver.starts().len(), driver.dead()), (3, vec![]));
        }
    }
}

#[test]
fn after_a_cancel_the_attempt_under_way_is_the_last_however_it_ends() {
    let replies =
        [failure(), RateLimited { until: None }, Requeue, Unknown, NoWorkers, Progress, Done(None)];
    for (reply, of_key) in replies.iter().flat_map(|reply| [(reply, false), (reply, true)]) {
        let mut driver = play(Policy::default(), 1, &[]);
        match of_key {
            true => driver.control_key(&key("a"), Control::Cancel { through: 1 }),
            false => driver.cancel_run(&key("a"), 1),
        }
        driver.run_until(at(1));
        driver.restart();
        driver.reply(1, reply.clone());
        driver.run_until(at(1000));
        let second = if *reply == Progress { 31.0 } else { 1.0 };
        let letters = Vec::from_iter((*reply != Done(None)).then_some((1, Cancelled, second)));
        assert_eq!((driver.starts().len(), driver.dead()), (1, letters), "{reply:?}");
    }
}

#[test]
fn a_late_success_leaves_the_place_to_the_attempt_that_is_under_way() {
    for (reply, second) in [(Done(None), 40.0), (failure(), 40.0), (Progress, 70.0)] {
        let policy =
            with_workers(Policy::default(), |it| (it.concurrency, it.backoff) = (Some(1), secs(0)));
        let mut driver = play(policy, 2, &[]);
        driver.run_until(at(35));
        driver.reply_to(&driver.sent[0].clone(), Done(None));
        driver.run_until(at(40));
        driver.reply(1, reply);
        driver.run_until(at(second + 20.0));
        assert_eq!(
            (driver.starts(), driver.dead()),
            (vec![(1, 0.0), (1, 30.0), (2, second)], vec![])
        );
    }
}

#[test]
fn a_higher_priority_goes_first_among_the_keys_that_wait_for_max_in_flight() {
    let mut driver = play(with_workers(Policy::default(), |it| it.max_in_flight = 1), 2, &[]);
    for (name, priority) in [("b", 0), ("c", 5), ("b", 9), ("d", 5)] {
        driver.arrive(&key(name), 1, Rank { exempt: false, priority });
    }
    for second in 1..=6 {
        driver.run_until(at(second));
        driver.reply(driver.sent[second as usize - 1].seq, Done(None));
    }
    assert_eq!(Vec::from_iter(driver.starts().iter().map(|it| it.0)), [1, 5, 4, 6, 2, 3]);
}

#[test]
fn silence_is_a_failure_even_across_a_restart() {
    let mut driver = play(Policy::default(), 1, &[]);
    driver.run_until(at(40));
    driver.restart();
    driver.run_until(at(1000));
    assert_pauses(&driver, &[30.0], &[1.0, 2.0, 4.0]);
    assert_eq!(driver.dead()[0].1, Failed);
}

#[test]
fn progress_starts_the_timeout_again() {
    let mut driver = play(Policy::default(), 1, &[(20.0, 1, Progress), (45.0, 1, Progress)]);
    driver.run_until(at(80));
    assert_pauses(&driver, &[75.0], &[1.0]);
}

#[test]
fn a_429_cools_only_its_key_and_keeps_the_attempt() {
    let replies = [0.0, 1.0].map(|second| (second, 1, RateLimited { until: Some(at(1)) }));
    let mut driver = play(Policy::default(), 1, &replies);
    driver.send(&key("a"), 1);
    driver.send(&key("b"), 1);
    driver.run_until(at(10));
    assert_eq!(driver.starts(), [(1, 0.0), (1, 1.0), (3, 1.0), (1, 1.02), (2, 1.02)]);
    assert_eq!(attempts(&driver), [1; 5]);
}

#[test]
fn a_backoff_holds_up_nobody_and_ends_at_the_front_of_its_priority() {
    let policy = with_workers(throttle(1, 1, 1), |worker| worker.backoff = secs(2.1));
    let mut driver = play(policy, 5, &[(0.0, 1, failure())]);
    driver.run_until(at(2.7));
    driver.arrive(&key("a"), 1, Rank { exempt: false, priority: 1 });
    driver.run_until(at(10));
    let starts = [(1, 0.0), (2, 1.0), (3, 2.0), (6, 3.0), (1, 4.0), (4, 5.0), (5, 6.0)];
    assert_eq!(driver.starts(), starts);
}

#[test]
fn an_unknown_outcome_spends_capacity_but_no_attempt() {
    let mut driver = play(throttle(1, 10, 1), 2, &[(1.0, 1, Unknown)]);
    driver.run_until(at(25));
    assert_eq!(driver.starts(), [(1, 0.0), (1, 10.0), (2, 20.0)]);
    assert_eq!(attempts(&driver), [1; 3]);
}

#[test]
fn late_and_repeated_replies_change_nothing() {
    let mut driver = play(Policy::default(), 1, &[(0.0, 1, failure()), (0.5, 1, failure())]);
    let first = driver.sent[0].clone();
    for second in [0.7, 5.0] {
        driver.run_until(at(second));
        let records = driver.journal.len();
        let later = RateLimited { until: Some(at(500)) };
        for reply in [failure(), Fatal("400".into()), later, Progress, NoWorkers, Unknown] {
            driver.reply_to(&first, reply);
        }
        driver.run_until(at(second));
        assert_eq!(driver.journal.len(), records);
    }
    assert_pauses(&driver, &[0.0], &[1.0]);
}

#[test]
fn a_late_success_spares_the_next_attempt() {
    let mut driver = play(
        Policy::default(),
        1,
        &[(30.5, 1, Done(None)), (30.6, 1, Done(None)), (30.7, 1, failure())],
    );
    driver.run_until(at(1000));
    assert_eq!((driver.start_times(), driver.dead()), (vec![0.0], vec![]));
}

#[test]
fn no_slot_is_taken_while_concurrency_blocks() {
    let policy = with_workers(throttle(1, 1, 1), |worker| worker.concurrency = Some(2));
    let mut driver = play(policy, 5, &[(10.0, 1, Done(None)), (10.0, 2, Done(None))]);
    driver.run_until(at(20));
    assert_eq!(driver.start_times(), [0.0, 1.0, 10.0, 11.0]);
}

#[test]
fn quick_workers_at_concurrency_one_keep_the_full_rate() {
    let mut driver = Driver::new(with_workers(throttle(100, 1, 1), |w| w.concurrency = Some(1)));
    driver.timer_lateness = secs(0.002);
    driver.send(&key("a"), 101);
    for seq in 1..=100 {
        driver.run_until(driver.now);
        driver.reply(seq, Done(None));
        driver.run_until(driver.now);
        driver.run_until(driver.shard.poll_timeout());
    }
    assert_eq!(driver.starts()[100], (101, 1.002));
}

#[test]
fn keys_take_turns_at_max_in_flight() {
    let mut driver =
        Driver::new(with_workers(Policy::default(), |worker| worker.max_in_flight = 1));
    ["a", "b", "c"].into_iter().for_each(|name| driver.send(&key(name), 2));
    for second in 1..=6 {
        driver.run_until(at(second));
        driver.reply(driver.sent[second as usize - 1].seq, Done(None));
    }
    // The first key waits again before the others have had a turn.
    assert_eq!(driver.starts(), [(1, 0.0), (2, 1.0), (3, 2.0), (5, 3.0), (4, 4.0), (6, 5.0)]);
}

#[test]
fn workers_that_return_meet_the_rate_and_no_pile() {
    let mut driver = play(throttle(1, 10, 2), 4, &[]);
    driver.has_workers = false;
    driver.reply(1, NoWorkers);
    driver.reply(2, NoWorkers);
    driver.run_until(at(1000));
    // One run probes four times a second, which takes a round, and another for its refund.
    assert!((8000..8100).contains(&driver.rounds), "{}", driver.rounds);
    driver.has_workers = true;
    driver.run_until(at(1025));
    assert_eq!(driver.starts()[2..], [(1, 1000.25), (2, 1000.25), (3, 1010.25), (4, 1020.25)]);
    assert_eq!(attempts(&driver), [1; 6]);
}

#[test]
fn a_request_that_nobody_heard_spends_nothing() {
    let mut driver = play(throttle(1, 10, 2), 3, &[(1.0, 1, NoWorkers), (2.0, 2, NoWorkers)]);
    driver.run_until(at(20));
    assert_eq!(driver.starts()[2..4], [(1, 1.0), (2, 2.0)]);
}

#[test]
fn a_request_that_left_late_and_that_nobody_heard_spends_nothing() {
    let mut driver = play(throttle(1, 3600, 1), 1, &[]);
    driver.run_until(at(0));
    driver.now = at(1);
    driver.reply(1, NoWorkers);
    let record = driver.journal.last().unwrap().clone();
    driver.shard.handle_sent(&record, at(1), at(1));
    driver.run_until(at(5));
    assert_eq!(driver.starts().len(), 2);
}

#[test]
fn silence_while_nobody_listened_costs_no_attempt_but_not_for_ever() {
    let policy = with_workers(Policy::default(), |worker| worker.attempts = 1);
    let mut driver = play(policy, 100, &[]);
    while driver.dead().len() < 100 {
        // The connection breaks under every attempt.
        driver.shard.handle_replies_lost();
        driver.run_until(driver.now + secs(16));
    }
    // Ten replies may be lost. Runs that were then silent together get spare attempts, from the
    // second on.
    assert_eq!(attempts(&driver).iter().filter(|&&attempt| attempt == 1).count(), 1100);
    let span_of = |nth: usize| {
        let of_run = |seq| driver.starts().into_iter().filter(|it| it.0 == seq).nth(nth).unwrap().1;
        let times = Vec::from_iter((1..=100).map(of_run));
        times.iter().fold(0.0, |a, &b| b.max(a)) - times.iter().fold(f64::MAX, |a, &b| b.min(a))
    };
    assert!(span_of(1) <= 0.25 && span_of(2) > 20.0 && span_of(5) > 200.0);
}

#[test]
fn a_worker_that_hands_everything_back_spins_no_key() {
    let driver = answer_each(Policy::default(), vec![Requeue; 5]);
    assert_eq!(driver.start_times(), [0.0, 0.0, 0.0, 0.0, 0.02, 0.06]);
}

#[test]
fn a_late_refund_does_not_put_a_run_on_the_heels_of_another() {
    let mut driver = play(throttle(1, 10, 1), 2, &[(11.0, 2, Done(None)), (11.0, 1, NoWorkers)]);
    driver.run_until(at(25));
    assert_eq!(driver.starts(), [(1, 0.0), (2, 10.0), (1, 20.0)]);
}

#[test]
fn a_line_that_empties_stops_waiting_for_a_permit() {
    let policy = Policy { max_wait: Some(secs(5)), ..Policy::default() };
    let mut driver = Driver::new(with_workers(policy, |_| ()));
    driver.has_workers = false;
    driver.send(&key("a"), 1);
    driver.run_until(at(1));
    assert_eq!(driver.shard.functions_awaiting_permits().count(), 1);
    driver.run_until(at(5));
    assert_eq!(driver.dead(), [(1, Expired, 5.0)]);
    assert_eq!(driver.shard.functions_awaiting_permits().count(), 0);
}

#[test]
fn cancelling_or_removing_a_function_ends_backoffs_at_once_and_lets_attempts_finish() {
    for removes in [false, true] {
        let mut driver = play(Policy::default(), 3, &[(0.0, 1, failure())]);
        driver.run_until(at(0.5));
        if removes {
            driver.configure(&key("a").function, None);
        } else {
            driver.control_function(&key("a").function, Control::Cancel { through: 3 });
        }
        driver.run_until(at(5));
        driver.reply(2, Done(None));
        driver.reply(3, failure());
        driver.run_until(at(1000));
        assert_eq!(driver.start_times(), [0.0; 3]);
        assert_eq!(driver.dead(), [(1, Cancelled, 0.5), (3, Cancelled, 5.0)]);
    }
}

#[test]
fn shards_whose_times_differ_share_one_probe() {
    let workers = Arc::<NodeWorkers>::default();
    let mut drivers = [0, 2].map(|lead| {
        let (mut driver, waker) = (play(Policy::default(), 0, &[]), Waker::noop().clone());
        let (shard, epoch) = (ShardId(lead), Epoch(1));
        driver.shard.set_owner(Owner { shard, epoch, workers: workers.clone(), waker });
        driver.shard.handle_clock_lead(secs(lead));
        (driver.has_workers, driver.now) = (false, at(lead));
        driver.send(&key("a"), 5);
        driver
    });
    for _ in 0..100 {
        for driver in &mut drivers {
            driver.now = driver.now + secs(0.01);
            driver.round();
        }
    }
    let requests = drivers.iter().flat_map(|it| &it.journal).flat_map(|it| it.departures());
    assert_eq!(requests.count(), 5 + 3, "the first shard's five runs, and a probe every 250 ms");
}
