//! A shard under random inputs, against its own journal.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Waker;
use std::time::Duration;

use fastrand::Rng;

use super::driver::Driver;
use crate::model::OnFailure;
use crate::model::{
    BlockerCode, FunctionName, LineId, OverLimit, Policy, Rank, Time, WorkerPolicy,
};
use crate::shard::Shard;
use crate::throttle::testing::{assert_never_too_fast, at, key, secs, throttle, turn};
use crate::throttle::{
    BodyLog, BodyRef, Changes, Control, Destination, Effects, Line, NodeWorkers, PermitDemand, Run,
    Summary, Turn, WorkerAccess, WorkerReply,
};

/// The size at which a snapshot is due, for the largest state that these inputs build.
const MAX_JOURNAL_RUNS: usize = 10_000;

fn runs(line: &Line) -> Vec<Run> {
    line.runs().collect()
}

/// All lines but those that may be forgotten.
fn lines(shard: &Shard, now: Time) -> BTreeMap<LineId, (Option<Summary>, Vec<Run>)> {
    let states = shard.lines.iter().map(|(_, entry)| {
        let line = entry.hibernating();
        let is_blank = line.blank_at(&shard.rules(&entry.id.function)) <= now;
        (entry.id.clone(), ((!is_blank).then(|| line.summary()), runs(line)))
    });
    states.filter(|(_, state)| *state != (None, Vec::new())).collect()
}

fn pins(shard: &Shard) -> [(Vec<u64>, u64); 2] {
    let pins = shard.pins();
    [BodyLog::Intake, BodyLog::Kept]
        .map(|body_log| (pins.chunks(body_log).collect(), pins.bytes(body_log)))
}

struct World {
    seed: u64,
    random: Rng,
    driver: Driver,
    functions: [FunctionName; 2],
}

impl World {
    fn new(seed: u64) -> Self {
        let functions = ["f", "g"].map(|name| name.parse().unwrap());
        let mut world = Self {
            seed,
            random: Rng::with_seed(seed),
            driver: Driver::new(Policy::default()),
            functions,
        };
        for function in world.functions.clone() {
            let policy = world.policy();
            world.driver.configure(&function, Some(policy));
        }
        world
    }

    fn sometimes<T>(&mut self, one_in: u8, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
        (self.random.u8(..one_in) == 0).then(|| make(&mut self.random))
    }

    fn policy(&mut self) -> Policy {
        let rate = throttle(self.random.u32(1..30), 1, self.random.u32(1..6)).rate;
        let concurrency = self.sometimes(2, |random| random.u32(1..4));
        Policy {
            limited: false,
            history: None,
            adaptive: None,
            rate: rate.filter(|_| self.random.u8(..6) > 0),
            over_limit: self.sometimes(6, |_| OverLimit::Reject).unwrap_or_default(),
            max_wait: self.sometimes(3, |random| secs(random.u32(1..6))),
            max_waiting: self.sometimes(3, |random| random.u64(..10)),
            worker: self.sometimes(2, |random| WorkerPolicy {
                max_duration: random.bool().then(|| secs(random.u32(1..6))),
                concurrency,
                timeout: secs(random.u32(1..4)),
                attempts: random.u32(1..4),
                backoff: secs(0.3),
                max_in_flight: random.u32(1..20),
                ordered: random.u8(..3) == 0,
                on_failure: if random.u8(..3) == 0 { OnFailure::Pause } else { OnFailure::Dead },
                max_backoff: secs(1),
                give_up_after: (random.u8(..3) == 0).then(|| secs(random.u32(1..9))),
                accept_within: (random.u8(..3) == 0).then(|| secs(0.5)),
                is_http: false,
            }),
        }
    }

    fn line(&mut self) -> LineId {
        let function = self.functions[self.random.usize(..2)].clone();
        LineId { function, ..key(&self.random.u8(..5).to_string()) }
    }

    fn control(&mut self) -> Control {
        match self.random.u8(..7) {
            0 => Control::Pause,
            1 => Control::Cooldown { until: self.driver.now + secs(self.random.f64() * 3.0) },
            2 => Control::Reset,
            3 => Control::Cancel { through: self.driver.shard.marks.event_seq },
            4 => Control::ResumeAll,
            _ => Control::Resume,
        }
    }

    /// Any reply to any recent request, so many are late or repeated.
    fn reply(&mut self) {
        let requests =
            self.driver.sent.iter().filter(|sent| matches!(sent.to, Destination::Worker { .. }));
        let Some(sent) = requests.rev().nth(self.random.usize(..8)).cloned() else { return };
        let reply = match self.random.u8(..10) {
            0 => WorkerReply::Progress,
            7 => WorkerReply::Requeue,
            1 => WorkerReply::RateLimited { until: None },
            2 | 3 => WorkerReply::Failed { error: "500".into(), not_before: None },
            4 => WorkerReply::Fatal("400".into()),
            5 => WorkerReply::NoWorkers,
            6 => WorkerReply::Unknown,
            _ => WorkerReply::Done(None),
        };
        self.driver.reply_to(&sent, reply);
    }

    fn disturb(&mut self) {
        let (line, control) = (self.line(), self.control());
        match self.random.u8(..60) {
            0 => {
                let policy = Some(self.policy()).filter(|_| self.random.u8(..8) > 0);
                self.driver.configure(&line.function, policy);
            }
            1 => self.driver.control_function(&line.function, control),
            2..6 => self.driver.control_key(&line, control),
            6 => self.driver.has_workers = self.random.u8(..4) > 0,
            7 => self.driver.budget = self.random.choice([1, 3, 100]).unwrap(),
            8..13 => {
                self.driver.hibernate_all();
                let runs = self.driver.shard.hibernating_line(&line).map(runs).unwrap_or_default();
                let Some(run) = self.random.choice(runs) else { return };
                let to = BodyRef::new(BodyLog::Kept, self.random.u64(..9), 0);
                match self.random.bool() {
                    true => self.driver.cancel_run(&line, run.event().sequence()),
                    false => self.driver.shard.handle_body_moved(&line, run.place(), to),
                }
            }
            13..36 => self.reply(),
            _ => {
                for _ in 0..self.random.u8(1..5) {
                    let rank =
                        Rank { exempt: self.random.u8(..12) == 0, priority: self.random.i64(0..2) };
                    self.driver.arrive(&line, self.random.u32(..4), rank);
                }
            }
        }
    }

    /// A few inputs, and then one round, in which lines may be lost, or all that is due.
    fn step(&mut self) {
        (0..self.random.u8(..6)).for_each(|_| self.disturb());
        // With slow commits and no workers, the next probe would always be due, and the step
        // endless. So would the next request that nobody accepts.
        let takes_back = |name| {
            self.driver.shard.rules(name).policy.worker.is_some_and(|it| it.accept_within.is_some())
        };
        let may_be_slow = self.driver.has_workers && !self.functions.iter().any(takes_back);
        let commit_time = self.sometimes(20, |_| secs(0.1)).filter(|_| may_be_slow);
        self.driver.commit_time = commit_time.unwrap_or_default();
        self.driver.now = self.driver.now + Duration::from_millis(self.random.u64(..150));
        if self.random.bool() {
            self.driver.run_until(self.driver.now);
            if self.random.u8(..4) == 0 {
                self.assert_no_stall();
            }
            return;
        }
        let (loses, mut has_lost) = (self.random.u8(..60) == 0, false);
        self.driver.round_with(|driver, job| {
            has_lost = loses;
            if loses { driver.lose(job) } else { driver.run(job) }
        });
        if has_lost {
            self.assert_recovers(self.driver.snapshot_at);
            self.driver.run_until(self.driver.now + secs(1));
        }
    }

    /// A shard that says it has nothing to do has no line that would use a turn.
    fn assert_no_stall(&mut self) {
        self.driver.hibernate_all();
        let now = self.driver.now;
        for (id, (summary, before)) in lines(&self.driver.shard, now) {
            let (shard, mut copy) = (&mut self.driver.shard, Line::default());
            let rules = shard.rules(&id.function);
            let summary = summary.unwrap_or_default();
            copy.redo(&summary, &Changes { runs: before.clone(), ..Changes::default() });
            // The copy gets permits of its own, so that it takes none of the shard's.
            let share = NodeWorkers::default().handle(&id.function, Waker::noop().clone());
            let running = shard.functions[&id.function].totals.running;
            share.configure(&rules.policy);
            share.update(PermitDemand { running, ..PermitDemand::default() }, now);
            share.note_workers(
                shard.permit_blocker(&id.function, now) != Some(BlockerCode::NoWorkers),
                now,
            );
            let permits = rules.policy.worker.map(|_| share.permits(u64::MAX));
            let workers = WorkerAccess { permits, now, ..WorkerAccess::default() };
            copy.turn(&Turn { workers, ..turn(rules, now, 1) }, &mut Effects::default());
            // A turn without a permit may note what blocks a new head, which moves no run.
            let states =
                |runs: &[Run]| Vec::from_iter(runs.iter().map(|it| (it.event(), it.state)));
            assert_eq!(states(&runs(&copy)), states(&before), "seed {}: {id:?} stalls", self.seed);
        }
    }

    /// Takes in what is left of the inputs, and confirms the last record, with no new start.
    fn confirm(&mut self) {
        let budget = std::mem::take(&mut self.driver.budget);
        for _ in 0..2 {
            self.driver.shard.confirm_now();
            self.driver.round();
        }
        self.driver.budget = budget;
    }

    fn assert_recovers(&mut self, from: usize) {
        // Bodies that the last record let go are pinned only in memory, until the next one.
        self.driver.commit_time = Duration::ZERO;
        self.driver.round();
        self.confirm();
        self.driver.hibernate_all();
        let (live, recovered) = (&self.driver.shard, self.driver.recover(from));
        let (seed, now) = (self.seed, self.driver.now);
        let (live_lines, mut recovered_lines) = (lines(live, now), lines(&recovered, now));
        // A key that was forgotten while its function had no throttle may come back with its debt.
        recovered_lines
            .retain(|id, (_, runs)| live.hibernating_line(id).is_some() || !runs.is_empty());
        assert_eq!(live_lines, recovered_lines, "seed {seed}");
        assert_eq!(pins(live), pins(&recovered), "seed {seed}");
        assert_eq!(live.marks, recovered.marks, "seed {seed}");
        for function in &self.functions {
            let totals = |shard: &Shard| {
                shard
                    .functions
                    .get(function)
                    .map_or((0, 0), |it| (it.totals.waiting, it.totals.running))
            };
            assert_eq!(totals(live), totals(&recovered), "seed {seed}");
            assert_eq!(live.rules(function), recovered.rules(function), "seed {seed}");
        }
        assert!(live.attempts.under_way().eq(recovered.attempts.under_way()), "seed {seed}");
        for run in self.driver.sent.iter().rev().take(200).map(|sent| sent.run()) {
            assert_eq!(live.line_of_started(run), recovered.line_of_started(run), "seed {seed}");
        }
    }

    fn assert_drains(&mut self) {
        let (driver, seed) = (&mut self.driver, self.seed);
        driver.run_until(driver.now);
        driver.has_workers = true;
        // No worker answers from here on, so a failure must not pause its key, and silence must count.
        for function in &self.functions {
            let rules = driver.shard.rules(function);
            let worker = rules.policy.worker.map(|it| WorkerPolicy {
                on_failure: OnFailure::Dead,
                accept_within: None,
                ..it
            });
            driver
                .configure(function, (!rules.removed).then_some(Policy { worker, ..rules.policy }));
        }
        self.functions
            .iter()
            .for_each(|function| driver.control_function(function, Control::ResumeAll));
        driver.run_until(driver.now + secs(100_000));
        assert_eq!(driver.shard.lines.len(), 0, "seed {seed}");
        assert_eq!(pins(&driver.shard), [(vec![], 0), (vec![], 0)], "seed {seed}");
        assert!(
            driver.shard.totals().all(|(_, totals)| totals == Default::default()),
            "seed {seed}"
        );
        assert_eq!(driver.shard.poll_timeout(), Time::NEVER, "seed {seed}");

        let (mut seen, mut ended) = (BTreeSet::new(), BTreeSet::new());
        for sent in &driver.sent {
            assert!(!ended.contains(&sent.seq), "seed {seed}: {sent:?} had ended");
            seen.insert(sent.seq);
            if !matches!(sent.to, Destination::Worker { .. }) {
                ended.insert(sent.seq);
            }
        }
        assert_eq!(seen.len() as u64, driver.shard.marks.event_seq, "seed {seed}: a run is lost");
    }
}

#[test]
fn the_journal_holds_all_that_the_shard_knows() {
    for seed in 0..12 {
        let mut world = World::new(seed);
        for step in 1..=800 {
            world.step();
            if step % 200 == 0 {
                world.assert_recovers(world.driver.snapshot_at);
                if world.random.bool() {
                    world.driver.restart();
                }
            }
        }
        world.assert_recovers(0);
        assert!(world.driver.snapshot_at > 0, "seed {seed}: no snapshot");
        let kept = world.driver.journal[world.driver.snapshot_at..].iter().flat_map(|it| &it.lines);
        let size: usize =
            kept.map(|line| 3 + line.changes.runs.len() + line.changes.gone.len()).sum();
        assert!(size < MAX_JOURNAL_RUNS, "seed {seed}: the journal holds {size}");
        world.assert_drains();
    }
}

#[test]
fn a_snapshot_in_many_pieces_misses_no_run_that_moves_meanwhile() {
    let mut world = World::new(0);
    let worker = WorkerPolicy { timeout: secs(20), max_in_flight: 9999, ..WorkerPolicy::default() };
    let policy = Policy { worker: Some(worker), ..throttle(10, 1, 2500) };
    world.driver.configure(&key("").function, Some(policy));
    world.driver.send(&key("deep"), 7000);
    while world.driver.snapshot_at == 0 {
        world.driver.now = world.driver.now + secs(0.01);
        world.driver.arrive(
            &key("deep"),
            1,
            Rank { exempt: false, priority: world.random.i64(-1..2) },
        );
        world.driver.send(&key(&world.random.u8(..).to_string()), 1);
        world.reply();
        world.driver.round();
    }
    assert!(world.driver.journal.len() - world.driver.snapshot_at > 3);
    world.assert_recovers(world.driver.snapshot_at);
}

#[test]
fn requests_that_reach_a_worker_are_never_too_fast() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let policy = throttle(random.choice([2, 40, 1000]).unwrap(), 1, random.u32(1..4));
        let mut driver = Driver::new(Policy { worker: Some(WorkerPolicy::default()), ..policy });
        let mut unheard = BTreeSet::new();
        driver.send(&key("a"), 400);
        while driver.sent.len() < 300 {
            driver.commit_time = secs(random.choice([0.001, 0.001, 0.001, 0.08]).unwrap());
            driver.now = driver.shard.poll_timeout().max(driver.now) + secs(random.f64() * 0.03);
            driver.round();
            let index = driver.sent.len() - 1 - random.usize(..driver.sent.len().min(3));
            if random.bool() && unheard.insert(index) {
                driver.reply_to(&driver.sent[index].clone(), WorkerReply::NoWorkers);
            }
        }
        assert!(driver.now < at(1000), "seed {seed}: the line stalled");
        let heard = driver.sent.iter().enumerate().filter(|(index, _)| !unheard.contains(index));
        let starts = heard.filter(|(_, sent)| sent.is_start()).map(|(_, sent)| (sent.at, 1));
        assert_never_too_fast(policy.rate.unwrap(), starts, &format!("seed {seed}"));
    }
}
