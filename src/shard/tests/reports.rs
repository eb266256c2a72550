//! What operators are told, against what then happens.

use std::cmp::Reverse;

use super::driver::Driver;
use crate::model::{BlockerCode, EventPosition, Policy, Rank, RunId, WorkerPolicy};
use crate::shard::{Census, Located};
use crate::throttle::testing::{at, key, secs, throttle};
use crate::throttle::{After, Control, Line, Rules, RunStatus, WorkerReply};

fn look<T>(driver: &mut Driver, ask: impl FnOnce(&Line, &Rules) -> T) -> T {
    driver.hibernate_all();
    let id = key("a");
    ask(driver.shard.hibernating_line(&id).unwrap(), &driver.shard.rules(&id.function))
}

fn codes(run: &RunStatus) -> Vec<BlockerCode> {
    run.blockers.iter().map(|blocker| blocker.code).collect()
}

#[test]
fn every_eta_comes_true() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let burst = random.u32(1..6);
        let mut driver = Driver::new(throttle(random.u32(1..8), random.u64(30..90), burst));
        for _ in 0..30 {
            let rank = Rank { exempt: false, priority: random.i64(0..3) };
            driver.arrive(&key("a"), random.u32(1..=burst), rank);
        }
        driver.run_until(at(random.f64() * 40.0));
        let (now, started) = (driver.now, driver.sent.len());
        let page =
            look(&mut driver, |line, rules| line.page(After::Position(0), None, 99, rules, now));
        for run in &page {
            let event = run.run.event();
            let alone = look(&mut driver, |line, rules| line.explain(event, rules, now));
            assert_eq!(alone.as_ref(), Some(run), "seed {seed}");
            assert!(!run.estimate && codes(run) == [BlockerCode::Throttled], "seed {seed}");
        }
        driver.run_until(at(100_000));
        let told =
            page.iter().map(|run| (run.run.event().sequence(), run.eta.unwrap().as_millis()));
        let seen = driver.sent[started..].iter().map(|it| (it.seq, it.admitted.as_millis()));
        assert_eq!(Vec::from_iter(told), Vec::from_iter(seen), "seed {seed}");
    }
}

#[test]
fn as_many_start_as_remain() {
    let mut driver = Driver::new(throttle(1, 60, 5));
    driver.send(&key("a"), 3);
    driver.run_until(at(1));
    let status = look(&mut driver, |line, rules| line.status(rules, at(1)));
    assert_eq!(
        (status.remaining, status.next.eta, status.drained_at),
        (Some(2), Some(at(1)), None)
    );
    driver.send(&key("a"), 4);
    driver.run_until(at(2));
    assert_eq!(driver.start_times(), [0.0, 0.0, 0.0, 1.0, 1.0]);
    let status = look(&mut driver, |line, rules| line.status(rules, at(2)));
    assert_eq!((status.waiting, status.remaining, status.waiting_since), (2, Some(0), Some(at(1))));
    assert_eq!((status.next.eta, status.drained_at), (Some(at(60)), Some(at(120))));

    driver.control_key(&key("a"), Control::Pause);
    driver.run_until(at(3));
    let next = look(&mut driver, |line, rules| line.status(rules, at(3))).next;
    assert_eq!((codes(&next), next.eta), (vec![BlockerCode::Paused, BlockerCode::Throttled], None));
}

#[test]
fn pages_join_up_around_runs_that_are_due_again() {
    let mut driver =
        Driver::new(Policy { worker: Some(WorkerPolicy::default()), ..throttle(1, 60, 5) });
    driver.send(&key("a"), 8);
    driver.run_until(at(0));
    driver.arrive(&key("a"), 1, Rank { exempt: false, priority: 1 });
    [2, 4, 5].into_iter().for_each(|seq| driver.reply(seq, WorkerReply::Unknown));
    driver.reply(3, WorkerReply::Failed { error: "oops".into(), not_before: None });
    driver.run_until(at(0.5));
    let mut page = |after| {
        let runs = look(&mut driver, |line, rules| line.page(after, None, 99, rules, at(0.5)));
        Vec::from_iter(runs.iter().map(|run| run.run.event().sequence()))
    };
    let order = [9, 2, 4, 5, 6, 7, 8];
    for (position, &seq) in (1..).zip(&order) {
        assert_eq!(page(After::Position(position as u64)), order[position..]);
        assert_eq!(page(After::Run(EventPosition::of(seq))), order[position..]);
    }
    assert!(page(After::Position(8)).is_empty() && page(After::Position(u64::MAX)).is_empty());
    let out = look(&mut driver, |line, rules| {
        line.out_of_line(EventPosition::FIRST, None, 9, rules, at(0.5))
    });
    let out =
        out.iter().map(|run| (run.run.event().sequence(), run.position, run.eta, run.estimate));
    assert_eq!(Vec::from_iter(out), [(1, None, None, true), (3, None, Some(at(60)), true)]);
}

#[test]
fn slices_add_up_to_the_whole_shard() {
    let mut driver = Driver::new(throttle(1, 3600, 1));
    driver.send(&key("first"), 2);
    driver.run_until(at(1));
    (0..9000).for_each(|n| driver.send(&key(&n.to_string()), if n % 4000 == 7 { 4 } else { 2 }));
    driver.send(&key("last"), 9);
    driver.run_until(at(2));

    let (f, event) = (key("").function, EventPosition::of(driver.shard.marks.event_seq));
    let (mut total, mut holders, mut from) = (Census::default(), Vec::new(), Some(0));
    while let Some(start) = from {
        let mut slice = driver.shard.census(None, 3, start, driver.now);
        total.merge(slice.found.remove(&f).unwrap(), 3);
        holders.push(driver.shard.locate(&f, RunId::new(at(1), event, &f), start).found);
        from = slice.next;
    }
    assert_eq!(holders, [None, None, None, Some(Located { key: "last".into(), event })]);
    assert_eq!((total.keys, total.waiting), (9002, 1 + 9000 + 6 + 8));
    assert_eq!(total.oldest, Some((at(0), "first".into())));
    let busiest = [(8, "last"), (3, "4007"), (3, "7")];
    assert_eq!(total.busiest, busiest.map(|(runs, key)| (Reverse(runs), key.into())));
}

#[test]
fn a_head_that_will_expire_has_no_eta() {
    let mut driver = Driver::new(Policy { max_wait: Some(secs(600)), ..throttle(1, 3600, 1) });
    driver.send(&key("a"), 3);
    driver.run_until(at(0));
    let status = look(&mut driver, |line, rules| line.status(rules, at(0)));
    assert_eq!((status.next.eta, status.drained_at), (None, Some(at(600))));
}

#[test]
fn absent_workers_are_among_the_first_blockers() {
    let mut driver = Driver::new(Policy { worker: Some(Default::default()), ..Policy::default() });
    driver.has_workers = false;
    driver.send(&key("a"), 1);
    driver.run_until(at(0));
    let head = look(&mut driver, |line, rules| line.status(rules, at(0))).next;
    assert!(head.run.info.first_blockers.iter().eq([BlockerCode::NoWorkers]));
}
