//! Clusters under load and faults that are all drawn from one seed, held to the guarantees.
//!
//! A `plan` gives the configuration and the events, `chaos` causes the faults, `workers` misbehave,
//! the `story` heals and drains it all, and the `judge` reads what came out.
//! `WEIR_SEEDS=17` replays one seed and prints its log. `WEIR_SEEDS=0..10000` runs a range.

mod chaos;
mod judge;
mod life;
mod limits;
mod plan;
mod rate;
mod slots;
mod storage;
mod story;
mod tenants;
mod workers;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::mpsc;
use std::time::Duration;

use self::judge::Promise;
use self::story::{Flaw, Report};

const USUAL_SEEDS: Range<u64> = 0..120;
/// Virtual time stands still while a task spins, so only real time can end such a seed.
const WATCHDOG: Duration = Duration::from_secs(300);
const FAILURES_SHOWN: usize = 40;

fn simulate(seed: u64, flaw: Option<Flaw>) -> Report {
    let (sender, report) = mpsc::channel();
    std::thread::spawn(move || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        sender.send(runtime.block_on(story::tell(seed, flaw)))
    });
    let report = report.recv_timeout(WATCHDOG);
    report.unwrap_or_else(|error| panic!("WEIR_SEEDS={seed} spins or panics: {error}"))
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("WEIR_SEEDS").ok()?;
    let number = |text: &str| text.trim().parse().expect("WEIR_SEEDS is like 17 or 0..10000");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// In this seed a shard returns to a node whose last actor for it still runs, and finds no worker.
#[test]
fn a_shard_that_comes_back_to_its_node_hears_that_there_are_no_workers() {
    let breaches = simulate(150, None).breaches;
    assert!(breaches.is_empty(), "{}", breaches[0]);
}

#[test]
fn every_seed_keeps_the_guarantees() {
    let seeds = chosen_seeds().unwrap_or(USUAL_SEEDS);
    assert!(!seeds.is_empty(), "WEIR_SEEDS names no seed");
    let (mut failures, mut totals) = (Vec::new(), BTreeMap::<_, usize>::new());
    for seed in seeds.clone() {
        let report = simulate(seed, None);
        if seeds.end - seeds.start == 1 {
            println!("{}", report.log.join("\n"));
        }
        if let Some(breach) = report.breaches.first() {
            println!("WEIR_SEEDS={seed} {breach}");
            failures.push(seed);
        }
        assert!(failures.len() < FAILURES_SHOWN, "many seeds fail: {failures:?}");
        report.counts.into_iter().for_each(|(what, n)| *totals.entry(what).or_default() += n);
    }
    println!("seeds {seeds:?}");
    totals.iter().for_each(|(what, count)| println!("{count:>10} {what}"));
    assert!(failures.is_empty(), "these seeds fail: {failures:?}");
    if seeds.end - seeds.start >= USUAL_SEEDS.end {
        assert!(totals.values().all(|&count| count > 0), "some path was never taken");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let mut logs = Vec::new();
    for seed in 0..6 {
        let (first, second) = (simulate(seed, None), simulate(seed, None));
        let difference = first.log.iter().zip(&second.log).find(|(a, b)| a != b);
        assert_eq!(difference, None, "seed {seed}");
        assert!(first == second, "seed {seed} gave other runs or times");
        assert!(!logs.contains(&first.log));
        logs.push(first.log);
    }
}

#[test]
fn the_judge_notices_each_flaw() {
    for (flaw, promises) in [
        (Flaw::NoFencing, &[Promise::NothingLost, Promise::NeverTooFast, Promise::Once][..]),
        (Flaw::ForgottenBuckets, &[Promise::NeverTooFast]),
        (Flaw::ForgottenBuckets, &[Promise::WithinLimits]),
        (Flaw::NoDeduplication, &[Promise::Once]),
        (Flaw::NoDeduplication, &[Promise::OneOutcome]),
        (Flaw::NoOrdering, &[Promise::OneAtATime]),
    ] {
        let mut breaches = USUAL_SEEDS.flat_map(|seed| simulate(seed, Some(flaw)).breaches);
        let is_noticed = breaches.any(|breach| promises.contains(&breach.promise));
        assert!(is_noticed, "no seed notices that {flaw:?} breaks one of {promises:?}");
    }
}
